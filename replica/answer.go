package replica

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// fanout is how many parts a range is cut into. With 32, a million rows are
	// narrowed to a few dozen in three round trips.
	fanout = 32
	// maxBatch bounds the rows in one reply, and the queries in one request.
	maxBatch = 1 << 20
	// maxBatchRows bounds them by number too, for the sake of the store.
	maxBatchRows = 8192
	// maxInlineRow is the largest row that is sent whole. Only several large
	// versions of one key make a larger one.
	maxInlineRow = MaxValue + 1<<10
	// releasedBatch bounds a reply to the first release, which asks for more than a
	// thin link carries before it gives up.
	releasedBatch = 128 << 10
)

// answer replies to another replica. It keeps nothing between requests, and needs
// no write to the store.
func (t *table) answer(ctx context.Context, from string, ask *mapwire.Ask) (*mapwire.Reply, error) {
	if ask.Merges != (t.merge != nil) {
		return nil, errMergeRule
	}
	began := time.Now()
	for _, theirs := range ask.Check {
		t.align(from, theirs, true)
		t.collectBriefly(ctx)
	}
	a := answering{table: t, reply: new(mapwire.Reply), skips: ask.Skips, budget: int(min(max(ask.Budget, 1), maxBatch))}
	// The first release would take a row that is left out for deleted. So to it, a
	// damaged replica is another one, which has seen nothing and is not ready. A pull
	// that meets both starts again.
	disguised := !ask.Skips && t.countDamaged() > 0
	if !ask.Skips {
		a.skips, a.budget = disguised, min(a.budget, releasedBatch)
	}
	// The history is read before any row, so that a version which is in it and
	// is missing from a row was indeed superseded.
	if len(ask.Groups) > 0 {
		var h history
		if !disguised {
			h = t.copyHistory()
		}
		answerGroups(h, ask.Groups, a.reply)
	}
	var err error
	if a.theirs, err = decodeSeen(ask.Seen); err != nil {
		return nil, err
	}
	if ask.Piece != "" {
		err = a.piece(ctx, ask.Piece, ask.Offset)
	} else {
		err = a.queries(ctx, ask.Queries)
	}
	a.reply.Summary, a.reply.Spent = t.summary(), uint64(time.Since(began).Microseconds())
	if disguised {
		a.reply.Summary.Writer ^= 1
	}
	return a.reply, err
}

// An answering is a reply that is being made. It is planned from the index, and
// then its rows are read, with no lock held.
type answering struct {
	*table
	reply  *mapwire.Reply
	skips  bool // a row that cannot be read may be left out
	budget int
	theirs history // part of the asker's

	room int        // bytes
	keys []string   // to read
	ends []int      // for each answer, where its keys end
	more [][]string // and those that it only names
}

func answerGroups(h history, theirs []uint64, reply *mapwire.Reply) {
	ours := h.groups(len(theirs))
	for i := range ours {
		if ours[i] != theirs[i] {
			reply.Groups = append(reply.Groups, uint64(i))
		}
	}
	for writer, rs := range h {
		if i := writer % uint64(len(ours)); ours[i] != theirs[i] {
			reply.Histories = append(reply.Histories, mapwire.History{Writer: writer, Runs: rs})
		}
	}
}

func (a *answering) piece(ctx context.Context, key string, offset uint64) error {
	rows, err := a.readSome(ctx, a.reads.serving, []string{key})
	if err != nil {
		return err
	}
	if s := rows[0]; s.err != nil && !a.skips {
		return s.err
	} else if len(s.row) > 0 {
		data := unseal(s.record)
		data = data[min(offset, uint64(len(data))):]
		a.reply.Piece, a.reply.PieceOf = data[:min(len(data), a.budget)], s.item.hash[:]
	}
	return nil
}

// queries answers as many queries as there is room and time for, and at least one.
func (a *answering) queries(ctx context.Context, queries []mapwire.Query) error {
	if err := a.plan(ctx, queries); err != nil {
		return err
	}
	if len(a.keys) > 0 {
		rows, err := a.readSome(ctx, a.reads.serving, a.keys)
		if err != nil {
			return err
		}
		if err := a.fill(queries, rows); err != nil {
			return err
		}
	}
	for i := range a.reply.Answers {
		var out bounds
		for _, key := range a.more[i] {
			a.reply.Answers[i].More = append(a.reply.Answers[i].More, out.encode(key))
		}
	}
	return nil
}

// fill adds the rows that have been read, and ends the reply where they do.
func (a *answering) fill(queries []mapwire.Query, rows []stored) error {
	next, size := 0, 0
	for i, end := range a.ends {
		answer, start := &a.reply.Answers[i], next
		answer.Rows = make([]mapwire.Row, 0, end-start)
		// Rows may have grown since the plan.
		for ; next < min(end, len(rows)) && size <= 2*a.budget; next++ {
			if err := a.add(answer, a.keys[next], rows[next]); err != nil {
				return err
			}
			size += len(rows[next].record)
		}
		switch {
		case next == end:
			continue
		case len(queries[i].Sketch) > 0:
			a.more[i] = slices.Concat(a.keys[next:end], a.more[i])
			i++
		case next > start:
			answer.Resume = a.keys[next]
			i++
		}
		a.reply.Answers = a.reply.Answers[:i]
		break
	}
	return nil
}

func (a *answering) add(answer *mapwire.Answer, key string, s stored) error {
	switch {
	case s.err != nil && (!a.skips || errors.Is(s.err, errClosed)):
		return s.err
	case s.err != nil:
		answer.Unread = append(answer.Unread, mapwire.Row{Key: key})
	case len(s.row) > 0:
		r := mapwire.Row{Key: key, Data: unseal(s.record)}
		if len(r.Data) > min(a.budget+a.budget/2, maxInlineRow) {
			r.Data, r.Size = nil, uint64(len(r.Data))
		}
		answer.Rows = append(answer.Rows, r)
	}
	return nil
}

func (a *answering) full() bool { return a.room <= 0 || len(a.keys) == maxBatchRows }

// include plans to send a row, if there is room. One that is larger than the budget has a
// reply of its own.
func (a *answering) include(it item) bool {
	if a.full() || len(a.keys) > 0 && int(it.size) > a.budget {
		return false
	}
	a.keys = append(a.keys, it.key)
	a.room -= 8 + len(it.key) + int(it.size)
	return true
}

// plan makes the answers but for their rows. Writers get a turn after each.
func (a *answering) plan(ctx context.Context, queries []mapwire.Query) error {
	var in, out bounds
	a.room = a.budget
	for _, q := range queries {
		low, err := in.decode(q.Low)
		if err != nil {
			return err
		}
		high, err := in.decode(q.High)
		if err != nil {
			return err
		}
		var (
			answer mapwire.Answer
			more   []string
		)
		before := len(a.keys)
		closed := a.view(func() {
			switch s := (span{low, high}); {
			case len(q.Sketch) > 0:
				answer, more, err = a.decode(s, q, &out)
			case q.Fetch:
				answer, err = a.fetch(s, q)
			default:
				answer.Parts = a.parts(s, &out)
			}
		})
		if err := cmp.Or(closed, err, ctx.Err()); err != nil {
			return err
		}
		if answer.Resume != "" && len(a.keys) == before {
			break // it would get nowhere
		}
		a.reply.Answers, a.ends, a.more = append(a.reply.Answers, answer), append(a.ends, len(a.keys)), append(a.more, more)
		if a.room -= 8 + len(answer.Held); a.full() || answer.Resume != "" || len(more) > 0 {
			break
		}
	}
	return nil
}

func (a *answering) parts(s span, out *bounds) []mapwire.Part {
	var parts []mapwire.Part
	for _, part := range a.index.divide(s, fanout) {
		count, fp := a.index.fingerprint(part)
		low := out.encode(part.low)
		parts = append(parts, mapwire.Part{Low: low, Count: uint64(count), Sum: fp})
		a.room -= 24 + len(low.Suffix)
	}
	return parts
}

// fetch plans to send a span's rows, but for those whose hashes the asker has sent.
func (a *answering) fetch(s span, q mapwire.Query) (mapwire.Answer, error) {
	have := q.Have
	if len(have)%mapwire.SumSize != 0 {
		return mapwire.Answer{}, malformed("part of a hash")
	}
	places := make(map[sum]int, len(have)/mapwire.SumSize)
	for i := range len(have) / mapwire.SumSize {
		places[sum(have[i*mapwire.SumSize:])] = i
	}
	answer := mapwire.Answer{Held: make([]byte, (len(have)/mapwire.SumSize+7)/8)}
	for it := range a.index.items(s) {
		if i, ok := places[it.hash]; ok {
			answer.Held[i/8] |= 1 << (i % 8)
			continue
		}
		if !a.omit(it, q, &answer) && !a.include(it) {
			answer.Resume = it.key
			break
		}
	}
	return answer, nil
}
