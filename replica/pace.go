package replica

import (
	"cmp"
	"context"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// Replies start at firstBatch bytes.
	firstBatch = 4 << 10
	leastBatch = 1 << 10
	// They go straight to probedBatch if a first sketch has met no delay.
	probedBatch = 32 << 10
	// Replies are compressed while they are smaller than deflateBelow.
	deflateBelow = 128 << 10
	// A pull should keep shareTrips round trips' worth of data on its way, within
	// these bounds.
	shareTrips = 3
	leastShare = 400 * time.Millisecond
	mostShare  = 3 * time.Second
	// requestWait ends a request to a replica that is alive but does not answer.
	requestWait = 30 * time.Second
)

// A pace sizes a pull's replies to its path. The application's own requests queue
// behind them, so they must not take long. But if the path falls idle between two,
// QUIC starts again with a burst that a thin link drops.
type pace struct {
	bytes int
	rtt   time.Duration // the least so far
	seen  bool
	// timeouts counts the pulls from this peer that have just ended in one.
	timeouts int
}

func (p *pace) budget() int { return cmp.Or(p.bytes, firstBatch) }

func (p *pace) share() time.Duration { return min(max(shareTrips*p.rtt, leastShare), mostShare) }

// wait returns how long a reply may take. The first release sends a row whole
// whatever the budget, so from it one may be oversize.
func (p *pace) wait(oversize bool) time.Duration {
	wait := requestWait
	if oversize {
		wait += p.share() * maxInlineRow / time.Duration(p.budget())
	}
	return wait << min(p.timeouts, 4)
}

// measure takes a reply, and the time until it came. The budget does not count on
// the next one compressing as well.
func (p *pace) measure(reply *mapwire.Reply, took time.Duration) {
	took -= time.Duration(min(reply.Spent, uint64(took.Microseconds()))) * time.Microsecond
	if !p.seen {
		p.rtt, p.seen = took, true
		return
	}
	p.rtt = min(p.rtt, took)
	sending := max(took-p.rtt, took/4, time.Microsecond)
	size := cmp.Or(len(reply.Deflated), replySize(reply))
	// A small reply says little of the path, unless it was slow.
	switch fits := int(min(int64(size)*int64(p.share())/int64(sending), 64*maxBatch)); {
	case fits > 8*p.budget():
		p.bytes = min(8*p.budget(), fits/4, maxBatch)
	case fits > p.budget() && replySize(reply) >= p.budget()/2:
		p.bytes = min(p.budget()+(fits-p.budget())/4, maxBatch)
	case sending > 2*p.share():
		p.bytes = max(fits, p.budget()/8, leastBatch)
	case sending > p.share():
		p.bytes = max((fits+p.budget())/2, leastBatch)
	}
}

// probe takes the size of a pull's first query, after measure has taken the reply. It
// raises the budget to what the path seems to carry, so that a few rows take one reply.
func (p *pace) probe(size int, reply *mapwire.Reply, took time.Duration) {
	took -= time.Duration(min(reply.Spent, uint64(took.Microseconds()))) * time.Microsecond
	if size >= leastBatch {
		fits := int64(size) * int64(p.share()) / int64(max(took-p.rtt, time.Microsecond))
		p.bytes = max(p.budget(), int(min(fits, probedBatch)))
	}
}

// A request is under way until done is closed.
type request struct {
	ask   *mapwire.Ask
	done  chan struct{}
	reply *mapwire.Reply
	took  time.Duration
	err   error
}

// window returns how many requests a pull keeps under way.
func (p *pull) window() int {
	if p.overlap {
		return 2
	}
	return 1
}

func (p *pull) send(ctx context.Context, ask *mapwire.Ask) *request {
	ask.Merges, ask.Skips, ask.Budget = p.table.merge != nil, true, uint32(p.pace.budget())
	ask.Deflate = ask.Budget < deflateBelow
	ctx, cancel := context.WithTimeout(ctx, p.pace.wait(len(ask.Queries) > 0 && p.peer.Wall == 0))
	r := &request{ask: ask, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		defer cancel()
		start := time.Now()
		r.reply, r.err = p.call(ctx, ask)
		if r.took = time.Since(start); r.err == nil {
			p.table.align(p.from, r.reply.Summary, true)
		}
	}()
	return r
}

func (p *pull) await(r *request) (*mapwire.Reply, error) {
	<-r.done
	switch {
	case r.err != nil:
		return nil, r.err
	case r.reply.Summary.Writer == 0:
		return nil, malformed("a reply from no writer")
	case p.peer.Writer != 0 && r.reply.Summary.Writer != p.peer.Writer:
		// One replica's history with another's rows would read as a mass delete.
		return nil, errRestarted
	}
	if p.pace.measure(r.reply, r.took); p.moved != nil {
		p.moved()
	}
	return r.reply, nil
}

func (p *pull) ask(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
	return p.await(p.send(ctx, ask))
}
