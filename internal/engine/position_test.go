package engine_test

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// relayRig has links to b and c, and reaches d through b.
func relayRig(t *testing.T) *rig {
	cfg := engine.Defaults()
	cfg.LinkTimeout = 24 * time.Hour
	r := newRig(t, cfg, "b", "c", "d")
	r.link("b", 1)
	r.link("c", 1)
	r.send("b", routes([]wire.Key{wire.KeyOf("d")}, 1))
	r.pass(time.Second)
	r.introduce("b", "b", 1)
	r.introduce("b", "d", 1)
	return r
}

func (r *rig) introduce(via, id string, incarnation uint64) {
	r.send(via, &wire.NodeInfos{Infos: []wire.NodeInfo{{Node: wire.KeyOf(id), ID: id, Incarnation: incarnation}}})
}

func (r *rig) call(round uint64) proto.Outcome {
	r.t.Helper()
	c, err := r.Exchange(r.now, proto.Request{Name: "x", Round: round})
	if err != nil {
		r.t.Fatal(err)
	}
	return c.End()
}

// told has c fetch a node's payload, and returns the positions that c is sent.
func (r *rig) told(id string, round uint64, again bool) (rounds []uint64) {
	r.send("c", &wire.Fetch{Name: "x", Round: round, Nodes: []wire.Key{wire.KeyOf(id)}, Again: again})
	r.pass(time.Second)
	for _, f := range r.read("c") {
		if f, ok := f.(*wire.Positions); ok {
			for _, p := range f.Positions {
				rounds = append(rounds, p.Round)
			}
		}
	}
	return rounds
}

func TestPositionIsToldOnlyToALinkThatCannotKnowIt(t *testing.T) {
	for _, c := range []struct {
		name, origin  string
		early, served bool
		want          []uint64
	}{
		{name: "own, followed in time", origin: self, early: true},
		{name: "own, fetched", origin: self, served: true},
		{name: "own, followed late", origin: self, want: []uint64{5}},
		{name: "relayed, followed in time", origin: "d", early: true},
		{name: "relayed, followed late", origin: "d", want: []uint64{5}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := relayRig(t)
			follow := &wire.Follow{Start: []wire.Key{wire.KeyOf(c.origin)}}
			if c.early {
				r.send("c", follow)
			}
			r.call(5)
			r.send("b", payloads("x", 5, wire.KeyOf("d"), nil))
			if !c.early {
				r.send("c", follow)
			}
			if c.served {
				r.told(c.origin, 5, false)
			}
			got := slices.Concat(r.told(c.origin, 6, false), r.told(c.origin, 6, true), r.told(c.origin, 3, true))
			if !slices.Equal(got, c.want) {
				t.Errorf("was told %v, want %v", got, c.want)
			}
		})
	}
}

// The peers here send only what a released node does.
func TestPositionIsUnknownRatherThanWrong(t *testing.T) {
	r, d := relayRig(t), wire.KeyOf("d")
	want := func(when string, reached map[string]uint64) {
		t.Helper()
		if got := r.call(12).Reached; !maps.Equal(got, reached) {
			t.Errorf("%s: got %v, want %v", when, got, reached)
		}
	}
	r.send("b", &wire.Payloads{Name: "x", Round: 9, Items: []wire.Item{{Node: d, Fetched: true, Current: 9}}})
	want("after an answer from a relay's cache", nil)
	r.send("c", payloads("x", 40, d, nil))
	want("after a payload from another link", nil)
	r.send("b", payloads("x", 30, d, nil))
	want("after a fresh payload", map[string]uint64{"d": 30})
	r.introduce("b", "d", 2)
	want("after a restart", nil)
	r.send("b", payloads("x", 20, d, nil))
	want("after the new run's payload", map[string]uint64{"d": 20})
	r.unlink("b")
	r.pass(time.Second)
	want("with no route", nil)
}
