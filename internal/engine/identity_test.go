package engine_test

import (
	"math"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const newcomer = 2

// admits polls a check for a while, and reports whether it has let the newcomer in.
func (r *rig) admits(c *engine.LifeCheck, within time.Duration) bool {
	for end := r.now + within; c != nil && r.now <= end; r.pass(timers.VettingPoll) {
		if done, lives := c.Poll(r.now); done {
			return !lives
		}
	}
	return c == nil
}

func TestAnOwnerIsNotGoneWhileItsRouteChanges(t *testing.T) {
	for _, rival := range []bool{false, true} {
		for _, dialsFirst := range []bool{false, true} {
			r, _ := rerouted(t)
			if rival {
				r.Refused("far", &proto.RivalError{Run: newcomer})
			}
			var c *engine.LifeCheck
			if dialsFirst {
				c = r.Contest(r.now, "far", newcomer)
			}
			r.send("c", routes([]wire.Key{far}, math.MaxUint8))
			if r.pass(time.Millisecond); !dialsFirst {
				c = r.Contest(r.now, "far", newcomer)
			}
			early := r.admits(c, 300*time.Millisecond)
			r.send("d", routes([]wire.Key{far}, 1))
			if early || r.admits(c, 300*time.Millisecond) {
				t.Errorf("rival %t, dials first %t: the newcomer is let in between two routes", rival, dialsFirst)
			}
			r.send("d", routes([]wire.Key{far}, math.MaxUint8))
			if !r.admits(c, timers.Unrouted(rival)) || r.Contest(r.now, "far", newcomer) != nil {
				t.Errorf("rival %t, dials first %t: the newcomer still waits when the route is gone for good", rival, dialsFirst)
			}
		}
	}
}

func TestARivalIsRememberedBeyondALinkAndBesideAnother(t *testing.T) {
	r := newRig(t, engine.Defaults(), "b")
	r.link("b", 1)
	r.Refused("b", &proto.RivalError{Run: newcomer})
	r.Refused("b", &proto.RivalError{Run: newcomer + 1})
	r.unlink("b")
	r.link("b", 1)
	c := r.Contest(r.now, "b", newcomer)
	if r.admits(c, 3500*time.Millisecond) {
		t.Fatal("the rival is let in during a short outage")
	}
	if r.unlink("b"); !r.admits(c, 0) {
		t.Fatal("the rival still waits when the owner's link has ended")
	}
}

func TestANewRunDoesNotWaitForOneThatSaidGoodbye(t *testing.T) {
	r, _ := rerouted(t)
	r.link("far", 1)
	delete(r.links, "far")
	r.LinkDown(r.now, "far", proto.ErrPeerClosed)
	r.send("c", routes([]wire.Key{far}, math.MaxUint8))
	if r.Contest(r.now, "far", newcomer) != nil {
		t.Fatal("the new run has to wait")
	}
}

// When the links to a silent node become suspect, many routes to it are missing for a moment.
func TestNoNodeOfADenseCoreLetsARivalInDuringAnOutage(t *testing.T) {
	for seed := range uint64(6) {
		delay := time.Duration([]int{2, 10, 40}[seed%3]) * time.Millisecond
		s := sim.Start(sim.Config{Graph: graphtest.Load(t, "clique:20"), Seed: seed, Delay: delay, Jitter: delay / 4})
		s.Run(20 * time.Second)
		owner, others := s.Nodes[0], s.Nodes[1:]
		checks, refusals := make([]*engine.LifeCheck, len(others)), 0
		dial := func(d time.Duration) {
			for end := s.Now() + d; s.Now() < end; s.Run(2 * time.Millisecond) {
				for i, n := range others {
					n.Do(func(now proto.Time, e *engine.Engine) {
						if checks[i] == nil {
							e.Refused(owner.ID, &proto.RivalError{Run: newcomer})
							checks[i] = e.Contest(now, owner.ID, newcomer)
						}
						done, lives := true, false
						if checks[i] != nil {
							done, lives = checks[i].Poll(now)
						}
						if done && !lives {
							t.Fatalf("seed %d: node %s lets the rival in at %v", seed, n.ID, s.Now())
						} else if done {
							checks[i], refusals = nil, refusals+1
						}
					})
				}
			}
		}
		s.Isolate(0)
		dial(3 * time.Second)
		s.HealAll()
		if dial(2 * time.Second); refusals < len(others) {
			t.Fatalf("seed %d: only %d refusals", seed, refusals)
		}
	}
}
