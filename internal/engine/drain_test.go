package engine_test

import (
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

func TestNoRequestFailsWhenRelaysShutDown(t *testing.T) {
	for spec, leavers := range map[string]int{"clique:18": 1, "clique:24": 10, "clique:64": 4} {
		t.Run(spec, func(t *testing.T) {
			if spec == "clique:64" {
				graphtest.Long(t)
			}
			onNetworks(t, func(t *testing.T, cfg sim.Config) {
				c := settledTraffic(t, cfg, graphtest.Load(t, spec))
				stop := c.stream(2*ms, c.anyPeers)
				c.Run(time.Second)
				t.Logf("gone in %v", c.shutdown(12*time.Second, c.busiest()[:leavers]...))
				c.Run(3 * time.Second)
				stop()
				c.check()
			})
		})
	}
}

func TestNoRequestFailsInARollingRestart(t *testing.T) {
	onNetworks(t, func(t *testing.T, cfg sim.Config) {
		c := settledTraffic(t, cfg, graphtest.Load(t, "clique:20"))
		stop := c.stream(10*ms, c.anyPeers)
		for i := range c.Nodes {
			c.shutdown(12*time.Second, i)
			c.Run(time.Duration(c.rand.IntN(500)) * ms)
			c.rejoin(i)
		}
		stop()
		c.check()
	})
}

func TestNoRequestFailsAcrossTheDirectLimit(t *testing.T) {
	shrinks := map[string]func(c *traffic, relist func()){
		"shut down first": func(c *traffic, relist func()) { c.shutdown(12*time.Second, 17); relist() },
		"removed first":   func(c *traffic, relist func()) { relist(); c.Run(4 * time.Second); c.shutdown(time.Minute, 17) },
	}
	for name, shrink := range shrinks {
		t.Run(name, func(t *testing.T) {
			if name == "shut down first" {
				graphtest.Long(t)
			}
			onNetworks(t, func(t *testing.T, cfg sim.Config) {
				cfg.Tap = withoutPacts
				c := newTraffic(t, cfg, graphtest.Load(t, "clique:18"))
				resize := func(size int) {
					for i := range c.Nodes {
						c.After(time.Duration(c.rand.IntN(300))*ms, func() { c.list(i, size) })
					}
					c.Run(300 * ms)
				}
				resize(17)
				for i := range 17 {
					c.start(i)
				}
				c.phase[17] = 1
				c.settle()
				stop := c.stream(6*ms, c.anyPeers)
				resize(18)
				c.rejoin(17)
				c.Run(12 * time.Second)
				most := 18 * 17 / 4
				if c.Path(0, 1).Bandwidth > 0 { // uneven: a link that is quicker than any way round stays
					most += 18 / 2
				}
				if links := len(c.Spanner()); links > most {
					t.Errorf("%d links are left: steady requests keep them from being pruned", links)
				}
				c.phase[17]++
				shrink(c, func() { resize(17) })
				c.Run(3 * time.Second)
				stop()
				c.check()
				if links := len(c.Spanner()); links != 17*16/2 {
					t.Errorf("%d links, want a full mesh", links)
				}
			})
		})
	}
}

// Two cliques have a few edges between them, of which one is a link.
func TestTheOnlyShortRouteIsReplacedBeforeItGoes(t *testing.T) {
	const side = 20
	var edges [][2]int
	for u := range side {
		for v := range u {
			edges = append(edges, [2]int{u, v}, [2]int{side + u, side + v})
		}
		if u < 3 {
			edges = append(edges, [2]int{u, side + u})
		}
	}
	onNetworks(t, func(t *testing.T, cfg sim.Config) {
		c := settledTraffic(t, cfg, graph.New(2*side, edges))
		var bridges []int
		for u := range 3 {
			if c.Nodes[u].Engine.Linked(c.Nodes[side+u].ID) {
				bridges = append(bridges, u)
			}
		}
		stop := c.stream(5*ms, func() (int, int) { u := c.rand.IntN(3); return u, side + u })
		c.Run(time.Second)
		c.shutdown(12*time.Second, bridges[:min(len(bridges), 2)]...)
		for u := range 3 {
			if n := c.Nodes[u]; n.Up() && n.Engine.Status(c.Nodes[side+u].Key).Via == "" {
				t.Errorf("%d has no route when %v have gone", u, bridges)
			}
		}
		c.Run(2 * time.Second)
		stop()
		c.check()
	})
}

// Node 0 broadcasts. The others ask it along its tree, and it asks back along their
// trails. None of them is its peer.
func TestRequestsFindAnotherWayRound(t *testing.T) {
	for name, tc := range map[string]struct {
		graph           *graph.Graph
		askers, leavers []int
	}{
		"ring": {ring(12), []int{3, 4, 5}, []int{2}},
		"grid": {graphtest.Load(t, "grid:5:5"), []int{4, 12, 18, 24}, []int{1, 6, 7, 11, 13}},
	} {
		t.Run(name, func(t *testing.T) {
			onNetworks(t, func(t *testing.T, cfg sim.Config) {
				c := settledTraffic(t, cfg, tc.graph)
				c.Nodes[0].Publish("t", nil)
				c.Run(10 * time.Second)
				for _, asker := range tc.askers {
					c.ask(asker, 0, 0, 0)
				}
				c.check()
				stop := c.stream(10*ms, func() (int, int) {
					pair := [2]int{0, tc.askers[c.rand.IntN(len(tc.askers))]}
					way := c.rand.IntN(2)
					return pair[way], pair[1-way]
				})
				for _, leaver := range tc.leavers {
					c.shutdown(12*time.Second, leaver)
					c.Run(time.Duration(c.rand.IntN(1000)) * ms)
					c.rejoin(leaver)
				}
				c.shutdown(12*time.Second, tc.leavers[0])
				c.Run(3 * time.Second)
				stop()
				c.check()
			})
		})
	}
}

// No request crosses the break until the relay is back, with no memory.
func TestAnIdleTrailOutlivesItsRelay(t *testing.T) {
	c := settledTraffic(t, sim.Config{}, ring(10))
	c.Nodes[0].Publish("t", nil)
	c.Run(5 * time.Second)
	c.ask(4, 0, 0, 0)
	c.check()
	c.shutdown(time.Second, 2)
	c.rejoin(2)
	c.Run(30 * time.Second)
	c.ask(0, 4, 0, 0)
	c.check()
}

func TestWithNoOtherWayARequestFailsSoon(t *testing.T) {
	c := settledTraffic(t, sim.Config{}, graphtest.Load(t, "path:5"))
	c.Nodes[0].Publish("t", nil)
	c.Run(5 * time.Second)
	c.ask(4, 0, 0, 0)
	c.check()
	c.shutdown(time.Second, 2)
	stop := c.stream(20*ms, func() (int, int) { return 4, 0 })
	c.Run(8 * time.Second)
	stop()
	if c.slowest > 2*time.Second {
		t.Errorf("a request took %v to fail", c.slowest)
	}
	r := c.ask(4, 0, 0, 0)
	if c.Run(20 * ms); r.Status != wire.ReplyUnreachable {
		t.Errorf("after 8 s a request still waits: %+v", r)
	}
}

func TestALeavingNodeFinishesItsOwnRequestsAndRefusesNewOnes(t *testing.T) {
	c := settledTraffic(t, sim.Config{}, graphtest.Load(t, "clique:24"))
	var accepted, refused []*wire.Response
	for i := 1; i < 24; i++ {
		accepted = append(accepted, c.ask(i, 0, 0, 20*time.Second), c.ask(0, i, 0, 10*time.Second))
	}
	c.Run(10 * ms)
	for i := 1; i < 24; i++ {
		c.After(time.Duration(i-1)*500*ms, func() { refused = append(refused, c.ask(i, 0, 0, 0)) })
	}
	stop := c.stream(5*ms, c.anyPeers)
	if took := c.shutdown(time.Minute, 0); took > 20*time.Second+100*ms {
		t.Errorf("it took %v", took)
	}
	stop()
	c.check()
	for _, r := range accepted {
		if r.Status != wire.ReplyOK || len(r.Payload) == 0 {
			t.Fatalf("a request from before the shutdown: %+v", r)
		}
	}
	for _, r := range refused {
		if r.Status != wire.ReplyUnreachable || !strings.Contains(r.Reason, `"0" is shutting down`) {
			t.Fatalf("a request during the shutdown: %+v", r)
		}
	}
	for i := 1; i < 24; i++ {
		c.ask(i, 0, 0, 0)
	}
	if c.Run(200 * ms); c.open > 0 {
		t.Errorf("%d requests wait for a node that has left", c.open)
	}
}

func TestAnIdleShutdownIsPrompt(t *testing.T) {
	all := make([]int, 24)
	for i := range all {
		all[i] = i
	}
	for name, tc := range map[string]struct {
		peer    func(*sim.Node)
		leavers []int
		within  time.Duration
	}{
		"alone":       {func(*sim.Node) {}, all[:1], 200 * ms},
		"all at once": {func(*sim.Node) {}, all, 200 * ms},
		"frozen peer": {func(n *sim.Node) { n.Pause(time.Hour) }, all[:1], 600 * ms},
		"dead peer":   {(*sim.Node).Kill, all[:1], 600 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			c := settledTraffic(t, sim.Config{}, graphtest.Load(t, "clique:24"))
			tc.peer(c.Nodes[c.Spanner()[0][1]])
			t.Log(c.shutdown(tc.within, tc.leavers...))
		})
	}
}

// prunable returns a mesh of 18 whose links are about to be pruned.
func prunable(t *testing.T, cfg sim.Config) *traffic {
	c := newTraffic(t, cfg, graphtest.Load(t, "clique:18"))
	for i := range c.Nodes {
		c.list(i, 17)
		c.start(i)
	}
	c.settle()
	for i := range c.Nodes {
		c.list(i, 18)
	}
	return c
}

func TestAPrunedLinkLosesNoFrame(t *testing.T) {
	onNetworks(t, func(t *testing.T, cfg sim.Config) {
		inFlight, pruned := map[[2]int]int{}, 0
		count := func(from, to int, f wire.Frame, n int) {
			switch f := f.(type) {
			case *wire.Payloads:
				if f.Round == 1 {
					inFlight[[2]int{from, to}] += n
				}
			case *wire.Request, *wire.Response:
				inFlight[[2]int{from, to}] += n
			}
		}
		cfg.Tap = func(from, to int, f wire.Frame, _ int) wire.Frame { count(from, to, f, -1); return f }
		cfg.Watch = func(e sim.Event) {
			if count(e.Node, e.Peer, e.Frame, 1); e.Act == sim.LinkedDown && e.Err == proto.ErrUnused { //nolint:errorlint // The simulator does not wrap it.
				if pruned++; inFlight[[2]int{e.Node, e.Peer}]+inFlight[[2]int{e.Peer, e.Node}] != 0 {
					t.Errorf("the link from %d to %d closed with frames on their way", e.Node, e.Peer)
				}
			}
		}
		c := prunable(t, cfg)
		for from := range 17 {
			for to := range 17 {
				c.Stall(from, to, wire.LaneExchange, 3*time.Second)
				c.Stall(from, to, wire.LaneRequest, 2*time.Second)
				c.ask(from, to, 0, 0)
			}
		}
		if err := c.Round("r", 1, 8<<10, 0); err != nil {
			t.Fatal(err)
		}
		c.settle()
		c.check()
		if pruned == 0 {
			t.Error("no link was pruned")
		}
	})
}

func TestALinkThatDrainsIsKeptIfItIsWantedAgain(t *testing.T) {
	c := prunable(t, sim.Config{})
	for from := range 17 {
		for to := range from {
			c.ask(from, to, 0, 20*time.Second)
		}
	}
	c.Run(10 * time.Second)
	if !c.Nodes[0].Engine.Status(c.Nodes[17].Key).Usable() {
		t.Fatal("the new node has not joined")
	}
	c.shutdown(time.Second, 17)
	for i := range 17 {
		c.list(i, 17)
	}
	made := c.Links
	c.Run(time.Second)
	stop := c.stream(5*ms, c.anyPeers)
	c.Run(15 * time.Second)
	stop()
	c.check()
	if links := len(c.Spanner()); links != 17*16/2 || c.Links != made {
		t.Errorf("%d links, of which %d are new; want the old full mesh", links, c.Links-made)
	}
}

func TestARemovedPeerCannotKeepItsLink(t *testing.T) {
	c := settledTraffic(t, sim.Config{}, graphtest.Load(t, "path:3"))
	c.Nodes[0].Publish("t", nil)
	c.Run(time.Second)
	quick, endless := c.ask(2, 0, 0, 5*time.Second), c.ask(2, 0, 0, time.Hour)
	c.Run(10 * ms)
	c.Nodes[0].SetPeers(nil)
	late := c.ask(1, 0, 0, 0)
	if c.Nodes[0].Engine.Links() != 0 {
		t.Error("the link still counts")
	}
	c.Run(13 * time.Second)
	if quick.Status != wire.ReplyOK || len(quick.Payload) == 0 || endless.Status != wire.ReplyUnreachable {
		t.Errorf("the open requests ended as %+v and %+v", quick, endless)
	}
	if late.Status != wire.ReplyUnreachable || c.served[2] != 0 {
		t.Errorf("a request after the removal: %+v", late)
	}
	if s := c.Nodes[1].Engine.Status(c.Nodes[0].Key); s.State != engine.OneSided {
		t.Errorf("the removed node sees %+v", s)
	}
}

func TestAPeerThatIsBackIsNotBlamedForItsOldShutdown(t *testing.T) {
	c := settledTraffic(t, sim.Config{}, graphtest.Load(t, "clique:24"))
	c.shutdown(time.Second, 0)
	c.Run(time.Second)
	c.rejoin(0)
	c.Run(3 * time.Second)
	for _, n := range c.Nodes[1:] {
		if s := n.Engine.Status(c.Nodes[0].Key); s.Err != nil {
			t.Errorf("%s has it as %s, with the error %q", n.ID, s.State, s.Err)
		}
	}
}

// withoutPacts keeps steady requests from earning links of their own.
func withoutPacts(_, _ int, f wire.Frame, _ int) wire.Frame {
	if f, ok := f.(*wire.Request); ok {
		f.Pact = wire.PactNone
	}
	return f
}

// asReleased makes each node take every other for a released one.
func asReleased(_, _ int, f wire.Frame, _ int) wire.Frame {
	switch f := f.(type) {
	case *wire.Status:
		f.Drains = false
	case *wire.Routes:
		f.Moving = nil
	case *wire.Drain:
		return nil
	}
	return f
}

func TestTheLastResponseArrivesBeforeShutdownEnds(t *testing.T) {
	for name, tap := range map[string]func(int, int, wire.Frame, int) wire.Frame{"today": nil, "released": asReleased} {
		t.Run(name, func(t *testing.T) {
			c := settledTraffic(t, sim.Config{Tap: tap, Bandwidth: 100 << 10}, graphtest.Load(t, "path:2"))
			r := c.ask(0, 1, 512<<10, 10*time.Second)
			c.Run(7 * time.Second)
			c.shutdown(20*time.Second, 1)
			if len(r.Payload) != 512<<10 {
				t.Errorf("when the node had gone, the caller had status %d and %d bytes", r.Status, len(r.Payload))
			}
		})
	}
}

func TestALinkToAReleasedNodeIsPrunedOnlyWhenIdle(t *testing.T) {
	c := prunable(t, sim.Config{Tap: asReleased})
	for from := range 17 {
		for to := range from {
			c.ask(from, to, 0, 10*time.Second)
		}
	}
	c.Run(9 * time.Second)
	if links := len(c.Spanner()); links < 17*16/2 {
		t.Errorf("%d links are left while all are in use", links)
	}
	c.check()
	c.Run(10 * time.Second)
	if links := len(c.Spanner()); links > 18*17/4 {
		t.Errorf("%d links are left once they are idle", links)
	}
}

func TestEndlessSearchesFromAMemberThatDoesNotRead(t *testing.T) {
	flood(t, mib, func(r *rig) {
		for i := range 2000 {
			r.send(flooder, &wire.Seek{ID: uint64(i), To: longName(i)})
		}
	}).wantRefused("more than 256 open searches")
}
