package faults

import (
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/neighborx"
)

// Each test here is a fault that a seed once found, cut down so that it
// does not depend on how scenarios are drawn.

// plain returns a scenario on a graph whose nodes all have the same settings.
func plain(t *testing.T, spec string, s Settings, steps ...Step) Scenario {
	sc := Scenario{Seed: 1, Graph: graphtest.Load(t, spec), Delay: 10 * time.Millisecond, Storm: 10 * time.Second, Steps: steps}
	for range sc.Graph.Len() {
		sc.Nodes = append(sc.Nodes, s)
	}
	return sc
}

func hold(t *testing.T, sc Scenario) {
	t.Helper()
	played(t, sc, plant{})
}

// played is hold for a scenario in which the test itself also acts.
func played(t *testing.T, sc Scenario, p plant) {
	t.Helper()
	if v := Run(sc, Options{plant: p}).Violation; v != nil {
		if *logFile != "" {
			writeLog(t, sc, p)
		}
		t.Fatalf("%v\n%v", v, sc)
	}
}

func TestClockJumpDuringDialDoesNotPutOffRepair(t *testing.T) {
	hold(t, plain(t, "clique:10", Settings{DirectLimit: 2},
		Step{At: 5 * time.Millisecond, Op: Jump, Node: 0, For: time.Hour},
		Step{At: 5 * time.Second, Op: Crash, Node: 1, For: Forever}))
}

func TestHubDoesNotCallPeeledLeavesOneByOne(t *testing.T) {
	for _, strategy := range []neighborx.Strategy{neighborx.Superstep, neighborx.TreeGossip, neighborx.UniformGossip} {
		s := sim.Start(sim.Config{
			Graph: graphtest.Load(t, "star:100"), Seed: 1, Delay: 10 * time.Millisecond,
			Tune: func(_ int, cfg *engine.Config) { cfg.Strategy = strategy },
		})
		if !s.RunUntil(20*s.Delay, s.Nodes[0].Engine.Ready) {
			t.Errorf("%v: the hub is not ready after %v", strategy, s.Now())
		}
	}
}

// Node 1 outruns round 0 and says so, and then finds its payload at another node.
func TestGatherGoesOnWhenAGoneShareIsFoundAgain(t *testing.T) {
	sc := plain(t, "clique:8", Settings{DirectLimit: 2},
		Step{At: 640 * time.Millisecond, Op: Crash, Node: 6, For: 5169 * time.Millisecond},
		Step{At: 4957 * time.Millisecond, Op: Cut, Node: 3, For: 827 * time.Millisecond, Luck: 15843575476598150343},
		Step{At: 5245 * time.Millisecond, Op: Race, Luck: 17827052819283101473})
	sc.Seed, sc.Delay, sc.Storm, sc.Firewalled = 2503, 20*time.Millisecond, 5809*time.Millisecond, [][2]int{{1, 2}}
	hold(t, sc)
}

// Node 1 forgets an origin, hears of it again, and owes the restarted node 2 a gap.
func TestForgottenOriginComesBackWithItsID(t *testing.T) {
	hold(t, plain(t, "path:3", Settings{DirectLimit: 16},
		Step{At: time.Second, Op: Broadcast, Node: 0},
		Step{At: 2 * time.Second, Op: Unlist, Node: 0, For: 3 * time.Second},
		Step{At: 3 * time.Second, Op: Jump, Node: 1, For: time.Hour},
		Step{At: 8 * time.Second, Op: Crash, Node: 2, For: time.Second}))
}

// Nobody else runs TreeGossip, so no link of node 0 ever brings it another peer.
func TestTreeGossipAloneDoesNotHoldUpARound(t *testing.T) {
	sc := plain(t, "star:25", Settings{DirectLimit: 16, Strategy: neighborx.DirectExchange})
	sc.Nodes[0], sc.Delay = Settings{Strategy: neighborx.TreeGossip, NoCache: true}, 80*time.Millisecond
	hold(t, sc)
}

// Node 2 will get the messages over a thin link, by way of node 1. Node 3 starts
// meanwhile, has only a gap for them, and offers node 2 a quicker way.
func TestANewNeighboursGapIsNotTakenWhileMessagesAreOnTheirWay(t *testing.T) {
	sc := plain(t, "path:5", Settings{DirectLimit: 16, RetainBytes: 2 << 10}, Step{Op: Late, Node: 3, For: sentAt + 500*ms})
	sc.Graph = graph.New(5, [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 0}})
	sc.Thin = []Line{{A: 0, B: 1, Bandwidth: 64 << 10}}
	played(t, sc, sending(plant{}, 60<<10, sentAt, sentAt))
}

// The reader took the large message before its queue was full.
func TestAReaderThatWorksOnALargeMessageKeepsThePace(t *testing.T) {
	reads := plant{start: func(w *world) { w.subscribe(&reader{life: w.nodes[1].life, speed: 1}) }}
	sc := plain(t, "path:2", Settings{DirectLimit: 16, RetainBytes: 32 << 10})
	sc.Storm = 20 * time.Second
	played(t, sc, sending(sending(reads, 70<<10, sentAt), 2<<10, slices.Repeat([]time.Duration{sentAt + 300*ms}, 60)...))
}

// stopping adds to a plant the shutdown of some nodes in turn, well after the faults.
func stopping(p plant, order ...int) plant {
	start := p.start
	p.start = func(w *world) {
		for i, node := range order {
			w.hold(25*time.Second+time.Duration(i)*time.Second, func() { w.shutDown(w.nodes[node].life, patientDeadline, func(bool) {}) })
		}
		start(w)
	}
	return p
}

// Node 1 closes while node 2 is behind, and tells node 0. Then it returns, and node
// 2 catches up.
func TestANodeThatWasLeftBehindAndCaughtUpDoesNotFailAShutdown(t *testing.T) {
	sc := plain(t, "path:3", Settings{DirectLimit: 16}, Step{At: sentAt + 300*ms, Op: Close, Node: 1, For: time.Second})
	sc.Thin = []Line{{A: 1, B: 2, Bandwidth: 64 << 10}}
	played(t, sc, stopping(sending(plant{}, 100<<10, sentAt), 2, 1, 0))
}

// Some links of node 0 time out and are not needed again, since it is relayed.
func TestAPeerThatCameBackRelayedDoesNotFailAShutdown(t *testing.T) {
	sc := plain(t, "clique:6", Settings{DirectLimit: 1}, Step{At: 2 * time.Second, Op: Pause, Node: 0, For: 6 * time.Second})
	played(t, sc, stopping(sending(plant{}, 0, 20*time.Second), 0, 1, 2, 3, 4, 5))
}

// Node 1 still has a link to node 0's first run, and the second has said goodbye.
// Node 4 then starts, and hears of both at once.
func TestAStaleRouteDoesNotMakeAnOldRunTheLatest(t *testing.T) {
	sc := plain(t, "path:5", Settings{DirectLimit: 16},
		Step{Op: Late, Node: 4, For: sentAt + 2*time.Second},
		Step{At: sentAt + 200*ms, Op: Crash, Node: 0, For: 100 * ms},
		Step{At: sentAt + 1200*ms, Op: Close, Node: 0, For: Forever})
	sc.Graph = graph.New(5, [][2]int{{0, 1}, {0, 2}, {1, 3}, {2, 3}, {3, 4}})
	cut := plant{start: func(w *world) {
		w.sim.After(sentAt+100*ms, func() {
			w.cut([2]int{0, 1}, 1)
			w.cut([2]int{1, 0}, 1)
		})
	}}
	played(t, sc, sending(cut, 0, sentAt, sentAt+time.Second))
}

// Node 5 is out of reach for good. A request to it is on a link, and not held, each
// time that a search ends.
func TestAFailedSearchAlsoEndsARequestThatIsOnItsWay(t *testing.T) {
	sc := plain(t, "path:6", Settings{DirectLimit: 16},
		Step{Op: Requests, Node: 2, For: 2679 * ms, Luck: 1030842099899205291},
		Step{At: 947 * ms, Op: Broadcast, Node: 5, Luck: 5549543666095548083},
		Step{At: 1893 * ms, Op: Part, Node: 4, For: Forever, Luck: 9081997761471359249})
	sc.Graph = graph.New(6, [][2]int{{0, 2}, {0, 4}, {1, 3}, {1, 5}, {2, 4}, {3, 4}, {3, 5}})
	sc.Delay, sc.Storm = 80*ms, 2679*ms
	hold(t, sc)
}

// Node 3 has crashed and lacks a message. Node 1 stays and has everything, and
// node 2 first broadcasts during the Shutdown.
func TestAnOriginThatAppearsDuringAShutdownDoesNotHoldItUp(t *testing.T) {
	sc := plain(t, "path:4", Settings{DirectLimit: 16}, Step{At: 2 * time.Second, Op: Crash, Node: 3, For: Forever})
	sc.Graph = graph.New(4, [][2]int{{0, 1}, {0, 2}, {0, 3}})
	played(t, sc, sending(plant{start: func(w *world) {
		w.sim.After(sentAt, func() {
			w.shutDown(w.nodes[0].life, patientDeadline, func(bool) {})
			w.send(w.nodes[2].life, 0, 0)
		})
	}}, 0, sentAt-time.Second))
}

// Node 0's first message has expired by the time that it has a link. No other node
// has heard of it, so none has anything better to offer.
func TestAGapCrossesTheClusterWithoutAWaitAtEachHop(t *testing.T) {
	sc := plain(t, "path:6", Settings{DirectLimit: 16, RetainBytes: 2 << 10}, Step{Op: Late, Node: 1, For: sentAt + time.Second})
	played(t, sc, sending(plant{}, 3<<10, sentAt, sentAt))
}

// Node 0's first run sends a message that waits in a cut between nodes 1 and 2, and
// its second run reaches node 2 directly. Ages leave out time on links, so the first
// run seems to have begun later, and node 1 still has a route to it.
func TestTimeInACutDoesNotMakeAnOldRunLookNew(t *testing.T) {
	sc := plain(t, "clique:3", Settings{DirectLimit: 16}, Step{At: 400 * ms, Op: Crash, Node: 0, For: 600 * ms})
	cut := func(w *world, a, b int, from, to time.Duration) {
		w.sim.After(from, func() {
			w.broke(a, b, to-from)
			w.cut([2]int{a, b}, 1)
		})
		w.sim.After(to, func() { w.cut([2]int{a, b}, -1) })
	}
	played(t, sc, sending(plant{start: func(w *world) {
		cut(w, 0, 2, 100*ms, 900*ms)
		cut(w, 1, 2, 100*ms, 2500*ms)
		cut(w, 0, 1, 300*ms, 6*time.Second)
		cut(w, 1, 0, 300*ms, 6*time.Second)
	}}, 0, 200*ms, 1500*ms))
}

// Node 6 has been offered node 8's first run, but not told whose it is, when the
// second run's messages come.
func TestAnOldRunThatAPeerHoldsGoesFirst(t *testing.T) {
	sc := plain(t, "clique:12", Settings{},
		Step{Op: Requests, Node: 10, For: 6342780 * time.Microsecond, Luck: 1386623585066241876},
		Step{At: 585710 * time.Microsecond, Op: Partition, Node: 8, For: 2935240 * time.Microsecond, Luck: 10663338423892204288},
		Step{At: 952615 * time.Microsecond, Op: Flood, Node: 8, Bytes: 100 << 10, Luck: 15092213839996229916},
		Step{At: 2053330 * time.Microsecond, Op: Move, Node: 8, For: 17860 * time.Microsecond},
		Step{At: 4480460 * time.Microsecond, Op: Flood, Node: 8, Bytes: 150 << 10, Luck: 4461055907099536441})
	sc.Seed = 2477
	hold(t, sc)
}

func TestSeedsThatOnceFailed(t *testing.T) {
	for name, seed := range map[string]uint64{
		"a request waits on a link whose peer is removed": 2557,
		"a probe does the same":                           3297,
		"the way in has dropped the first messages":       3530,
		"a dial is given up under a request":              3965,
		"a far link that is needed is given up again":     10359,
		"a far link is dialled to shorten a route":        2424,
		"a link is only just lossy":                       3759,
		"discovery hides a dead peer":                     713,
		"a gap overtakes the long way round":              3194,
	} {
		t.Run(name, func(t *testing.T) { hold(t, Generate(seed)) })
	}
}

// Node 1 restarts, and node 0 has only a gap for it by then. The messages are still on their way
// round the ring, to nodes that take node 1 for the quicker way.
func TestAGapWaitsForMessagesThatComeTheLongWayRound(t *testing.T) {
	for away := 100 * ms; away <= time.Second; away += 50 * ms {
		sc := plain(t, "path:6", Settings{DirectLimit: 16, RetainBytes: 2 << 10}, Step{At: sentAt - 50*ms, Op: Leave, Node: 1, For: away})
		sc.Graph = graph.New(6, [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 5}, {5, 0}})
		sc.Thin = []Line{{A: 4, B: 5, Delay: 400 * ms}}
		played(t, sc, sending(plant{}, 20<<10, time.Second, sentAt, sentAt))
	}
}

// Node 2 has had node 0's second run on one topic when it is cut off. When it is back, node 1
// has the first run too, and the second goes on, on the topic of the first.
func TestAnOldRunGoesAheadOfTheRestOfANewOne(t *testing.T) {
	for at := 9 * time.Second; at < 9*time.Second+400*ms; at += 20 * ms {
		sc := plain(t, "path:4", Settings{DirectLimit: 16}, Step{At: 2 * time.Second, Op: Crash, Node: 0, For: 100 * ms})
		sc.Graph, sc.Storm = graph.New(4, [][2]int{{0, 1}, {1, 2}, {0, 3}, {1, 3}}), 12*time.Second
		part := func(w *world, a, b int, from, to time.Duration) {
			for _, at := range []time.Duration{from, to} {
				w.sim.After(at, func() {
					w.list(w.nodes[a], []int{b}, at == to)
					w.list(w.nodes[b], []int{a}, at == to)
				})
			}
		}
		played(t, sc, sending(plant{start: func(w *world) {
			part(w, 0, 1, 500*ms, 2500*ms)
			part(w, 1, 3, 500*ms, 5*time.Second)
			part(w, 0, 3, 1500*ms, 5*time.Second)
			part(w, 1, 2, 4*time.Second, 9*time.Second)
			w.sim.After(3*time.Second, func() { w.send(w.nodes[0].life, 1, 0) })
		}}, 0, time.Second, at))
	}
}

// The leaves cannot dial, so the hub has to, and none of them brings a route to another.
func TestAHubThatOnlyDialsDoesNotWaitForRoutesFromItsLeaves(t *testing.T) {
	sc := plain(t, "star:14", Settings{DirectLimit: 2, RetainBytes: 2 << 10})
	sc.Nodes[0].DialOnly, sc.Delay = true, 150*ms
	for sc.Seed = range uint64(5) {
		played(t, sc, sending(plant{}, 3<<10, 7*time.Second, 7*time.Second))
	}
}

// Node 1 will get the messages over a thin link, and has yet to mention them to node 2. Node 3
// starts meanwhile. It offers node 2 a route, and then gets only a gap itself.
func TestAGapWaitsForALinkThatHasNotSpokenOfItsOrigin(t *testing.T) {
	for start := 100 * ms; start <= 700*ms; start += 50 * ms {
		sc := plain(t, "path:5", Settings{DirectLimit: 16, RetainBytes: 2 << 10}, Step{Op: Late, Node: 3, For: sentAt + start})
		sc.Graph = graph.New(5, [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 0}})
		sc.Thin = []Line{{A: 0, B: 1, Bandwidth: 64 << 10}, {A: 3, B: 4, Delay: 50 * ms}}
		played(t, sc, sending(plant{}, 60<<10, sentAt, sentAt))
	}
}

// Node 2's first dials seem to take seconds. Nobody can dial it when both its peers have restarted.
func TestANodeThatHasLostAllItsLinksDoesNotWaitForRoutes(t *testing.T) {
	sc := plain(t, "clique:4", Settings{DirectLimit: 1, RetainBytes: 2 << 10},
		Step{At: 5 * ms, Op: Jump, Node: 2, For: 6 * time.Second},
		Step{At: 400 * ms, Op: Leave, Node: 0, For: time.Second},
		Step{At: 800 * ms, Op: Leave, Node: 1, For: time.Second})
	sc.Graph = graph.New(4, [][2]int{{0, 1}, {0, 2}, {1, 2}, {0, 3}, {1, 3}})
	sc.Nodes[2].DialOnly = true
	for sc.Seed = range uint64(8) {
		played(t, sc, sending(plant{}, 3<<10, 5500*ms, 5500*ms))
	}
}
