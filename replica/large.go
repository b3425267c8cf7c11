package replica

import (
	"bytes"
	"context"
	"errors"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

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
func (p *pull) wholeRow(ctx context.Context, r mapwire.Row) (row, error) {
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
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var open []*request
	for asked := uint64(len(l.data)); uint64(len(l.data)) < r.Size; open = open[1:] {
		for len(open) == 0 || len(open) < p.window() && asked < r.Size {
			next := p.send(ctx, &mapwire.Ask{Piece: r.Key, Offset: asked})
			open, asked = append(open, next), asked+uint64(next.ask.Budget)
		}
		reply, err := p.await(open[0])
		if err != nil {
			return nil, err
		}
		if len(reply.Piece) == 0 || open[0].ask.Offset != uint64(len(l.data)) || l.of != nil && !bytes.Equal(l.of, reply.PieceOf) {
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
