package compat

import (
	"context"
	"fmt"
	"maps"
	"sync"

	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
)

// A model is what every replica of the map should come to hold.
type model struct {
	mu     sync.Mutex
	values map[string]string
}

func newModel() *model { return &model{values: make(map[string]string)} }

func (m *model) set(ctx context.Context, r adapter.Map, key string, value []byte) error {
	m.mu.Lock()
	m.values[key] = string(value)
	m.mu.Unlock()
	return r.Set(ctx, key, value)
}

func (m *model) delete(ctx context.Context, r adapter.Map, key string) error {
	m.mu.Lock()
	delete(m.values, key)
	m.mu.Unlock()
	return r.Delete(ctx, key)
}

// heldBy returns an error unless the replicas hold exactly the model.
func (m *model) heldBy(replicas ...adapter.Map) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, r := range replicas {
		got, err := r.Contents()
		if err != nil {
			return err
		}
		if !maps.Equal(got, m.values) {
			return fmt.Errorf("replica %d of %d differs from what was written: it has %d keys, of %d", i+1, len(replicas), len(got), len(m.values))
		}
	}
	return nil
}

// openMap opens a node's replica, in a file or else in memory.
func (c *cluster) openMap(v int, path string) adapter.Map {
	c.t.Helper()
	r, err := c.nodes[v].OpenMap("config", path)
	check(c.t, err)
	c.t.Cleanup(func() { r.Close() })
	return r
}

// converge waits until the replicas hold the model.
func (c *cluster) converge(want *model, replicas ...adapter.Map) {
	c.t.Helper()
	c.eventually(func() error { return want.heldBy(replicas...) })
}

// openMaps opens a replica in memory on every node.
func (c *cluster) openMaps() (all []adapter.Map) {
	c.t.Helper()
	for v := range c.nodes {
		all = append(all, c.openMap(v, ""))
	}
	return all
}
