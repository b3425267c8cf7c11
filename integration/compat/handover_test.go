package compat

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
)

// A map's only replica is replaced by one of the other kind, through a node that has
// none, and stops as soon as that is ready.
func handOver(t *testing.T, kinds string) {
	c := newCluster(t, 3, line)
	c.adjust = func(config *adapter.Config) { config.Retention = 64 << 10 }
	c.startAll(kinds)
	want, first := newModel(), c.openMap(0, "")
	check(t, first.WaitReady(c.step()))
	for i := range 500 {
		check(t, want.set(c.step(), first, fmt.Sprint("key", i), payload(fmt.Sprint(i), 1000)))
	}
	check(t, errors.Join(want.set(c.step(), first, "large", payload("large", large)), want.delete(c.step(), first, "key7")))
	time.Sleep(10 * time.Second)

	second := c.openMap(2, "")
	check(t, second.WaitReady(c.step()))
	c.nodes[0].crash()
	check(t, want.heldBy(second))
}

// A file goes from one kind to the next, as in an upgrade that is taken back and
// then made again. Each writes to it.
func sharedFile(t *testing.T, kinds string) {
	c, file, want := newCluster(t, 1, line), filepath.Join(t.TempDir(), "config.db"), newModel()
	for i := range len(kinds) {
		c.start(0, kinds[i])
		r := c.openMap(0, file)
		check(t, errors.Join(r.WaitReady(c.step()), want.heldBy(r)))
		check(t, errors.Join(
			want.set(c.step(), r, fmt.Sprint("kept", i), payload(kinds[:i], small)),
			want.set(c.step(), r, "replaced", payload(kinds[:i], small)),
			want.set(c.step(), r, fmt.Sprint("doomed", i), nil),
			want.delete(c.step(), r, fmt.Sprint("doomed", i-1)),
			want.heldBy(r), r.Close(),
		))
	}
}
