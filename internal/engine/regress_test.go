package engine_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// Each test here is an order of events that the fault simulator came upon.

var far = wire.KeyOf("far")

// rerouted returns an engine that has had the node info of the peer "far" by way of
// "b", with a peer list that lists the engine, and now follows it by way of "c".
func rerouted(t *testing.T) (*rig, wire.NodeInfo) {
	r := newRig(t, engine.Defaults(), "b", "c", "d", "far")
	for _, id := range []string{"b", "c", "d"} {
		r.link(id, 1)
	}
	peerList := []wire.Key{far, wire.KeyOf(self)}
	info := wire.NodeInfo{Node: far, ID: "far", Incarnation: 1, Digest: peerListDigest(peerList)}
	r.send("b", routes([]wire.Key{far}, 1))
	r.pass(50 * time.Millisecond)
	r.send("b", &wire.NodeInfos{Infos: []wire.NodeInfo{info}})
	r.send("b", &wire.PeerList{Nodes: peerList})
	r.send("c", routes([]wire.Key{far}, 1))
	r.send("b", routes([]wire.Key{far}, math.MaxUint8))
	r.pass(50 * time.Millisecond)
	return r, info
}

func (r *rig) exchange(from ...string) proto.Call {
	req := proto.Request{Name: "r", From: map[string]bool{}}
	for _, id := range from {
		req.From[id] = true
	}
	c, err := r.Exchange(r.now, req)
	if err != nil {
		r.t.Fatal(err)
	}
	return c
}

// A restarted node may have dropped this one, so its old peer list must not let
// its new payloads in.
func TestFormerParentCountsOnlyForTheIncarnationAtHand(t *testing.T) {
	for incarnation, want := range map[uint64]bool{1: true, 2: false} {
		r, info := rerouted(t)
		c := r.exchange("far")
		info.Incarnation = incarnation
		r.send("b", &wire.NodeInfos{Infos: []wire.NodeInfo{info}})
		r.send("b", payloads("r", 0, far, nil))
		if c.Done() != want {
			t.Errorf("a payload of incarnation %d: taken %t, want %t", incarnation, c.Done(), want)
		}
	}
}

func TestRelayBetweenParentsSendsTheInfoFirst(t *testing.T) {
	r, _ := rerouted(t)
	r.send("d", &wire.Follow{Start: []wire.Key{far}})
	r.send("b", payloads("r", 0, far, nil))
	r.pass(50 * time.Millisecond)
	introduced := false
	for _, f := range r.read("d") {
		switch f.(type) {
		case *wire.NodeInfos:
			introduced = true
		case *wire.Payloads:
			if !introduced {
				t.Error("the payload comes with no node info")
			}
			return
		}
	}
	t.Error("the payload is not passed on")
}

func TestCallGoesOnOnceNoPeerSaysGone(t *testing.T) {
	for name, undo := range map[string]func(r *rig){
		"the peer is removed":         func(r *rig) { r.list("c") },
		"its payload comes after all": func(r *rig) { r.send("b", payloads("r", 0, wire.KeyOf("b"), nil)) },
	} {
		r := newRig(t, engine.Defaults(), "b", "c")
		r.link("b", 1)
		r.pass(50 * time.Millisecond)
		c := r.exchange("b", "c")
		r.send("b", &wire.Payloads{Name: "r", Items: []wire.Item{{Node: wire.KeyOf("b"), Gone: true, Current: 99}}})
		undo(r)
		if r.pass(2 * time.Second); c.Done() {
			t.Errorf("%s: the call gives up with %+v", name, c.End())
		}
	}
}

func TestPayloadDoesNotOutliveItsInfoInAQueue(t *testing.T) {
	r, info := rerouted(t)
	r.send("d", &wire.Follow{Start: []wire.Key{far}})
	info.Incarnation++
	r.send("c", &wire.NodeInfos{Infos: []wire.NodeInfo{info}})
	r.send("c", &wire.Payloads{Name: "r", Items: []wire.Item{{Node: far, Fetched: true}}})
	r.send("d", &wire.Follow{Stop: []wire.Key{far}})
	r.pass(50 * time.Millisecond)
	for _, f := range r.read("d") {
		if p, ok := f.(*wire.Payloads); ok && len(p.Items) > 0 {
			t.Errorf("sends %+v, of an incarnation that it has not introduced", p)
		}
	}
}

// The run waits for one silent peer after another, and the round must not.
func TestUncachedRoundIsNotHeldForTheWholeRun(t *testing.T) {
	cfg := engine.Defaults()
	cfg.NoCache = true
	r := newRig(t, cfg, "b", "c", "d")
	for _, id := range []string{"b", "c", "d"} {
		r.link(id, 1)
	}
	r.send("b", &wire.Follow{Start: []wire.Key{wire.KeyOf(self)}})
	r.exchange("b")
	sent := func() bool {
		for _, id := range r.linked() {
			r.send(id, new(wire.Heartbeat))
		}
		return slices.ContainsFunc(r.read("b"), func(f wire.Frame) bool { return f.Kind() == new(wire.Payloads).Kind() })
	}
	if r.pass(2 * time.Second); sent() {
		t.Error("the payload does not wait for the run")
	}
	if r.pass(1100 * time.Millisecond); !sent() || !r.Plan().Discovering {
		t.Errorf("the payload is still held after %v, or the run is over: %+v", r.now, r.Plan())
	}
}

// A new parent may still know only the run before, whose list had this node on it.
func TestAnotherRunsPeerListDoesNotVouchForAPayload(t *testing.T) {
	r, old := rerouted(t)
	c := r.exchange("far")
	restarted := wire.NodeInfo{Node: far, ID: "far", Incarnation: 2, Digest: peerListDigest([]wire.Key{far})}
	r.send("c", &wire.NodeInfos{Infos: []wire.NodeInfo{restarted}})
	r.send("c", payloads("r", 0, far, []byte("not for us")))
	r.send("c", &wire.NodeInfos{Infos: []wire.NodeInfo{old}})
	r.send("c", &wire.PeerList{Nodes: []wire.Key{far, wire.KeyOf(self)}})
	if c.Done() {
		t.Fatal("the payload was taken")
	}
	r.send("c", payloads("r", 0, far, []byte("for us")))
	if got := c.End().Payloads["far"]; string(got) != "for us" {
		t.Errorf("the call ends with %q", got)
	}
}

// The end that chooses a connection has its link first, and the other may give up its dial.
func TestARequestSurvivesALinkThatItsPeerNeverHad(t *testing.T) {
	r := newRig(t, engine.Defaults(), "b")
	r.link("b", 1)
	var answer *wire.Response
	r.Requests().Start(r.now, "b", "echo", nil, func(a *wire.Response) { answer = a })
	isRequest := func(f wire.Frame) bool { return f.Kind() == new(wire.Request).Kind() }
	if slices.ContainsFunc(r.read("b"), isRequest) {
		t.Fatal("the request left before the peer had spoken")
	}
	r.unlink("b")
	r.link("b", 1)
	r.send("b", &wire.Status{Keep: true, Drains: true})
	r.now += timers.LastResend
	r.Tick(r.now)
	if answer != nil || !slices.ContainsFunc(r.read("b"), isRequest) {
		t.Errorf("the request was not sent on the next link, and has the answer %v", answer)
	}
}

// The link to "far" is dead, and dates from when that listed this node. Its payload has come
// by a relay, with a peer list that does not.
func TestADeadLinkDoesNotVouchForARelayedPayload(t *testing.T) {
	r := newRig(t, engine.Defaults(), "b", "far")
	r.link("b", 1)
	r.link("far", 1)
	peerList := []wire.Key{far, wire.KeyOf("b")}
	slices.Sort(peerList)
	r.send("far", &wire.NodeInfos{Infos: []wire.NodeInfo{{Node: far, ID: "far", Incarnation: 1, Version: 1}}})
	r.send("b", routes([]wire.Key{far}, 1))
	r.send("b", &wire.Suspect{Node: far})
	r.pass(300 * time.Millisecond)
	call := r.exchange("far")
	r.send("b", &wire.NodeInfos{Infos: []wire.NodeInfo{{Node: far, ID: "far", Incarnation: 1, Version: 2, Digest: peerListDigest(peerList)}}})
	r.send("b", &wire.PeerList{Nodes: peerList})
	r.send("b", &wire.Payloads{Name: "r", Items: []wire.Item{{Node: far, Payload: []byte("x")}}})
	r.send("b", routes([]wire.Key{far}, math.MaxUint8))
	r.pass(300 * time.Millisecond)
	if out := call.End(); len(out.Payloads) > 0 {
		t.Fatalf("got %q from a node that does not list this one", out.Payloads)
	}
}
