package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// A theirRow is the peer's row for a key. It is empty if the peer has none.
type theirRow struct {
	key string
	row row
}

// takeAnswers returns the rows that are whole, even with an error.
func (p *pull) takeAnswers(ctx context.Context, asked []task, reply *mapwire.Reply) ([]theirRow, error) {
	var (
		next []task
		rows []theirRow
		in   bounds
		err  error
	)
	for i, a := range reply.Answers {
		switch t := asked[i]; {
		case t.symbols > 0 && len(a.Parts) == 0:
			if next, err = p.takeSketched(next, &t, a); err == nil {
				a.Held = make([]byte, (len(t.have)+7)/8)
				rows, err = p.takeRows(ctx, rows, t, a)
			}
		case !t.fetch:
			next, err = p.takeParts(next, t, a, &in)
		default:
			if rows, err = p.takeRows(ctx, rows, t, a); a.Resume != "" {
				// If all keys were asked for on the chance that they are few, they are not.
				rest := task{span: span{a.Resume, t.high}, fetch: t.span != span{}, all: t.all}
				rest.lack = max(t.lack-len(a.Rows), 1)
				next = append(next, rest)
			}
		}
		if err != nil {
			return rows, err
		}
	}
	next = append(next, asked[len(reply.Answers):]...)
	slices.Reverse(next)
	p.todo = append(p.todo, next...)
	return rows, nil
}

func (p *pull) store(ctx context.Context, rows []theirRow) error {
	source := evidence{history: p.history}
	for chunk := range slices.Chunk(rows, maxBatchRows) {
		keys := make([]string, len(chunk))
		for i, r := range chunk {
			keys[i] = r.key
		}
		var (
			changed  int
			unjoined error
		)
		err := p.table.update(ctx, keys, func(b *batch) error {
			b.edits, changed, unjoined = slices.Grow(b.edits, len(chunk)), 0, nil
			for _, r := range chunk {
				differs, err := b.join(r.key, r.row, source)
				if unjoined = cmp.Or(unjoined, err); differs {
					changed++
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		p.changed, p.unjoined = p.changed+changed, cmp.Or(p.unjoined, unjoined)
	}
	return nil
}

// takeParts adds a task for each part of a span that differs, or one for a longer sketch of it.
func (p *pull) takeParts(next []task, whole task, a mapwire.Answer, in *bounds) ([]task, error) {
	s, parts := whole.span, a.Parts
	if len(parts) == 0 {
		return nil, malformed("a range without parts")
	}
	spans := make([]span, len(parts))
	for i, part := range parts {
		low, err := in.decode(part.Low)
		if err != nil {
			return nil, err
		}
		if !s.contains(low) || i == 0 && low != s.low || i > 0 && low <= spans[i-1].low {
			return nil, malformed("parts that do not cover their range")
		}
		if spans[i] = (span{low, s.high}); i > 0 {
			spans[i-1].high = low
		}
	}
	differing := p.differing(spans, parts)
	if t, ok := p.longer(whole, a, len(differing)); ok {
		return append(next, t), nil
	}
	share := cmp.Or(int(min(a.Differ, 1<<29)), whole.differ)
	for _, t := range differing {
		if t.differ = (share + len(differing) - 1) / len(differing); !t.fetch && !p.ranges {
			if t.fetch = riblt.ListIsCheaper(max(riblt.Enough(t.differ), symbolsFor(t.differ)), t.count); !t.fetch {
				t.symbols, t.lack = symbolsFor(t.differ), 0
			}
		}
		next = append(next, t)
	}
	return next, nil
}

// differing returns a task for each part that differs.
func (p *pull) differing(spans []span, parts []mapwire.Part) (tasks []task) {
	p.table.mu.RLock()
	defer p.table.mu.RUnlock()
	for i, part := range parts {
		count, fp := p.table.index.fingerprint(spans[i])
		if fp == part.Sum || part.Count == 0 && len(p.history) == 0 {
			continue
		}
		// If we hold few of the peer's rows, most have to come anyway.
		t := task{span: spans[i], count: count, fetch: part.Count <= fetchBelow || uint64(count) <= part.Count/4 || len(parts) == 1}
		if t.fetch {
			t.lack = max(int(min(part.Count, maxBatch))-count, 0)
		}
		tasks = append(tasks, t)
	}
	return tasks
}

// takeRows adds the rows of an answer, and an empty one for each key that we
// have and the peer has not.
func (p *pull) takeRows(ctx context.Context, rows []theirRow, t task, a mapwire.Answer) ([]theirRow, error) {
	covered := t.span
	if a.Resume != "" {
		if a.Resume <= t.low || !t.contains(a.Resume) {
			return rows, malformed("an answer that resumes outside its range")
		}
		covered.high = a.Resume
	}
	if len(a.Held) != (len(t.have)+7)/8 {
		return rows, malformed("an answer about other hashes")
	}
	rows = slices.Grow(rows, len(a.Rows))
	for i, r := range a.Rows {
		if r.Key == "" || !covered.contains(r.Key) || i > 0 && r.Key <= a.Rows[i-1].Key {
			return rows, malformed("rows out of order")
		}
		switch decoded, err := p.wholeRow(ctx, r); {
		case err == nil:
			rows = append(rows, theirRow{r.Key, decoded})
		case !errors.Is(err, errRowChanged):
			return rows, err
		case p.retries < maxRetries:
			p.retries, p.todo = p.retries+1, append(p.todo, taskFor(r.Key))
		default:
			p.unsent = cmp.Or[error](p.unsent, unreadError{fmt.Errorf("key %q: %w", r.Key, err)})
		}
	}
	unread := make(map[string]bool, len(a.Unread))
	for _, r := range a.Unread {
		if unread[r.Key] = true; p.unsent == nil {
			p.unsent = unreadError{fmt.Errorf("it cannot read key %q", r.Key)}
		}
	}
	sent := a.Rows
	for i, it := range t.have {
		for len(sent) > 0 && sent[0].Key < it.key {
			sent = sent[1:]
		}
		switch {
		case !covered.contains(it.key), a.Held[i/8]&(1<<(i%8)) != 0, unread[it.key], len(sent) > 0 && sent[0].Key == it.key:
		case !a.Omitted:
			rows = append(rows, theirRow{key: it.key})
		case t.all:
			return rows, malformed("an answer that omits what was asked for")
		case p.mayBeDropped(it.key):
			p.todo = append(p.todo, taskFor(it.key))
		}
	}
	return rows, nil
}
