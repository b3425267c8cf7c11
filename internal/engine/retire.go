package engine

import (
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// retireTimeouts bounds, in link timeouts, how long a retired link stays open.
const retireTimeouts = 3

// delist ends the link to a node that is no longer a peer. If the link relays
// requests, it is retired: it carries nothing but the ends of the requests that
// are open, since their callers and handlers may well stay in the cluster.
func (e *Engine) delist(now proto.Time, id string) {
	l := e.links[id]
	if l == nil || !e.requests.Relays(now, id) {
		e.closeLink(now, id, proto.ErrNotListed)
		return
	}
	l.retired, e.retired[id] = true, l
	e.detach(now, l, proto.ErrNotListed)
	e.advance(now, l, wire.StageSealed)
}

// closeRelisted ends the retired links of nodes that are peers again, so that new
// links can be made.
func (e *Engine) closeRelisted(now proto.Time) {
	for _, id := range slices.Sorted(maps.Keys(e.retired)) {
		if e.IsPeer(id) {
			e.closeLink(now, id, proto.ErrReplaced)
		}
	}
}

func (e *Engine) receiveRetired(now proto.Time, l *link, f wire.Frame) {
	switch f := f.(type) {
	case *wire.Drain:
		e.onDrain(now, l, f)
	case *wire.Drained:
		l.onDrained(f)
	case *wire.Heartbeat:
		e.onHeartbeat(l, f)
	default:
		if err := e.requests.Receive(now, l.id, f); err != nil {
			e.closeLink(now, l.id, fmt.Errorf("%w: %w", proto.ErrProtocol, err))
		}
	}
}

func (e *Engine) reviewRetired(now proto.Time, l *link) {
	e.probe(now, l)
	if e.idle(now, l) || now-l.heardAt >= e.cfg.LinkTimeout || now-l.ours.at >= retireTimeouts*e.cfg.LinkTimeout {
		e.closeLink(now, l.id, proto.ErrNotListed)
	}
}
