package engine

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// Drain starts to hand on what the node has accepted, before it closes. Every
// link drains, and so does any that comes up later.
func (e *Engine) Drain(now proto.Time) {
	e.exchange.Flush()
	e.gather.Drain()
	if !e.drains.leaving {
		e.drains.leaving = true
		e.requests.Drain()
		for l := range e.links.All() {
			if l.delisted {
				continue
			}
			e.advance(now, l, wire.StageGoing)
			e.askMachines(now, l)
			e.drains.sealAt = max(e.drains.sealAt, l.sealAt)
		}
	}
	e.broadcast.Drain(now)
}

// Drained reports whether there is nothing more to wait for after Drain, and
// then whether anything was left behind.
func (e *Engine) Drained() (bool, error) {
	done, err := e.broadcastsDrained()
	if !done || !e.gather.Drained() || !e.requests.Drained() || !e.linksDrained() {
		return false, nil
	}
	return true, err
}

// linksDrained reports whether every link may close. They stay open until the
// node closes, since its own work may need any of them.
func (e *Engine) linksDrained() bool {
	return len(e.drains.touched) == 0 && !slices.ContainsFunc(e.drains.links, func(l *link) bool { return !l.finished })
}
