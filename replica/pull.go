package replica

import (
	"cmp"
	"context"
	"slices"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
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
	// leastRow is about the least that a row takes in a reply.
	leastRow = 32
)

// A pull brings one replica up to date with another, by comparing fingerprints
// of ever smaller ranges of keys and fetching the rows that differ. If it is cut
// short, the rows that it has stored count towards the next.
type pull struct {
	table *table
	from  string
	call  func(context.Context, *mapwire.Ask) (*mapwire.Reply, error)
	large *largeRow // outlives the pull
	pace  pace
	// overlap keeps two requests under way, and stores a reply while more are fetched.
	overlap bool
	begun   func(history) // if set, is given the peer's history before any row is stored
	// spare, if set, is given that history too, and can end the pull there.
	spare  func(history) bool
	errand string // for the check to ask of the peer
	moved  func() // if set, is called for each reply

	peer    mapwire.Summary // as of the first reply
	equal   bool            // to this replica, then
	history history         // the peer's, from before any of its rows were read
	todo    []task          // a stack with the lowest keys on top, which keeps it short
	room    int             // bytes of queries for the next request, or 0 for the budget
	rowSize int             // the mean of the last reply that had rows
	retries int             // of large rows
	changed int             // rows
	spared  bool

	// The first row that the peer could not send, and the first that could not be
	// joined here. Each belongs to one of run's goroutines.
	unsent, unjoined error
}

// A task is a span that differs, or may.
type task struct {
	span
	fetch bool
	lack  int    // how many rows it will bring, at least
	have  []item // what the query for it listed
}

// check compares the two replicas, and reports whether there is nothing to pull.
func (p *pull) check(ctx context.Context) (done bool, err error) {
	reply, err := p.ask(ctx, &mapwire.Ask{Check: []mapwire.Summary{p.table.summary()}, Errand: p.errand})
	if err != nil {
		return false, err
	}
	p.table.collectBriefly(ctx)
	p.peer, p.equal = reply.Summary, reply.Summary.Sum == p.table.sum()
	return p.equal && p.table.countDamaged() == 0, nil
}

// invite has the peer pull in its turn, if the two still differ.
func (p *pull) invite(ctx context.Context) {
	_, _ = p.ask(ctx, &mapwire.Ask{Check: []mapwire.Summary{p.table.summary()}, Invite: true})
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
	if err := p.fetchAll(ctx); err != nil {
		return err
	}
	if err := cmp.Or(p.unsent, p.unjoined); err != nil || p.equal || p.spared {
		return err
	}
	return p.table.update(ctx, nil, func(b *batch) error {
		b.adopt(p.history)
		return nil
	})
}

func taskFor(key string) task { return task{span: span{key, after(key)}, fetch: true} }

// fetchAll works off the tasks.
func (p *pull) fetchAll(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	storing, ctx := errgroup.WithContext(ctx)
	storing.SetLimit(1)
	var (
		open []fetch
		err  error
	)
	for err == nil && len(p.todo)+len(open) > 0 {
		// The history has to be read before any row, so the first request goes alone.
		for len(p.todo) > 0 && (len(open) == 0 || len(open) < p.window() && p.history != nil) {
			open = append(open, p.startFetch(ctx))
		}
		var rows []theirRow
		rows, err = p.finishFetch(ctx, open[0])
		if open = open[1:]; len(rows) > 0 && p.overlap {
			storing.Go(func() error { return p.store(ctx, rows) })
		} else {
			err = cmp.Or(p.store(ctx, rows), err)
		}
	}
	return cmp.Or(storing.Wait(), err)
}

// A fetch is a request with queries that is under way.
type fetch struct {
	*request
	asked []task
	ours  history // if it asks for the peer's
}

func (p *pull) startFetch(ctx context.Context) (f fetch) {
	ask := new(mapwire.Ask)
	if p.history == nil {
		f.ours = p.table.copyHistory()
		ask.Groups = f.ours.question()
	}
	f.asked = p.nextQueries(ask)
	f.request = p.send(ctx, ask)
	return f
}

// finishFetch returns the rows that a request has brought, even with an error.
func (p *pull) finishFetch(ctx context.Context, f fetch) ([]theirRow, error) {
	reply, err := p.await(f.request)
	if err == nil && p.history == nil {
		if p.history, err = f.ours.answered(reply); err == nil && p.begun != nil {
			p.begun(p.history)
		}
		if p.spared = err == nil && p.spare != nil && p.spare(p.history); p.spared {
			p.todo = nil
			return nil, nil
		}
	}
	if err != nil {
		return nil, err
	}
	if len(reply.Answers) == 0 || len(reply.Answers) > len(f.asked) {
		return nil, malformed("the wrong number of answers")
	}
	p.fitRoom(f.ask.Queries, reply.Answers)
	rows, err := p.takeAnswers(ctx, f.asked, reply)
	if len(rows) > 0 {
		p.rowSize = replySize(reply) / len(rows)
	}
	return rows, err
}

func querySize(q mapwire.Query) int { return 16 + len(q.Low.Suffix) + len(q.High.Suffix) + len(q.Have) }

// fitRoom keeps requests to about what a reply answers, since the rest is sent again.
func (p *pull) fitRoom(queries []mapwire.Query, answers []mapwire.Answer) {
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
func (p *pull) nextQueries(ask *mapwire.Ask) (asked []task) {
	p.table.mu.RLock()
	defer p.table.mu.RUnlock()
	var out bounds
	room := min(cmp.Or(p.room, maxBatch), p.pace.budget())
	// Tasks that the reply is sure not to reach are left for the next request.
	replyRoom := p.pace.budget()
	for mostHave := min(room/mapwire.SumSize, maxHave); len(p.todo) > 0 && min(room, replyRoom) > 0 && len(asked) < maxQueries; {
		t := p.todo[len(p.todo)-1]
		p.todo = p.todo[:len(p.todo)-1]
		q := mapwire.Query{Fetch: t.fetch}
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
		room, replyRoom = room-querySize(q), replyRoom-t.lack*max(p.rowSize, leastRow)
	}
	return asked
}
