package faults

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

// Each test here plants one fault in many scenarios, to show both that the checker
// sees it and where its excuses end.

const (
	ms = time.Millisecond
	// sentAt is when node 0 sends the message that goes wrong.
	sentAt = 8 * time.Second
)

// kite is a ring of four, 0 to 3, with node 4 hanging off node 1 and node 5 off node 2.
func kite(t *testing.T, s Settings, steps ...Step) Scenario {
	s.DirectLimit = 16
	sc := plain(t, "path:6", s, steps...)
	sc.Graph, sc.Storm = graph.New(6, [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 0}, {1, 4}, {2, 5}}), 25*time.Second
	return sc
}

// sending adds to a plant a message on the first topic, from node 0.
func sending(p plant, size int, times ...time.Duration) plant {
	start := p.start
	p.start = func(w *world) {
		for _, at := range times {
			w.sim.After(at, func() { w.send(w.nodes[0].life, 0, size) })
		}
		if start != nil {
			start(w)
		}
	}
	return p
}

// expect runs a scenario, which must break the promise if it is to be caught, and
// none otherwise.
func expect(t *testing.T, name string, sc Scenario, p planted, caught bool) {
	t.Helper()
	switch v := Run(sc, Options{plant: p.plant}).Violation; {
	case !caught && v != nil:
		t.Errorf("%s is no excuse: %v", name, v)
	case caught && (v == nil || v.Promise != p.broken || !strings.Contains(v.Detail, p.detail)):
		t.Errorf("%s: got %v; want %q, with %q", name, v, p.broken, p.detail)
	}
}

// rewriting changes what the chosen readers get of node 0's first life.
func rewriting(chosen func(r *reader) bool, change func(d rumor.Delivery) []rumor.Delivery) plant {
	var w *world
	return plant{start: func(of *world) { w = of }, delivery: func(r *reader, d rumor.Delivery) []rumor.Delivery {
		if chosen(r) && d.Seq == 1 && w.origins[d.Incarnation] == w.nodes[0].lives[0] {
			return change(d)
		}
		return []rumor.Delivery{d}
	}}
}

func asGap(d rumor.Delivery) []rumor.Delivery {
	d.GapFrom, d.Payload = d.Seq, nil
	return []rumor.Delivery{d}
}

func asNothing(rumor.Delivery) []rumor.Delivery { return nil }

func onNode(i int) func(*reader) bool { return func(r *reader) bool { return r.life.node.Index == i } }

func TestWhatExcusesAGap(t *testing.T) {
	const before = sentAt - 100*ms
	p := planted{sending(rewriting(onNode(5), asGap), 300, sentAt), NoNeedlessGap, "5.0's reader"}
	for name, c := range map[string]struct {
		step   Step
		caught bool
	}{
		"a small retention":       {Step{}, true},
		"a thin link":             {Step{At: before, Op: Throttle, Node: 2, For: 5 * time.Second}, true},
		"loss":                    {Step{At: before, Op: Lose, Node: 2, For: 5 * time.Second}, true},
		"a brief freeze":          {Step{At: before, Op: Pause, Node: 2, For: 2 * time.Second}, true},
		"a long freeze":           {Step{At: before, Op: Pause, Node: 2, For: 3 * time.Second}, false},
		"a long freeze aside":     {Step{At: before, Op: Pause, Node: 4, For: 3 * time.Second}, true},
		"a long freeze earlier":   {Step{At: 3 * time.Second, Op: Pause, Node: 2, For: 3 * time.Second}, true},
		"a crash":                 {Step{At: before, Op: Crash, Node: 1, For: Forever}, false},
		"a crash aside":           {Step{At: before, Op: Crash, Node: 4, For: Forever}, true},
		"a crash later":           {Step{At: sentAt + time.Second, Op: Crash, Node: 1, For: Forever}, true},
		"a reset":                 {Step{At: before, Op: Reset, Node: 5, Luck: 1}, false},
		"a shutdown on one way":   {Step{At: before, Op: Leave, Node: 3, For: Forever}, true},
		"a shutdown on every way": {Step{At: before, Op: Leave, Node: 2, For: time.Second}, false},
	} {
		expect(t, name, kite(t, Settings{RetainBytes: 200}, c.step), p, c.caught)
	}
}

func TestOnlyAReaderBehindThePaceMayHaveAGapOfItsOwn(t *testing.T) {
	for name, c := range map[string]struct {
		reader reader
		caught bool
	}{
		"a reader at the pace":    {reader{speed: 1}, true},
		"a reader that is late":   {reader{lag: longestNap}, true},
		"a reader that is stuck":  {reader{lag: 4 * time.Second}, false},
		"a reader under the pace": {reader{speed: 0.5}, false},
	} {
		// The messages take a second each at the pace, and the seventh is the gap.
		p := sending(plant{
			start: func(w *world) {
				c.reader.life = w.nodes[5].life
				w.subscribe(&c.reader)
			},
			delivery: func(r *reader, d rumor.Delivery) []rumor.Delivery {
				if r == &c.reader && d.Seq == 7 && d.Origin == "0" {
					return asGap(d)
				}
				return []rumor.Delivery{d}
			},
		}, 1000, slices.Repeat([]time.Duration{sentAt}, 7)...)
		expect(t, name, kite(t, Settings{RetainBytes: 7000}), planted{p, NoNeedlessGap, "#7"}, c.caught)
	}
}

func TestWhatExcusesAWaitingBroadcast(t *testing.T) {
	refusedFor := func(d time.Duration) planted {
		return planted{sending(plant{
			refuse: func(l *life, now time.Duration) bool { return l.node.Index == 0 && now < sentAt+d },
			start:  func(w *world) { w.sim.After(sentAt+d, func() { w.publish(w.nodes[0].life) }) },
		}, 0, sentAt), NoNeedlessStall, "Broadcast of #1"}
	}
	frozen := kite(t, Settings{}, Step{At: sentAt, Op: Pause, Node: 4, For: 10 * time.Second})
	expect(t, "nothing", kite(t, Settings{}), refusedFor(3*time.Second), true)
	expect(t, "a frozen node, once", frozen, refusedFor(3500*ms), false)
	expect(t, "a frozen node, twice", frozen, refusedFor(6*time.Second), true)

	const onBulkLane = 5484385801681229856
	stuck := kite(t, Settings{}, Step{At: sentAt, Op: Stall, Node: 4, For: 80 * time.Second, Luck: onBulkLane})
	stuck.Storm = 50 * time.Second
	expect(t, "a peer that answers and takes nothing", stuck, refusedFor(30*time.Second), false)
	expect(t, "the same, for too long", stuck, refusedFor(33*time.Second), true)

	thin := kite(t, Settings{}, Step{At: sentAt - 100*ms, Op: Flood, Node: 1, Bytes: 400 << 10})
	thin.Thin = []Line{{A: 1, B: 4, Bandwidth: 64 << 10}}
	expect(t, "a thin link that moves", thin, refusedFor(6*time.Second), false)
	expect(t, "a thin link that has finished", thin, refusedFor(9*time.Second), true)
}

// More than a retention has been sent before the reader starts, and it gets only what is left.
func TestAStuckReaderExcusesOneWaitFromWhenItOverfills(t *testing.T) {
	const fullAt = sentAt + 4*time.Second
	for refused, caught := range map[time.Duration]bool{0: false, 6 * time.Second: true} {
		p := plant{
			refuse: func(l *life, now time.Duration) bool { return len(l.sent) == 11 && now < fullAt+refused },
			start: func(w *world) {
				w.sim.After(sentAt, func() { w.subscribe(&reader{life: w.nodes[0].life, lag: time.Minute}) })
				w.sim.After(fullAt+refused, func() { w.publish(w.nodes[0].life) })
			},
		}
		p = sending(sending(p, 1000, slices.Repeat([]time.Duration{time.Second}, 10)...), 3000, fullAt, fullAt+ms)
		sc := plain(t, "path:2", Settings{DirectLimit: 16, RetainBytes: 7000})
		sc.Storm = 20 * time.Second
		expect(t, "a stuck reader", sc, planted{p, NoNeedlessStall, "Broadcast of #12"}, caught)
	}
}

func TestWhatExcusesAShutdown(t *testing.T) {
	ends := func(done bool, err error) plant {
		return plant{drained: func(l *life, isDone bool, isErr error) (bool, error) {
			if l.node.Index == 0 {
				return done, err
			}
			return isDone, isErr
		}}
	}
	// In a pair, node 0 sends, node 1 may go, and then node 0 shuts down.
	pair := func(p plant, steps ...Step) (Scenario, plant) {
		sc := plain(t, "path:2", Settings{DirectLimit: 16}, steps...)
		sc.Storm, p.start = 30*time.Second, func(w *world) {
			w.sim.After(sentAt+time.Second, func() { w.shutDown(w.nodes[0].life, patientDeadline, func(bool) {}) })
		}
		return sc, sending(p, 100<<10, sentAt)
	}
	after := func(op Op) Step { return Step{At: sentAt + 500*ms, Op: op, Node: 1, For: Forever} }
	for name, c := range map[string]struct {
		plant  plant
		step   Step
		broken Promise
		detail string
	}{
		"waits beside a peer":       {ends(false, nil), Step{}, NoNeedlessStall, "nothing to wait for"},
		"waits as the last":         {ends(false, nil), after(Leave), NoNeedlessStall, "nothing to wait for"},
		"waits when dropped":        {ends(false, nil), after(Unlist), NoNeedlessStall, "nothing to wait for"},
		"fails as the last":         {ends(true, errors.New("planted")), after(Leave), NoNeedlessStall, "planted"},
		"waits after a crash":       {ends(false, nil), after(Crash), "", ""},
		"leaves with the only copy": {ends(true, nil), Step{At: time.Second, Op: Crash, Node: 1, For: Forever}, HandsOn, "never reached"},
	} {
		sc, p := pair(c.plant, c.step)
		expect(t, name, sc, planted{p, c.broken, c.detail}, c.broken != "")
	}

	hasty := ends(true, nil)
	hasty.start = func(w *world) {
		w.sim.After(sentAt+time.Second, func() {
			w.shutDown(w.nodes[0].life, patientDeadline, func(bool) {})
		})
	}
	thin := plain(t, "star:3", Settings{DirectLimit: 16})
	thin.Thin = []Line{{A: 0, B: 2, Bandwidth: 64 << 10}}
	expect(t, "a thin link", thin, planted{sending(hasty, 200<<10, sentAt), HandsOn, "linked peer 2.0"}, true)

	// The one other copy is with a node that shut down first.
	lone := plain(t, "star:3", Settings{DirectLimit: 16},
		Step{At: time.Second, Op: Crash, Node: 2, For: Forever}, Step{At: sentAt + 500*ms, Op: Leave, Node: 1, For: Forever})
	expect(t, "a peer that is down", lone, planted{sending(hasty, 0, sentAt), HandsOn, "absent peer 2.0"}, true)
}

// apart is a path of three, in which node 0 sends and dies 20 minutes before the end.
func apart(t *testing.T, p plant, steps ...Step) (Scenario, plant) {
	sc := plain(t, "path:3", Settings{DirectLimit: 16}, append(steps, Step{At: sentAt + time.Second, Op: Crash, Node: 0, For: Forever})...)
	sc.Storm = 21 * time.Minute
	return sc, sending(p, 0, sentAt)
}

func TestAGoneOriginIsOwedToOldSubscriptionsOnly(t *testing.T) {
	unlisted := Step{At: time.Second, Op: Unlist, Node: 2, For: 20 * time.Minute, Luck: 1}
	sc, p := apart(t, rewriting(onNode(2), asNothing), unlisted)
	expect(t, "a long partition", sc, planted{p, Converges, "no word of #1 of 0.0"}, true)
	sc, p = apart(t, rewriting(onNode(2), asNothing), unlisted, Step{At: time.Minute, Op: Jump, Node: 1, For: goneAfter})
	expect(t, "a long jump", sc, planted{plant: p}, false)

	sc, p = apart(t, plant{start: func(w *world) {
		w.sim.After(20*time.Minute, func() {
			r := &reader{life: w.nodes[2].life}
			w.subscribe(r)
			for incarnation := range w.origins {
				w.take(r, rumor.Delivery{Origin: "0", Incarnation: incarnation, GapFrom: 1, Seq: 1})
			}
		})
	}})
	expect(t, "a late subscription", sc, planted{p, TrueGaps, "long gone"}, true)
}

func TestANewSubscriptionGetsNoGapForWhatIsRetained(t *testing.T) {
	p := sending(rewriting(onNode(5), asGap), 0, sentAt)
	sc := kite(t, Settings{}, Step{Op: Late, Node: 5, For: sentAt + time.Second})
	expect(t, "a late start", sc, planted{p, TrueGaps, "retains everything"}, true)
}

func TestCheckerCatchesRunsOutOfOrder(t *testing.T) {
	sc := kite(t, Settings{}, Step{At: sentAt + 200*ms, Op: Close, Node: 0, For: 800 * ms})
	// swapped has node 5's reader get the first run's message after the second's.
	swapped := func(superseded bool) plant {
		var held []rumor.Delivery
		return sending(plant{delivery: func(r *reader, d rumor.Delivery) []rumor.Delivery {
			if r.life.node.Index != 5 || d.Origin != "0" || d.Seq > 1 {
				return []rumor.Delivery{d}
			}
			if held == nil {
				d.Superseded = superseded
				held = []rumor.Delivery{d}
				return nil
			}
			return append([]rumor.Delivery{d}, held...)
		}}, 0, sentAt, sentAt+2*time.Second)
	}
	expect(t, "unmarked", sc, planted{swapped(false), RunsInOrder, "is not told so"}, true)
	expect(t, "marked", sc, planted{swapped(true), RunsInOrder, "2.0 held it in time"}, true)
	marked := rewriting(onNode(5), func(d rumor.Delivery) []rumor.Delivery {
		d.Superseded = true
		return []rumor.Delivery{d}
	})
	expect(t, "falsely marked", sc, planted{sending(marked, 0, sentAt), RunsInOrder, "no later run"}, true)
}

func TestWhatExcusesAFailedRequest(t *testing.T) {
	// Node 0 asks node 1, whose handler takes a second.
	asking := func(p plant) plant {
		p.start = func(w *world) { w.sim.After(sentAt, func() { w.request(w.nodes[0].life, w.nodes[1], time.Second) }) }
		return p
	}
	fails := planted{asking(onWire(func(f *wire.Response) bool {
		f.Status = wire.ReplyUnreachable
		return true
	})), Answers, "nothing between them has failed"}
	during := func(op Op, node int) Scenario {
		return kite(t, Settings{}, Step{At: sentAt + 100*ms, Op: op, Node: node, For: Forever})
	}
	expect(t, "a shutdown elsewhere", during(Leave, 2), fails, true)
	expect(t, "a crash aside", during(Crash, 4), fails, true)
	expect(t, "the handler's crash", during(Crash, 1), fails, false)
	expect(t, "no response", kite(t, Settings{}), planted{asking(onWire(dropped[*wire.Response])), Converges, "request to 1.0"}, true)

	var w *world
	twice := plant{frame: func(from, to int, f wire.Frame) wire.Frame {
		if r, ok := f.(*wire.Request); ok {
			again, n := *r, w.nodes[to]
			again.ID++
			n.Engine.Receive(n.Now(), w.nodes[from].ID, &again)
		}
		return f
	}, start: func(of *world) {
		w = of
		asking(plant{}).start(w)
	}}
	expect(t, "a repeat", kite(t, Settings{}), planted{twice, Answers, "handled twice"}, true)
}
