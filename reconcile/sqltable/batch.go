package sqltable

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/reconcile"
)

// batchRows is the most rows that one transaction reads by key or writes.
const batchRows = 4096

// An entry is a record with its key.
type entry struct {
	key string
	record

	row int // its place among the rows of a merge, or the keys of a search
	change
}

func records(entries []entry) []record {
	all := make([]record, len(entries))
	for i, e := range entries {
		all[i] = e.record
	}
	return all
}

// A writer writes all of a batch or none of it. If it returns a reconcile.RowErrors, the
// batch is written again without those rows.
type writer func(batch []entry) error

// writeAll writes the entries in as few transactions as it can. It halves a batch until the
// rows that are refused or locked stand alone, and adds those to failed. It calls done
// after each commit.
func writeAll(ctx context.Context, entries []entry, failed reconcile.RowErrors, write writer, done func([]entry)) error {
	queue := slices.Collect(slices.Chunk(entries, batchRows))
	var locks backoff
	triedTwice := map[string]bool{}
	for len(queue) > 0 {
		batch := queue[0]
		queue = queue[1:]
		err := write(batch)
		if err == nil {
			done(batch)
			continue
		}
		var some reconcile.RowErrors
		if errors.As(err, &some) {
			maps.Copy(failed, some)
			if batch = slices.DeleteFunc(slices.Clone(batch), func(e entry) bool { return some[e.key] != nil }); len(batch) > 0 {
				queue = append(queue, batch)
			}
			continue
		}
		fault := classify(err)
		locked := fault == faultBusy || fault == faultLocked
		outOfTime := locked && !locks.wait(ctx)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case fault == faultOther:
			return err
		case outOfTime:
			for _, e := range batch {
				failed[e.key] = err
			}
		case len(batch) > 1 && fault != faultBusy:
			queue = append(queue, batch[:len(batch)/2], batch[len(batch)/2:])
		case locked:
			queue = append(queue, batch)
		case fault == faultDuplicate && !triedTwice[batch[0].key]:
			triedTwice[batch[0].key], queue = true, append(queue, batch)
		default:
			failed[batch[0].key] = err
		}
	}
	return nil
}
