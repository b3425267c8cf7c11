package ball

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/spanner"
	"github.com/earshot-go/earshot/internal/step"
	"github.com/earshot-go/earshot/schedule"
)

func names(g *graph.Graph, nodes []int) (ids []string) {
	for _, v := range nodes {
		ids = append(ids, g.Name(v))
	}
	slices.Sort(ids)
	return ids
}

// narrowed passes on only its peers' messages after the first exchange, as a
// node's stream does.
type narrowed struct {
	step.Machine[Batch]
	peers []string
	round int
	sent  *int
}

func (n *narrowed) Step(in []step.Message[Batch]) (step.Outbox[Batch], error) {
	if n.round++; n.round > 2 {
		in = slices.DeleteFunc(in, func(msg step.Message[Batch]) bool { return !slices.Contains(n.peers, msg.From) })
	}
	out, err := n.Machine.Step(in)
	if err == nil {
		*n.sent += len(out.All.Records)
	}
	return out, err
}

// gather floods g along h, or directly if stretch is 0, and checks every ball. It
// returns the rounds taken and the records sent.
func gather(t *testing.T, what string, g, h *graph.Graph, stretch, radius int) (rounds, sent int) {
	t.Helper()
	balls := make([]*Ball, g.Len())
	processes := make([]step.Process[Batch], g.Len())
	for v := range balls {
		balls[v] = New(Record{ID: g.Name(v), Neighbors: names(g, g.Neighbors(v))}, radius, math.MaxInt)
		m := &narrowed{Machine: Direct(balls[v]), peers: names(g, h.Neighbors(v)), sent: &sent}
		if stretch > 0 {
			m.Machine = Along(balls[v], m.peers, stretch)
		}
		processes[v] = step.Process[Batch]{ID: g.Name(v), Neighbors: g.Neighbors(v), Machine: m, LastRound: math.MaxInt, Awaited: true}
	}
	rounds, err := step.Run(t.Context(), processes)
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
	for v, b := range balls {
		size := 0
		for u, d := range g.Distances(v) {
			if d < 0 || d > radius {
				continue
			}
			if size++; b.records[g.Name(u)] == nil || b.distance[g.Name(u)] != d {
				t.Fatalf("%s: node %d lacks node %d at distance %d", what, v, u, d)
			}
		}
		if len(b.inside) != size {
			t.Fatalf("%s: the ball of node %d has %d nodes, want %d", what, v, len(b.inside), size)
		}
	}
	return rounds, sent
}

func checkFloods(t *testing.T, g *graph.Graph, radius int, seed uint64) {
	t.Helper()
	what := fmt.Sprintf("radius %d, seed %d", radius, seed)
	if rounds, _ := gather(t, what, g, g, 0, radius); rounds != min(radius, g.Diameter()) {
		t.Errorf("%s: the direct flood took %d rounds", what, rounds)
	}
	for _, construct := range []spanner.Construction{schedule.NewMultiplicativeSpanner, schedule.NewAdditiveSpanner} {
		s, err := spanner.Build(t.Context(), g, construct, g.Len(), seed)
		if err != nil {
			t.Fatal(err)
		}
		worst, err := spanner.Distortion(t.Context(), g, s.Graph, max(radius, 1))
		if err != nil {
			t.Fatal(err)
		}
		// The true stretch leaves the rule for halting no slack to hide in.
		if rounds, _ := gather(t, what, g, s.Graph, worst[1], radius); rounds > slices.Max(worst)+worst[1] {
			t.Errorf("%s: %d rounds along a spanner with distortion %v", what, rounds, worst)
		}
	}
}

func TestFloodsFillEveryBall(t *testing.T) {
	for seed := range uint64(120) {
		checkFloods(t, graphtest.Random(rand.New(rand.NewPCG(seed, 2)), 60), int(seed%7), seed)
	}
	checkFloods(t, graphtest.Load(t, "grid:40:4"), 3, 1)
}

func TestFloodsOnRealTopologies(t *testing.T) {
	for _, name := range []string{"geant2012", "ulaknet", "cogentco", "kdl"} {
		checkFloods(t, graphtest.Topology(t, name), 3, 1)
	}
}

func TestCliqueSendsEachRecordOnce(t *testing.T) {
	g := graphtest.Load(t, "clique:30")
	if _, sent := gather(t, "clique", g, g, 0, 5); sent != g.Len() {
		t.Errorf("%d records were sent", sent)
	}
}

func TestBallIsNeverTakenOnTrust(t *testing.T) {
	for _, c := range []struct {
		records []*Record
		want    string
	}{
		{nil, `record of "b" never came`},
		{[]*Record{{ID: "b", Neighbors: []string{"a", "c"}}}, `record of "c" never came`},
		{[]*Record{{ID: "b", Neighbors: []string{"c", "a"}}}, "out of place"},
		{[]*Record{nil}, "empty record"},
	} {
		along := func(b *Ball) step.Machine[Batch] { return Along(b, []string{"b"}, 3) }
		for _, flood := range []func(*Ball) step.Machine[Batch]{Direct, along} {
			m := flood(New(Record{ID: "a", Neighbors: []string{"b"}}, 2, math.MaxInt))
			var out step.Outbox[Batch]
			var err error
			for round := 0; err == nil && !out.Halt && round < 100; round++ {
				out, err = m.Step([]step.Message[Batch]{{From: "b", Body: Batch{Records: c.records, Calm: 99}}})
			}
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q in it", err, c.want)
			}
		}
	}
}
