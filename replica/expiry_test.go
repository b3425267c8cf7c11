package replica

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const day = 24 * time.Hour

func TestATombstoneLastsItsTTL(t *testing.T) {
	for _, peerClock := range []time.Duration{0, 1000 * day} {
		synctest.Test(t, func(t *testing.T) {
			a := newTable(t)
			must(t, a.receive(set(t, newTable(t, skewed(peerClock)), "k", "v")))
			del(t, a, "k")
			start := time.Now()
			for a.index.tombstones > 0 && time.Since(start) < 2*day {
				time.Sleep(time.Minute)
				must(t, a.collect(t.Context()))
			}
			if lasted := time.Since(start); lasted < day || lasted > day+day/expirySteps {
				t.Errorf("with a peer %v ahead, it lasted %v", peerClock, lasted)
			}
		})
	}
}

func TestAReplicaThatWasAwayBringsBackOnlyItsOwnNews(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		home, away := newTable(t), newTable(t)
		set(t, away, "never shared", "v")
		must(t, home.receive(set(t, away, "broadcast", "v")))
		must(t, away.receive(set(t, home, "from home", "v")))
		must(t, away.receive(set(t, home, "deleted away", "v")))
		must(t, away.receive(set(t, home, "kept", "v")))
		del(t, home, "broadcast")
		set(t, home, "from home", "replaced first")
		del(t, home, "from home")
		del(t, away, "deleted away")

		time.Sleep(365 * day)
		must(t, home.collect(t.Context()))
		must(t, away.collect(t.Context()))
		if home.index.tombstones+away.index.tombstones != 0 {
			t.Fatal("tombstones were not collected")
		}
		// What home knows must survive being handed on.
		heir := newTable(t)
		must(t, lineTo(home).pull(heir))
		converge(t, heir, away)
		expect(t, map[string]string{"never shared": "v", "kept": "v"}, heir, away)
	})
}

func TestAClusterThatWasOffLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		diskA, diskB := WithStore(NewMemoryStore()), WithStore(NewMemoryStore())
		a, b := newTable(t, diskA), newTable(t, diskB)
		set(t, a, "both", "v")
		converge(t, a, b)
		set(t, a, "a", "v")
		set(t, b, "b", "v")
		time.Sleep(3650 * day)
		a, b = newTable(t, diskA), newTable(t, diskB)
		converge(t, a, b)
		expect(t, map[string]string{"both": "v", "a": "v", "b": "v"}, a, b)
	})
}

func TestReplicasThatCollectAtDifferentMomentsCompareEqual(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newTable(t, WithTombstoneTTL(time.Hour)), newTable(t)
		for i := range collectBatch + 10 {
			del(t, a, fmt.Sprint(i))
		}
		converge(t, a, b)
		time.Sleep(2 * time.Hour)
		must(t, a.collect(t.Context()))
		l := lineTo(a)
		must(t, l.pull(b))
		if l.trips != 1 || a.index.tombstones+b.index.tombstones != 0 {
			t.Errorf("%d round trips left %d and %d tombstones", l.trips, a.index.tombstones, b.index.tombstones)
		}
	})
}

func TestHistoryForgetsTheOldestWriters(t *testing.T) {
	disk := WithStore(NewMemoryStore())
	a := newTable(t, disk)
	set(t, a, "k", "v")
	const each = 4096
	scattered := make(runs, each)
	for i := range scattered {
		scattered[i] = mapwire.Run{First: uint64(2*i + 1), Last: uint64(2*i + 1)}
	}
	old := make(history)
	for writer := range uint64(maxRuns/each + 1) {
		old[writer+1] = scattered
	}
	must(t, a.update(t.Context(), nil, func(b *batch) error {
		b.adopt(old)
		return nil
	}))
	b := newTable(t)
	converge(t, a, b)
	for _, r := range []*table{a, b, newTable(t, disk)} {
		if r.runs > maxRuns || r.history[2] != nil || len(r.history[3]) != each || r.history[a.writer] == nil {
			t.Errorf("%d runs of %d writers are kept", r.runs, len(r.history))
		}
	}
	expect(t, map[string]string{"k": "v"}, a, b)
}
