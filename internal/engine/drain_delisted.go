package engine

import (
	"fmt"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// delist ends the link to a node that is no longer a peer. If the link relays
// requests, it stays open as delisted: it carries nothing but the ends of the requests that
// are open, since their callers and handlers may well stay in the cluster.
func (e *Engine) delist(now proto.Time, id string) {
	l := e.peerLink(id)
	if l == nil || !l.greeted || !e.requests.Relays(now, id) {
		e.closeLink(now, id, proto.ErrNotListed)
		return
	}
	l.delisted = true
	e.delisted++
	e.detach(now, l, proto.ErrNotListed)
	e.advance(now, l, wire.StageSealed)
}

// closeRelisted ends the delisted links of nodes that are peers again, so that new
// links can be made.
func (e *Engine) closeRelisted(now proto.Time) {
	for l := range e.links.All() {
		if l.delisted && e.IsPeer(l.ID) {
			e.closeLink(now, l.ID, proto.ErrReplaced)
		}
	}
}

func (e *Engine) receiveDelisted(now proto.Time, l *link, f wire.Frame) {
	if err := e.requests.Receive(now, l.ID, f); err != nil {
		e.closeLink(now, l.ID, fmt.Errorf("%w: %w", proto.ErrProtocol, err))
	}
}

func (e *Engine) reviewDelisted(now proto.Time, l *link) {
	e.probe(now, l)
	if e.idle(now, l) || now-l.HeardAt >= e.cfg.LinkTimeout || now-l.ours.at >= timers.Delisted(e.cfg.LinkTimeout) {
		e.closeLink(now, l.ID, proto.ErrNotListed)
	}
}
