package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
	"golang.org/x/sync/errgroup"
)

const (
	// fetchBelow is the number of rows under which trading their hashes is
	// cheaper than another round trip of fingerprints.
	fetchBelow = 2 * fanout
	// maxHave bounds the hashes in one query, and maxQueries those in a request.
	maxHave    = 512
	maxQueries = 512
	// leastRoom is the least that a request may spend on queries, in bytes.
	leastRoom = 256
)

// A pull brings one replica up to date with another, by comparing fingerprints
// of ever smaller ranges of keys and fetching the rows that differ. If it is cut
// short, the rows that it has stored count towards the next.
type pull struct {
	table *table
	from  string
	call  func(context.Context, *wire.MapAsk) (*wire.MapReply, error)
	large *largeRow // outlives the pull
	pace  pace
	begun func(history) // if set, is given the peer's history before any row is stored

	peer    wire.MapSummary // as of the first reply
	equal   bool            // to this replica, then
	history history         // the peer's, from before any of its rows were read
	todo    []task          // a stack with the lowest keys on top, which keeps it short
	room    int             // bytes of queries for the next request, or 0 for the budget
	retries int             // of large rows
	changed int             // rows

	// The first row that the peer could not send, and the first that could not be
	// joined here. Each belongs to one of run's goroutines.
	unsent, unjoined error
}

// A task is a span that differs, or may.
type task struct {
	span
	fetch bool
	have  []item // what the query for it listed
}

func (p *pull) ask(ctx context.Context, ask *wire.MapAsk) (*wire.MapReply, error) {
	ask.Merges, ask.Skips, ask.Budget = p.table.merge != nil, true, uint32(p.pace.budget())
	ctx, cancel := context.WithTimeout(ctx, p.pace.wait(len(ask.Queries) > 0 && p.peer.Wall == 0))
	defer cancel()
	start := time.Now()
	reply, err := p.call(ctx, ask)
	if err != nil {
		return nil, err
	}
	p.pace.measure(replySize(reply), time.Since(start), reply.Spent)
	// One replica's history with another's rows would read as a mass delete.
	if p.peer.Writer != 0 && reply.Summary.Writer != p.peer.Writer {
		return nil, errRestarted
	}
	if reply.Summary.Writer == 0 {
		return nil, malformed("a reply from no writer")
	}
	p.table.align(p.from, reply.Summary, true)
	return reply, nil
}

// check compares the two replicas, and reports whether there is nothing to pull.
func (p *pull) check(ctx context.Context) (done bool, err error) {
	reply, err := p.ask(ctx, &wire.MapAsk{Check: []wire.MapSummary{p.table.summary()}})
	if err != nil {
		return false, err
	}
	p.table.collectBriefly(ctx)
	p.peer, p.equal = reply.Summary, reply.Summary.Sum == p.table.sum()
	return p.equal && p.table.countDamaged() == 0, nil
}

// invite has the peer pull in its turn, if the two still differ.
func (p *pull) invite(ctx context.Context) {
	_, _ = p.ask(ctx, &wire.MapAsk{Check: []wire.MapSummary{p.table.summary()}, Invite: true})
}

// run follows a check. When it returns nil, this replica reflects every write
// that the peer had seen when it began. After an unreadError it has all the rest.
func (p *pull) run(ctx context.Context) error {
	for _, key := range slices.Backward(p.table.someDamaged()) {
		p.todo = append(p.todo, taskFor(key))
	}
	if !p.equal {
		p.todo = append(p.todo, task{})
	}
	// One reply is stored while the next is fetched.
	storing, fetching := errgroup.WithContext(ctx)
	storing.SetLimit(1)
	var err error
	for err == nil && len(p.todo) > 0 {
		var rows []theirRow
		if rows, err = p.fetch(fetching); len(rows) > 0 {
			storing.Go(func() error { return p.store(fetching, rows) })
		}
	}
	if err := cmp.Or(storing.Wait(), err); err != nil {
		return err
	}
	if err := cmp.Or(p.unsent, p.unjoined); err != nil || p.equal {
		return err
	}
	return p.table.update(ctx, nil, func(b *batch) error {
		b.adopt(p.history)
		return nil
	})
}

func taskFor(key string) task { return task{span: span{key, after(key)}, fetch: true} }

// fetch makes one round trip, and returns the rows that it brought. The first also
// brings the history.
func (p *pull) fetch(ctx context.Context) ([]theirRow, error) {
	ask := new(wire.MapAsk)
	var ours history
	if p.history == nil {
		ours = p.table.copyHistory()
		ask.Groups = ours.question()
	}
	asked := p.nextQueries(ask)
	reply, err := p.ask(ctx, ask)
	if err == nil && p.history == nil {
		if p.history, err = ours.answered(reply); err == nil && p.begun != nil {
			p.begun(p.history)
		}
	}
	if err != nil {
		return nil, err
	}
	if len(reply.Answers) == 0 || len(reply.Answers) > len(asked) {
		return nil, malformed("the wrong number of answers")
	}
	p.fitRoom(ask.Queries, reply.Answers)
	return p.takeAnswers(ctx, asked, reply)
}

func querySize(q wire.MapQuery) int { return 16 + len(q.Low.Suffix) + len(q.High.Suffix) + len(q.Have) }

// fitRoom keeps requests to about what a reply answers, since the rest is sent again.
func (p *pull) fitRoom(queries []wire.MapQuery, answers []wire.MapAnswer) {
	last := answers[len(answers)-1]
	if len(answers) == len(queries) && last.Resume == "" {
		p.room = min(4*p.room, maxBatch)
		return
	}
	used := 0
	for _, q := range queries[:len(answers)] {
		used += querySize(q)
	}
	if last.Resume != "" {
		used -= len(queries[len(answers)-1].Have) * 3 / 4
	}
	p.room = max(2*used, leastRoom)
}

// nextQueries moves tasks from the stack into a request.
func (p *pull) nextQueries(ask *wire.MapAsk) (asked []task) {
	p.table.mu.RLock()
	defer p.table.mu.RUnlock()
	var out bounds
	room := min(cmp.Or(p.room, maxBatch), p.pace.budget())
	for mostHave := min(room/wire.MapSumSize, maxHave); len(p.todo) > 0 && room > 0 && len(asked) < maxQueries; {
		t := p.todo[len(p.todo)-1]
		p.todo = p.todo[:len(p.todo)-1]
		q := wire.MapQuery{Fetch: t.fetch}
		if t.fetch {
			t.have = nil
			for it := range p.table.index.items(t.span) {
				if len(t.have) == mostHave {
					p.todo = append(p.todo, task{span: span{it.key, t.high}, fetch: true})
					t.high = it.key
					break
				}
				if p.table.damaged[it.key] != nil {
					it.hash = sum{} // so that the peer sends its row
				}
				t.have, q.Have = append(t.have, it), append(q.Have, it.hash[:]...)
			}
		}
		q.Low, q.High = out.encode(t.low), out.encode(t.high)
		ask.Queries, asked = append(ask.Queries, q), append(asked, t)
		room -= querySize(q)
	}
	return asked
}

// A theirRow is the peer's row for a key. It is empty if the peer has none.
type theirRow struct {
	key string
	row row
}

// takeAnswers returns the rows that are whole, even with an error.
func (p *pull) takeAnswers(ctx context.Context, asked []task, reply *wire.MapReply) ([]theirRow, error) {
	var (
		next []task
		rows []theirRow
		in   bounds
		err  error
	)
	for i, a := range reply.Answers {
		if t := asked[i]; !t.fetch {
			next, err = p.takeParts(next, t.span, a.Parts, &in)
		} else if rows, err = p.takeRows(ctx, rows, t, a); a.Resume != "" {
			next = append(next, task{span: span{a.Resume, t.high}, fetch: true})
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

// takeParts adds a task for each part of a span that differs.
func (p *pull) takeParts(next []task, s span, parts []wire.MapPart, in *bounds) ([]task, error) {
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
	p.table.mu.RLock()
	defer p.table.mu.RUnlock()
	for i, part := range parts {
		count, fp := p.table.index.fingerprint(spans[i])
		if fp == part.Sum || part.Count == 0 && len(p.history) == 0 {
			continue
		}
		// If we hold few of the peer's rows, most have to come anyway.
		fetch := part.Count <= fetchBelow || uint64(count) <= part.Count/4 || len(parts) == 1
		if n := len(next); fetch && i > 0 && n > 0 && next[n-1].fetch && next[n-1].high == spans[i].low {
			next[n-1].high = spans[i].high
		} else {
			next = append(next, task{span: spans[i], fetch: fetch})
		}
	}
	return next, nil
}

// takeRows adds the rows of an answer, and an empty one for each key that we
// have and the peer has not.
func (p *pull) takeRows(ctx context.Context, rows []theirRow, t task, a wire.MapAnswer) ([]theirRow, error) {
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
		if covered.contains(it.key) && a.Held[i/8]&(1<<(i%8)) == 0 && !unread[it.key] && (len(sent) == 0 || sent[0].Key != it.key) {
			rows = append(rows, theirRow{key: it.key})
		}
	}
	return rows, nil
}
