package boltstore

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/replica"
)

// A replica whose file went back a commit gets its own write from the other. It
// must not take the missing key for a delete, or reuse the write's number.
func TestARecoveredReplicaGetsItsWriteBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		c, path := earshottest.New(t, "path:2"), filepath.Join(t.TempDir(), "map.db")
		openMap := func(id string, store replica.Store) *replica.Map {
			m, err := replica.Open(c.Node(id), "config", replica.WithStore(store))
			must(t, err)
			t.Cleanup(func() { m.Close() })
			return m
		}
		s := mustOpen(t, path)
		size := s.db.Info().PageSize
		a, b := openMap("0", s), openMap("1", replica.NewMemoryStore())
		must(t, errors.Join(a.WaitReady(ctx), b.WaitReady(ctx), a.Set(ctx, "first", []byte("v")), a.Set(ctx, "last", []byte("v"))))
		data := snap(t, s).data
		must(t, errors.Join(a.Flush(ctx), a.Close(), s.Close()))

		newest, _, err := readMeta(bytes.NewReader(data), size)
		must(t, err)
		clear(data[int(u64(newest[metaTx:])%2)*size:][:size])
		must(t, os.WriteFile(path, data, 0o600))
		c.Cut("0", "1")
		c.Restart("0")
		a = openMap("0", mustOpen(t, path))
		if _, err := a.Get("last"); !errors.Is(err, replica.ErrNotFound) {
			t.Fatalf("the last write was not undone: %v", err)
		}
		must(t, a.Set(ctx, "later", []byte("v")))
		c.Heal("0", "1")
		time.Sleep(30 * time.Second)
		for i, m := range []*replica.Map{a, b} {
			for _, key := range []string{"first", "last", "later"} {
				if _, err := m.Get(key); err != nil {
					t.Errorf("replica %d, key %q: %v", i, key, err)
				}
			}
		}
	})
}
