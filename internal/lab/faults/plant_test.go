package faults

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

// A planted fault, and how the checker must describe it.
type planted struct {
	plant  plant
	broken Promise
	detail string
}

// catch plants each fault in a scenario that holds without it.
func catch(t *testing.T, sc Scenario, faults map[string]planted) {
	hold(t, sc)
	for name, p := range faults {
		t.Run(name, func(t *testing.T) {
			v := Run(sc, Options{plant: p.plant}).Violation
			if v == nil || v.Promise != p.broken || !strings.Contains(v.Detail, p.detail) {
				t.Errorf("got %v; want %q, with %q", v, p.broken, p.detail)
			}
		})
	}
}

// busy is a path of four nodes, with work of every kind and no fault.
func busy(t *testing.T, s Settings) Scenario {
	sc := plain(t, "path:4", s)
	for i := range 4 {
		at, luck := time.Duration(i+1)*time.Second, uint64(i)
		sc.Steps = append(sc.Steps,
			Step{At: at, Op: Exchange, Round: luck, Luck: luck},
			Step{At: at, Op: Gather, Round: luck, Luck: luck},
			Step{At: at, Op: Broadcast, Node: 0, Luck: luck},
			Step{At: at, Op: Broadcast, Node: 0, Luck: luck + 10})
	}
	return sc
}

func TestCheckerCatchesBadDeliveries(t *testing.T) {
	// second has what became of the second message of each origin.
	second := func(change func(d rumor.Delivery) []rumor.Delivery) plant {
		return plant{delivery: func(_ *reader, d rumor.Delivery) []rumor.Delivery {
			if d.Seq == 2 {
				return change(d)
			}
			return []rumor.Delivery{d}
		}}
	}
	altered := func(change func(d *rumor.Delivery)) plant {
		return second(func(d rumor.Delivery) []rumor.Delivery {
			change(&d)
			return []rumor.Delivery{d}
		})
	}
	var held []rumor.Delivery
	catch(t, busy(t, Settings{}), map[string]planted{
		"lost":       {second(func(rumor.Delivery) []rumor.Delivery { return nil }), InOrder, "no word of #2"},
		"duplicated": {second(func(d rumor.Delivery) []rumor.Delivery { return []rumor.Delivery{d, d} }), InOrder, "after #2"},
		"corrupted":  {altered(func(d *rumor.Delivery) { d.Payload = []byte("noise") }), Exact, "noise"},
		"invented":   {altered(func(d *rumor.Delivery) { d.Seq = 1000 }), Exact, "never sent"},
		"misnamed":   {altered(func(d *rumor.Delivery) { d.Origin = "3" }), Exact, "never sent"},
		"false gap":  {altered(func(d *rumor.Delivery) { d.GapFrom = d.Seq }), NoNeedlessGap, "nothing between them"},
		"reordered": {plant{delivery: func(_ *reader, d rumor.Delivery) (swapped []rumor.Delivery) {
			if len(held) > 0 && held[0].Seq < d.Seq {
				swapped, held = []rumor.Delivery{d, held[0]}, nil
			} else {
				held = []rumor.Delivery{d}
			}
			return swapped
		}}, InOrder, "no word of"},
		"the last one lost": {plant{delivery: func(_ *reader, d rumor.Delivery) []rumor.Delivery {
			return slices.DeleteFunc([]rumor.Delivery{d}, func(d rumor.Delivery) bool { return d.Origin == "3" })
		}}, NoNeedlessStall, "for #1 of 3.0"},
	})
}

func TestCheckerCatchesBadResults(t *testing.T) {
	for _, op := range []Op{Exchange, Gather} {
		// result changes each complete result that has a payload of node 0.
		result := func(change func(out *proto.Outcome)) plant {
			return plant{outcome: func(of Op, out *proto.Outcome) {
				if of == op && len(out.Missing) == 0 && len(out.Payloads["0"]) > 0 {
					out.Payloads = maps.Clone(out.Payloads)
					change(out)
				}
			}}
		}
		var first []byte
		t.Run(string(op), func(t *testing.T) {
			catch(t, busy(t, Settings{}), map[string]planted{
				"missing":      {result(func(out *proto.Outcome) { delete(out.Payloads, "0") }), Complete, "lacks node 0"},
				"extra":        {result(func(out *proto.Outcome) { out.Payloads["stranger"] = nil }), Exact, "did not ask for"},
				"corrupted":    {result(func(out *proto.Outcome) { out.Payloads["0"] = []byte("noise") }), Exact, "never gave"},
				"swapped":      {result(func(out *proto.Outcome) { out.Payloads["2"] = out.Payloads["0"] }), Exact, "from node 2"},
				"contradicted": {result(func(out *proto.Outcome) { out.Missing = []string{"0"} }), Exact, "both present and missing"},
				"falsely gone": {result(func(out *proto.Outcome) { out.Gone, out.Current = true, 99 }), Exact, "untrue"},
				"given up": {result(func(out *proto.Outcome) {
					delete(out.Payloads, "0")
					out.Missing = []string{"0"}
				}), Complete, "gave up"},
				"of an earlier round": {result(func(out *proto.Outcome) {
					if first == nil {
						first = out.Payloads["0"]
					}
					out.Payloads["0"] = first
				}), Exact, "never gave"},
			})
		})
	}
}

// onWire changes the frames of one type, or drops those for which it is false.
func onWire[F wire.Frame](change func(f F) bool) plant {
	return plant{frame: func(_, _ int, frame wire.Frame) wire.Frame {
		if f, ok := frame.(F); ok && !change(f) {
			return nil
		}
		return frame
	}}
}

func dropped[F wire.Frame](F) bool { return false }

// Here the faults are below the engine, which passes them on in good faith.
func TestCheckerCatchesABadNetwork(t *testing.T) {
	catch(t, busy(t, Settings{}), map[string]planted{
		"no Exchange payload arrives": {onWire(dropped[*wire.Payloads]), Converges, "exchange of"},
		"no Gather frame arrives":     {onWire(dropped[*wire.Gather]), Converges, "gather of"},
		"no broadcast arrives":        {onWire(dropped[*wire.Rumor]), NoNeedlessStall, "has waited for #"},
		"no heartbeat arrives":        {onWire(dropped[*wire.Heartbeat]), Calms, "after 40s"},
		"a payload is changed": {onWire(func(f *wire.Payloads) bool {
			f.Items[0].Payload = bytes.ToUpper(f.Items[0].Payload)
			return true
		}), Exact, "EXCHANGE"},
		"a frame breaks the protocol": {onWire(func(f *wire.Rumor) bool {
			f.Reports = append(f.Reports, wire.Progress{Floor: 1})
			return true
		}), Exact, "both are honest"},
		"routes pile up": {onWire(func(f *wire.Routes) bool {
			f.Nodes, f.Hops = append(f.Nodes, 1, 2, 3, 4), append(f.Hops, 1, 1, 1, 1)
			return true
		}), Bounded, "routes"},
		"a panic": {onWire(func(*wire.Status) bool { panic("planted") }), NoPanic, "planted"},
	})
}

func TestCheckerCatchesBadNodes(t *testing.T) {
	// at acts behind the checker's back.
	at := func(when time.Duration, f func(w *world)) plant {
		return plant{start: func(w *world) { w.sim.After(when, func() { f(w) }) }}
	}
	every := func(period time.Duration, f func(w *world)) plant {
		var again func(w *world)
		again = func(w *world) {
			f(w)
			w.sim.After(period, func() { again(w) })
		}
		return plant{start: again}
	}
	sc := busy(t, Settings{DirectLimit: 16, RetainBytes: 200})
	sc.Steps = append(sc.Steps, Step{At: 8 * time.Second, Op: Part, Node: 3, For: Forever})
	catch(t, sc, map[string]planted{
		"dials a stranger": {at(time.Second, func(w *world) { w.nodes[0].SetPeers([]int{1, 3}) }), PeersOnly, "0 dials 3"},
		"keeps a removed peer": {at(9*time.Second, func(w *world) {
			w.nodes[3].SetPeers([]int{2})
		}), PeersOnly, "3 dials 2"},
		"never recovers":    {at(5500*ms, func(w *world) { w.sim.Isolate(0) }), Converges, "node 0 takes 1"},
		"never stops links": {every(7*time.Second, func(w *world) { w.sim.Reset(0, 1) }), Calms, "after 40s"},
		"never stops talking": {every(time.Second, func(w *world) {
			w.nodes[0].Do(func(now proto.Time, e *engine.Engine) { e.Requests().Start(now, "1", "", nil, func(*wire.Response) {}) })
		}), Calms, "sends"},
		"hoards rounds": {every(time.Second/4, func(w *world) {
			w.nodes[0].Do(func(now proto.Time, e *engine.Engine) { _, _ = e.Exchange(now, proto.Request{Name: now.String()}) })
		}), Bounded, "rounds"},
		"retains too much": {plant{tune: func(cfg *engine.Config) { cfg.Rumor.Retention.Bytes = 0 }}, Bounded, "retains"},
	})
}

func TestShrinkKeepsOnlyWhatBreaksThePromise(t *testing.T) {
	sc, opts := busy(t, Settings{}), Options{plant: onWire(func(f *wire.Payloads) bool { return f.Name != "r" || f.Round != 2 })}
	shrunk := Shrink(sc, opts, Converges)
	if len(shrunk.Steps) != 1 || shrunk.Steps[0].Op != Exchange || shrunk.Steps[0].Round != 2 {
		t.Errorf("shrunk to\n%v", shrunk)
	}
}
