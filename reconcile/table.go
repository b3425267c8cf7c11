package reconcile

import (
	"context"
	"fmt"
	"maps"
	"slices"
)

// A Row is one record of a [Table]. A delete is a row too, with a newer version.
type Row struct {
	Key string
	// Version is opaque, and changes whenever the row does. Two copies hold the same row
	// if, and only if, its Version has the same bytes in both. Value is never compared,
	// and arrives as it was: nil stays nil, and empty stays empty.
	Version, Value []byte
}

// A Table belongs to the application, which goes on writing to it.
//
// Its methods are called from several goroutines at once, and should return when their
// context ends.
//
// A Table may also have a method
//
//	Schema() string
//
// that describes the layout of its rows, one item to a line, in any order. Copies whose
// lines differ exchange no rows, and name those lines in an error. It is called once, by Start.
type Table interface {
	// Scan calls visit once for each row, in any order, and stops with visit's error if it
	// returns one. It need not read a snapshot. Visit does not keep version. It sleeps
	// to pace the scan, so Scan should hold no lock that writers need while it calls it.
	Scan(ctx context.Context, visit func(key string, version []byte) error) error
	// Get returns the rows with these keys, in any order, and leaves out keys that it lacks.
	// The caller does not change them, and the table must not do so afterwards.
	Get(ctx context.Context, keys []string) ([]Row, error)
	// Merge is given rows of another copy, each key at most once, and may keep them. The
	// application decides what wins, by a rule that gives every copy the same result in
	// whatever order rows arrive, and however often.
	Merge(ctx context.Context, rows []Row) error
}

// RowErrors is an error that Get or Merge may return, to say that only these keys failed,
// and why. Get returns the other rows with it, and Merge has merged them.
//
// After any other error the call is repeated with fewer rows, to find those at fault.
//
// A transfer gives up when over a thousand rows fail with no success between them.
type RowErrors map[string]error //nolint:errname // it holds several

// Error names the least key, and counts the others.
func (e RowErrors) Error() string {
	if len(e) == 0 {
		return "no row failed"
	}
	key := slices.Min(slices.Collect(maps.Keys(e)))
	if len(e) == 1 {
		return fmt.Sprintf("row %q: %v", key, e[key])
	}
	return fmt.Sprintf("row %q: %v (and %d more rows)", key, e[key], len(e)-1)
}

// Unwrap returns the causes, by key.
func (e RowErrors) Unwrap() []error {
	var causes []error
	for _, key := range slices.Sorted(maps.Keys(e)) {
		if e[key] != nil {
			causes = append(causes, e[key])
		}
	}
	return causes
}
