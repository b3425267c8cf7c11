package replica

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/chans"
)

// maxMend bounds the damaged rows that one pull asks for, or one pass reads again.
const maxMend = 512

// A damage is a row that cannot be read. The row stays in the index, so that no
// replica takes it for deleted, and is replaced only by one that is known to be as
// new. The store may yet return it, and it may be the only copy.
type damage struct {
	err   error
	dots  []dot   // of its versions, or nil if not known
	seen  history // without dots, the history that the row was part of
	stamp uint64  // none of its versions is later
}

func damagedRow(key string, cause error) error {
	return fmt.Errorf("%w: key %q: %w", ErrDamaged, key, cause)
}

// An unreadError is a row that had to be left as it is, because it cannot be read.
type unreadError struct{ error }

func (e unreadError) Unwrap() error { return e.error }

// noteDamage records how a read of a row ended.
func (t *table) noteDamage(it item, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.index.get(it.key) != it:
	case err == nil:
		delete(t.damaged, it.key)
	case t.damaged[it.key] == nil:
		t.damaged[it.key] = t.newDamage(it, err)
		chans.Signal(t.trouble)
	}
}

// newDamage is for a caller that holds mu.
func (t *table) newDamage(it item, err error) *damage {
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	return &damage{err: err, dots: t.dots(it), stamp: t.clock.last}
}

// damageOf describes a row that could not be read.
func (t *table) damageOf(s stored) *damage {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if d := t.damaged[s.item.key]; d != nil {
		return d
	}
	return t.newDamage(s.item, s.err)
}

func (t *table) countDamaged() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.damaged)
}

// damageError returns nil if every row can be read, as far as is known.
func (t *table) damageError() error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	first := ""
	for key := range t.damaged {
		if first == "" || key < first {
			first = key
		}
	}
	switch len(t.damaged) {
	case 0:
		return nil
	case 1:
		return t.damaged[first].err
	}
	return fmt.Errorf("%w, and %d more keys", t.damaged[first].err, len(t.damaged)-1)
}

// someDamaged returns up to maxMend damaged keys in order, and others next time.
func (t *table) someDamaged() []string {
	t.mu.RLock()
	defer t.mu.RUnlock()
	var keys []string
	for key := range maps.Keys(t.damaged) {
		if keys = append(keys, key); len(keys) == maxMend {
			break
		}
	}
	slices.Sort(keys)
	return keys
}

// reread tries damaged rows again for as long as that helps, since a store may recover.
func (t *table) reread(ctx context.Context) {
	for before := t.countDamaged(); before > 0; {
		_, _ = t.preload(ctx, t.someDamaged()) // each read notes how it went
		after := t.countDamaged()
		if after >= before {
			return
		}
		before = after
	}
}

// standIn returns the versions of theirs that the damaged row is known to hold
// too. It reports whether the row can have held nothing else that should be kept.
func (d *damage) standIn(it item, theirs row, source evidence, merges bool) (ours row, ok bool) {
	if len(theirs) > 0 && theirs.hash(it.key) == it.hash || d.dots == nil && source.history != nil && source.history.covers(d.seen) {
		return theirs, true
	}
	for _, v := range theirs {
		if slices.Contains(d.dots, v.Dot) {
			ours = append(ours, v)
		}
		ok = ok || v.Stamp > d.stamp && (v.Deleted || !merges)
	}
	needed := func(x dot) bool { return !theirs.holds(x) && !source.superseded(x) }
	return ours, ok || d.dots != nil && !slices.ContainsFunc(d.dots, needed)
}
