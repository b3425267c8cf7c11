package engine_test

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// self is the ID of the engine under test.
const self = "a"

// A rig is one engine whose peers are played by the test. It is the engine's
// host, and fails the test if the engine breaks its side of that contract.
type rig struct {
	t *testing.T
	*engine.Engine
	now    proto.Time
	links  map[string]*[wire.Lanes]bool // the lanes that are awake
	dials  map[string]bool
	closed map[string]error // why the engine last closed each link
}

func newRig(t *testing.T, cfg engine.Config, peers ...string) *rig {
	r := &rig{t: t, links: map[string]*[wire.Lanes]bool{}, dials: map[string]bool{}, closed: map[string]error{}}
	cfg.ID, cfg.Incarnation = self, 1
	r.Engine = engine.New(cfg, r)
	r.list(peers...)
	return r
}

func (r *rig) Dial(p proto.Peer) {
	if !r.IsPeer(p.ID) || r.dials[p.ID] || r.links[p.ID] != nil {
		r.t.Fatalf("dials %q, which is not an idle peer", p.ID)
	}
	r.dials[p.ID] = true
}

func (r *rig) CancelDial(id string)           { delete(r.dials, id) }
func (r *rig) PeerChanged(string)             {}
func (r *rig) LatestRTT(string) time.Duration { return 0 }
func (r *rig) RTT(string) time.Duration       { return 0 }

func (r *rig) Losses(string) (sent, lost uint64) { return 0, 0 }

func (r *rig) Traffic(string) (sent, received uint64) { return 0, 0 }

func (r *rig) CloseLink(id string, reason error) {
	if r.links[id] == nil {
		r.t.Fatalf("closes a link to %q, and has none", id)
	}
	delete(r.links, id)
	r.closed[id] = reason
}

func (r *rig) Wake(id string, lane wire.Lane) {
	if awake := r.links[id]; awake != nil {
		awake[lane] = true
	}
}

func (r *rig) list(ids ...string) {
	peers := make([]proto.Peer, len(ids))
	for i, id := range ids {
		peers[i] = proto.Peer{ID: id, Key: wire.KeyOf(id), Addr: id}
	}
	r.SetPeers(r.now, peers)
	r.pass(0)
}

func (r *rig) link(id string, incarnation uint64) {
	if r.IsPeer(id) && r.links[id] == nil {
		r.links[id] = new([wire.Lanes]bool)
		r.LinkUp(r.now, id, incarnation)
	}
}

// unlink breaks the link to a peer, or fails the dial.
func (r *rig) unlink(id string) {
	if r.links[id] != nil {
		delete(r.links, id)
		r.LinkDown(r.now, id, errors.New("reset"))
	} else if r.dials[id] {
		delete(r.dials, id)
		r.DialEnded(r.now, id, errors.New("no answer"))
	}
}

// feed decodes a frame from a peer, and hands it over if the link is up.
func (r *rig) feed(id string, b []byte) error {
	f, err := wire.Decode(b)
	if err == nil && r.links[id] != nil {
		r.Receive(r.now, id, f)
	}
	return err
}

func (r *rig) send(id string, f wire.Frame) {
	if err := r.feed(id, wire.Append(nil, f)); err != nil {
		r.t.Fatalf("the test's own %T: %v", f, err)
	}
}

// pass lets time go by, and ticks at every deadline.
func (r *rig) pass(d time.Duration) {
	end := r.now + d
	for spins := 0; r.Deadline() <= end; spins++ {
		if at := r.Deadline(); at > r.now {
			r.now, spins = at, 0
		}
		if spins == 100 {
			r.t.Fatalf("ticks without end at %v", r.now)
		}
		r.Tick(r.now)
	}
	r.now = end
}

// read returns what the engine has for a peer, as the peer would decode it.
func (r *rig) read(id string) (frames []wire.Frame) {
	for awake := r.links[id]; awake != nil && slices.Contains(awake[:], true); {
		lane := wire.Lane(slices.Index(awake[:], true))
		f := r.Next(r.now, id, lane)
		if f == nil {
			awake[lane] = false
			continue
		}
		b := wire.Append(nil, f)
		decoded, err := wire.Decode(b)
		if err != nil || len(b) > lane.MaxFrame() {
			r.t.Fatalf("sends a %T of %d bytes on lane %d, which a peer would refuse: %v", f, len(b), lane, err)
		}
		if frames = append(frames, decoded); len(frames) > 1<<21 {
			r.t.Fatalf("sends without end, lately a %T", f)
		}
	}
	return frames
}

func (r *rig) linked() []string { return slices.Sorted(maps.Keys(r.links)) }
