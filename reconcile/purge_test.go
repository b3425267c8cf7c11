package reconcile_test

import (
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

const tombstoneTTL = 30 * time.Second

// An expiringTable purges as the manual says. Its versions are Unix times, and an empty value
// marks a tombstone.
type expiringTable struct{ *memTable }

func expired(r reconcile.Row) bool {
	return len(r.Value) == 0 && time.Since(time.Unix(int64(binary.BigEndian.Uint64(r.Version)), 0)) > tombstoneTTL
}

func (e expiringTable) Scan(_ context.Context, visit func(string, []byte) error) error {
	for key, r := range e.all() {
		if expired(r) {
			continue
		}
		if err := visit(key, r.Version); err != nil {
			return err
		}
	}
	return nil
}

func (e expiringTable) Get(ctx context.Context, keys []string) ([]reconcile.Row, error) {
	rows, err := e.memTable.Get(ctx, keys)
	return slices.DeleteFunc(rows, expired), err
}

func (m *memTable) purge() {
	m.locked(func() { maps.DeleteFunc(m.rows, func(_ string, r reconcile.Row) bool { return expired(r) }) })
}

func now() int { return int(time.Now().Unix()) }

// startExpiring starts three copies that have the row "k".
func (w world) startExpiring() (sites []site) {
	for _, id := range w.IDs() {
		table := newTable()
		table.put("k", now(), "alive")
		s, err := reconcile.Start(w.Node(id), "t", expiringTable{table})
		must(w.t, err)
		w.t.Cleanup(func() { s.Close() })
		sites = append(sites, site{memTable: table, Syncer: s, id: id})
		time.Sleep(3 * time.Second) // so that their scans are out of step
	}
	return sites
}

func TestCopiesNeedNotPurgeExpiredTombstonesTogether(t *testing.T) {
	run(t, "path:3", func(t *testing.T, w world) {
		sites := w.startExpiring()
		sites[0].put("k", now(), "")
		time.Sleep(tombstoneTTL)
		for _, s := range sites {
			time.Sleep(time.Second)
			s.purge()
			time.Sleep(11 * time.Second)
		}
		for _, s := range sites {
			if stats := s.Stats(); s.size() != 0 || stats.Failures != (reconcile.Failures{}) {
				t.Errorf("%s has %d rows: %+v", s.id, s.size(), stats)
			}
		}
	})
}

func TestATombstoneThatIsSimplyRemovedComesBack(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.pair()
		a.put("k", 2, "")
		must(t, a.sync())
		a.remove("k")
		a.Changed("k")
		if converge(t, time.Second, a, b); a.size() != 1 {
			t.Error("the row is gone")
		}
	})
}

func TestACopyThatMissedAPurgedDeleteBringsTheRowBack(t *testing.T) {
	run(t, "path:3", func(t *testing.T, w world) {
		sites := w.startExpiring()
		w.Partition("2")
		sites[0].put("k", now(), "")
		time.Sleep(tombstoneTTL + time.Second)
		sites[0].purge()
		sites[1].purge()
		w.Heal("1", "2")
		if converge(t, 30*time.Second, sites...); sites[0].value("k") != "alive" {
			t.Error("the row stayed deleted")
		}
	})
}
