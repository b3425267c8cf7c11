package replica

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
	"golang.org/x/sync/errgroup"
)

// A pull brings one replica up to date with another, by finding the rows that
// differ and fetching them. A sketch finds a few at once. For many, it compares
// fingerprints of ever smaller ranges of keys, until a sketch or a list of hashes
// suits each. If it is cut short, the rows that it has stored count towards the next.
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
	perHash int             // the bytes of the last reply for each hash that it answered
	retries int             // of large rows
	changed int             // rows
	spared  bool
	ranges  bool              // it sends no sketch
	differ  int               // about how many hashes differ in all, or 0 if that is not known
	seen    []mapwire.History // the longest runs of our history

	// The first row that the peer could not send, and the first that could not be
	// joined here. Each belongs to one of run's goroutines.
	unsent, unjoined error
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
	_, _ = p.ask(ctx, &mapwire.Ask{
		Check: []mapwire.Summary{p.table.summary()}, Invite: true,
		Findings: mapwire.Findings{Differ: uint32(p.differ), RoundTrip: uint64(p.pace.rtt.Microseconds())},
	})
}

// takeFindings stands in for the check of a pull that another has just invited.
func (p *pull) takeFindings(s suspect) {
	p.peer, p.differ = s.summary, int(min(s.findings.Differ, maxBatch))
	p.pace.rtt, p.pace.seen = time.Duration(min(s.findings.RoundTrip, uint64(requestWait.Microseconds())))*time.Microsecond, true
	p.pace.bytes = min(max(s.budget, leastBatch), probedBatch)
}

// run follows a check. When it returns nil, this replica reflects every write
// that the peer had seen when it began. After an unreadError it has all the rest.
func (p *pull) run(ctx context.Context) error {
	for _, key := range slices.Backward(p.table.someDamaged()) {
		p.todo = append(p.todo, taskFor(key))
	}
	p.ranges = p.peer.State&mapwire.Sketches == 0 || len(p.todo) > 0
	if !p.equal {
		p.todo = append(p.todo, p.firstTask())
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
		ask.Groups, p.seen = f.ours.question(), f.ours.longestRuns()
	}
	f.asked = p.nextQueries(ask)
	f.request = p.send(ctx, ask)
	return f
}

// finishFetch returns the rows that a request has brought, even with an error.
func (p *pull) finishFetch(ctx context.Context, f fetch) ([]theirRow, error) {
	reply, err := p.await(f.request)
	if err == nil && p.history == nil {
		p.pace.probe(querySize(f.ask.Queries[0]), f.reply, f.took)
		if len(reply.Answers) > 0 {
			p.differ = int(min(reply.Answers[0].Differ, maxBatch))
		}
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
	p.fitRoom(f.ask.Queries, reply)
	rows, err := p.takeAnswers(ctx, f.asked, reply)
	if len(rows) > 0 {
		p.rowSize = replySize(reply) / len(rows)
	}
	return rows, err
}
