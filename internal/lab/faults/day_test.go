package faults

import (
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

const (
	// The elders run all day, so that whatever they leak adds up.
	elders = 3
	// The others crash, and are replaced by nodes with new IDs.
	others = 4
	// A node keeps a record of each run that has broadcast, up to a bound that a day does not
	// reach. So the others broadcast only until then, and the heap is compared after it.
	othersSend = 6 * time.Hour
)

// A day is a small dense cluster that works and churns without end. It keeps no
// record of its own, so its heap is the nodes'.
type day struct {
	t *testing.T
	*sim.Sim
	rng     *rand.Rand
	members []int
	round   uint64

	sent, deliveries, gathered, answers, restarts int
}

func (d *day) start(n *sim.Node) {
	n.Start()
	d.restarts++
	err := n.Subscribe("news", func(rumor.Delivery) { d.deliveries++ })
	if err == nil {
		_, err = n.Engine.Requests().Handle("echo", func(_ string, payload []byte, reply func([]byte, error)) func() {
			d.After(0, func() { n.Do(func(proto.Time, *engine.Engine) { reply(payload, nil) }) })
			return func() {}
		})
	}
	if err != nil {
		d.t.Fatal(err)
	}
}

func (d *day) relist() {
	for i, member := range d.members {
		d.Nodes[member].SetPeers(slices.Delete(slices.Clone(d.members), i, i+1))
	}
}

func (d *day) churn() {
	place := elders + d.rng.IntN(others)
	n, elder := d.Nodes[d.members[place]], d.rng.IntN(elders)
	switch d.rng.IntN(5) {
	case 0:
		n.Kill()
		d.members[place] = slices.Max(d.members) + 1
		d.relist()
		d.start(d.Nodes[d.members[place]])
	case 1:
		d.start(n)
	case 2:
		d.Isolate(elder)
		d.After(8*time.Second, d.HealAll)
	case 3:
		d.Reset(elder, n.Index)
	default:
		d.Nodes[elder].Pause(5 * time.Second)
		d.Run(5 * time.Second)
	}
}

func (d *day) work() {
	d.round++
	for place, member := range d.members {
		n := d.Nodes[member]
		if place < elders || d.Now() < othersSend {
			n.Publish("news", make([]byte, 200))
			d.sent++
		}
		err := n.Call((*engine.Engine).Gather, proto.Request{Name: "g", Round: d.round, Payload: make([]byte, 100)}, 5*time.Second,
			func(out proto.Outcome) { d.gathered += len(out.Payloads) })
		if err != nil {
			d.t.Fatal(err)
		}
		n.Do(func(now proto.Time, e *engine.Engine) {
			e.Requests().Start(now, d.Nodes[pick(d.rng, d.members...)].ID, "echo", make([]byte, 100), func(r *wire.Response) {
				if r.Status == wire.ReplyOK {
					d.answers++
				}
			})
		})
	}
	if err := d.Round("x", d.round, 100, time.Second); err != nil {
		d.t.Fatal(err)
	}
}

func TestHeapStaysFlatForADay(t *testing.T) {
	if os.Getenv("EARSHOT_LONG") == "" {
		t.Skip("set EARSHOT_LONG=1")
	}
	const seed, step, stepsPerChurn = 1, 15 * time.Second, 8
	d := &day{t: t, rng: rand.New(rand.NewPCG(seed, 0)), Sim: sim.New(sim.Config{
		Graph: graphtest.Load(t, "path:400"), Seed: seed, Delay: 5 * time.Millisecond, Jitter: time.Millisecond,
		Tune: func(_ int, cfg *engine.Config) { cfg.DirectLimit = 2 },
	})}
	for i := range elders + others {
		d.members = append(d.members, i)
	}
	d.relist()
	for _, member := range d.members {
		d.start(d.Nodes[member])
	}
	var heaps []int // KiB, every quarter of an hour
	for i := 1; d.Now() < 24*time.Hour; i++ {
		if i%stepsPerChurn == 1 {
			d.churn()
		}
		d.work()
		d.Run(time.Duration(i)*step - d.Now())
		if d.Now()%(time.Hour/4) == 0 {
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			heaps = append(heaps, int(stats.HeapAlloc>>10))
		}
	}
	t.Logf("%d rounds of each kind, %d deliveries, %d gathered payloads, %d answers, %d starts under %d IDs",
		d.round, d.deliveries, d.gathered, d.answers, d.restarts, slices.Max(d.members)+1)
	if each := int(d.round) * len(d.members) * 9 / 10; d.answers < each || d.gathered < each*len(d.members) ||
		d.deliveries < d.sent*len(d.members)*9/10 {
		t.Errorf("seed %d: over a tenth of the work failed", seed)
	}
	// Restarts make the heap vary, so the peaks of long stretches are compared.
	early, late := slices.Max(heaps[7*4:12*4]), slices.Max(heaps[18*4:])
	if t.Logf("the heap peaks at %d KiB in hours 7 to 12, and at %d KiB in hours 18 to 24", early, late); late > early+early/10 {
		t.Errorf("seed %d: it grows: %v", seed, heaps)
	}
}
