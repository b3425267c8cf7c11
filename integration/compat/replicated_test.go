package compat

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica"
)

// A newMap is what today's replica has beyond the adapter's.
type newMap interface {
	WaitReplicated(ctx context.Context, ids ...string) error
	WriteBatch(ctx context.Context, entries []replica.Entry) error
}

// Today's replica writes batches, and every kind gets and confirms them. The map is large
// enough that today's replicas would compare it by sketches.
func batchesAreConfirmed(t *testing.T, kinds string) {
	c := newCluster(t, len(kinds), line).startAll(kinds)
	want, all := newModel(), c.openMaps()
	writer, ok := all[strings.IndexByte(kinds, today)].(newMap)
	if !ok {
		t.Fatal("today's replica lacks a method")
	}
	var ids []string
	for v, r := range all {
		check(t, r.WaitReady(c.step()))
		ids = append(ids, id(v))
	}
	write := func(round, step int) {
		var entries []replica.Entry
		for k := 0; k < 1000; k += step {
			e := replica.Entry{Key: fmt.Sprint("key", k), Deleted: k%7 == round}
			if delete(want.values, e.Key); !e.Deleted {
				e.Value = payload(fmt.Sprint(round, k), small)
				want.values[e.Key] = string(e.Value)
			}
			entries = append(entries, e)
		}
		check(t, writer.WriteBatch(c.step(), entries))
	}
	for round, step := range []int{1, 50, 1000} {
		write(round, step)
		began := time.Now()
		check(t, writer.WaitReplicated(c.step(), ids...))
		check(t, want.heldBy(all...))
		if took := time.Since(began); took > time.Second {
			t.Errorf("round %d took %v", round, took)
		}
	}

	last := len(kinds) - 1
	c.setCut(last-1, last, true)
	write(3, 10)
	check(t, want.set(c.step(), all[last], "apart", nil))
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	err := writer.WaitReplicated(ctx, ids...)
	if rest, ok := errors.AsType[*earshot.IncompleteError](err); !ok || !slices.Equal(rest.Missing, ids[last:]) {
		t.Errorf("with %s cut off: %v", ids[last], err)
	}
	c.setCut(last-1, last, false)
	check(t, writer.WaitReplicated(c.step(), ids...))
	c.converge(want, all...)
}
