package overlay

import (
	"maps"
	"math"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// Two peers that ask each other steadily get a link of their own, so that no third node's
// failure touches them. Each has a few places for such partners. They agree in their requests
// and responses, before either dials, so a server with no place left turns a client away at
// no cost.

const (
	// MaxPartners is the number of places. A Raft leader of up to nine voters has enough.
	MaxPartners = 8
	// steadyCount is the fewest requests that are steady.
	steadyCount = 4
)

// Partners holds the peers that this node has lately asked, or been asked by.
type Partners struct {
	// Changed is told when a partner comes or goes.
	Changed func(now proto.Time)

	byID    map[string]*Partner
	held    []*Partner // those that have a place
	sweepAt proto.Time
}

// A Partner is one such peer.
type Partner struct {
	Key wire.Key
	// Asked says that the latest request was this node's.
	Asked bool
	// AgreedAt is since when each has held a place for the other.
	AgreedAt proto.Time

	held, agreed bool
	until        proto.Time // when it loses its place

	lastAt, runAt proto.Time // of the latest request, and the first since a pause
	run           int        // requests since then
	weight        float64    // all the requests, each counting less with age, as of lastAt
}

func (p *Partner) weightAt(now proto.Time) float64 {
	return p.weight * math.Exp(-float64(now-p.lastAt)/float64(timers.SteadyMean))
}

func (p *Partner) steady(now proto.Time) bool {
	return p.run >= steadyCount && p.lastAt-p.runAt >= timers.SteadyRun && now-p.lastAt <= timers.SteadyIdle
}

// CountRequest notes a request that this node has made of another, or else been sent by it.
func (o *Overlay) CountRequest(now proto.Time, id string, asked bool) {
	t := &o.Partners
	if now >= t.sweepAt {
		t.sweepAt = now + timers.SteadyHold
		maps.DeleteFunc(t.byID, func(_ string, p *Partner) bool { return !p.held && now-p.lastAt > timers.SteadyHold })
	}
	p := t.byID[id]
	if p == nil {
		key := wire.KeyOf(id)
		if !o.IsPeer(key) {
			return
		}
		if t.byID == nil {
			t.byID = make(map[string]*Partner)
		}
		p = &Partner{Key: key, runAt: now}
		t.byID[id] = p
	}
	if now-p.lastAt > timers.SteadyGap {
		p.run, p.runAt = 0, now
	}
	p.weight, p.run, p.lastAt, p.Asked = p.weightAt(now)+1, min(p.run+1, steadyCount), now, asked
}

// place reports whether a peer can have a place, and whose it would take, if anyone's. It
// takes only that of a partner that is idle or much less busy, so that equals do not take turns.
func (t *Partners) place(now proto.Time, p *Partner) (loser *Partner, ok bool) {
	if !p.steady(now) || len(t.held) < MaxPartners {
		return nil, p.steady(now)
	}
	least := math.Inf(1)
	for _, other := range t.held {
		if now-other.lastAt > timers.SteadyIdle {
			return other, true
		}
		if weight := other.weightAt(now); weight < least {
			loser, least = other, weight
		}
	}
	return loser, p.weightAt(now) > 2*(least+steadyCount)
}

// Say returns what a request or a response tells a node.
func (t *Partners) Say(now proto.Time, id string) wire.Pact {
	p := t.byID[id]
	if p == nil {
		return wire.PactNone
	}
	if p.held {
		return wire.PactHeld
	}
	if _, ok := t.place(now, p); ok {
		return wire.PactOpen
	}
	return wire.PactNone
}

// Hear takes in what a node has said.
func (t *Partners) Hear(now proto.Time, id string, theirs wire.Pact) {
	p := t.byID[id]
	if p == nil {
		return
	}
	if theirs == wire.PactNone {
		t.release(now, p)
		return
	}
	if !p.held {
		loser, ok := t.place(now, p)
		if !ok {
			return
		}
		t.release(now, loser)
		p.held, t.held = true, append(t.held, p)
		t.changed(now)
	}
	if p.steady(now) {
		p.until = now + timers.SteadyHold
	}
	if theirs == wire.PactHeld && !p.agreed {
		p.agreed, p.AgreedAt = true, now
		t.changed(now)
	}
}

func (t *Partners) release(now proto.Time, p *Partner) {
	if p != nil && p.held {
		p.held, p.agreed = false, false
		t.held = slices.DeleteFunc(t.held, func(other *Partner) bool { return other == p })
		t.changed(now)
	}
}

func (t *Partners) changed(now proto.Time) {
	if t.Changed != nil {
		t.Changed(now)
	}
}

// Expire frees the places of those whose requests have stopped. It returns when it is next due.
func (t *Partners) Expire(now proto.Time) proto.Time {
	next := proto.Never
	t.held = slices.DeleteFunc(t.held, func(p *Partner) bool {
		if p.until <= now {
			p.held, p.agreed = false, false
		} else {
			next = min(next, p.until)
		}
		return !p.held
	})
	return next
}

// Has reports whether this node and a peer have agreed on a link.
func (t *Partners) Has(id string) bool {
	p := t.byID[id]
	return p != nil && p.agreed
}

// All yields the peers with which it has.
func (t *Partners) All(yield func(*Partner) bool) {
	for _, p := range t.held {
		if p.agreed && !yield(p) {
			return
		}
	}
}
