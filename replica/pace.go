package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// Replies start at firstBatch bytes.
	firstBatch = 4 << 10
	leastBatch = 1 << 10
	// A reply should fill the path for two round trips, within these bounds.
	leastShare = 250 * time.Millisecond
	mostShare  = time.Second
	// requestWait ends a request to a replica that is alive but does not answer.
	requestWait = 30 * time.Second
)

// A pace sizes a pull's replies to its path. The application's own requests queue
// behind a reply, so one must not take long. But the path is idle for a round trip
// between two, so one must not be much shorter than that either.
type pace struct {
	bytes int
	rtt   time.Duration // the least so far
	seen  bool
	// timeouts counts the pulls from this peer that have just ended in one.
	timeouts int
}

func (p *pace) budget() int { return cmp.Or(p.bytes, firstBatch) }

func (p *pace) share() time.Duration { return min(max(2*p.rtt, leastShare), mostShare) }

// wait returns how long a reply may take. The first release sends a row whole
// whatever the budget, so from it one may be oversize.
func (p *pace) wait(oversize bool) time.Duration {
	wait := requestWait
	if oversize {
		wait += p.share() * maxInlineRow / time.Duration(p.budget())
	}
	return wait << min(p.timeouts, 4)
}

// measure takes a reply, the time until it came, and the microseconds of that
// which the peer spent on it.
func (p *pace) measure(size int, took time.Duration, spent uint64) {
	took -= time.Duration(min(spent, uint64(took.Microseconds()))) * time.Microsecond
	if !p.seen {
		p.rtt, p.seen = took, true
		return
	}
	p.rtt = min(p.rtt, took)
	sending := max(took-p.rtt, took/8, time.Microsecond)
	// A small reply says little of the path, unless it was slow.
	switch fits := int(min(int64(size)*int64(p.share())/int64(sending), maxBatch)); {
	case fits > p.budget():
		p.bytes = min(fits, 8*p.budget())
	case sending > p.share():
		p.bytes = max(fits, p.budget()/8, leastBatch)
	}
}

const (
	// maxRow bounds a row that comes in pieces: a thousand values of the largest
	// size, none of which had seen another.
	maxRow = 1 << 30
	// maxRetries bounds the times that one pull starts such a row again.
	maxRetries = 16
)

var errRowChanged = errors.New("a large value changed while it was being read")

// A largeRow is the pieces that have come of a row that is too large for one reply.
// It is kept if a pull is cut short, and the next goes on from there.
type largeRow struct {
	key      string
	size     uint64
	of, data []byte
}

// wholeRow returns a row, asking for it in pieces if it was too large.
func (p *pull) wholeRow(ctx context.Context, r wire.MapRow) (row, error) {
	if r.Size == 0 {
		return decodeRow(r.Data)
	}
	if r.Size > maxRow {
		return nil, malformed("a row over the limit")
	}
	l := p.large
	if l.key != r.Key || l.size != r.Size {
		*l = largeRow{key: r.Key, size: r.Size}
	}
	for uint64(len(l.data)) < r.Size {
		reply, err := p.ask(ctx, &wire.MapAsk{Piece: r.Key, Offset: uint64(len(l.data))})
		if err != nil {
			return nil, err
		}
		if len(reply.Piece) == 0 || l.of != nil && !bytes.Equal(l.of, reply.PieceOf) {
			*l = largeRow{}
			return nil, errRowChanged
		}
		l.data, l.of = append(l.data, reply.Piece...), reply.PieceOf
	}
	decoded, err := decodeRow(l.data)
	if *l = (largeRow{}); err != nil {
		return nil, errRowChanged // before its first piece
	}
	return decoded, nil
}
