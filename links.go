package earshot

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

// effects carries out what the engine asks for. The node is locked.
type effects struct{ n *Node }

type dial struct{ cancel context.CancelFunc }

func (e effects) Dial(p proto.Peer) {
	n := e.n
	ctx, cancel := context.WithCancel(n.life)
	d := &dial{cancel}
	n.dials[p.ID] = d
	n.tasks.Go(func() {
		defer cancel()
		err := n.transport.Dial(ctx, p.ID, p.Addr)
		_ = n.do(func(now proto.Time) error {
			if n.dials[p.ID] == d {
				delete(n.dials, p.ID)
				n.eng.DialEnded(now, p.ID, err)
			}
			return nil
		})
	})
}

func (e effects) CancelDial(id string) {
	if d := e.n.dials[id]; d != nil {
		delete(e.n.dials, id)
		d.cancel()
	}
}

func (e effects) CloseLink(id string, reason error) {
	e.n.links[id].Close(reason)
	e.n.removeLink(id, reason)
}

func (e effects) Wake(id string, lane wire.Lane) {
	if l := e.n.links[id]; l != nil {
		l.Wake(lane)
	}
}

func (e effects) RTT(id string) time.Duration { return e.n.links[id].RTT() }

func (e effects) LatestRTT(id string) time.Duration { return e.n.links[id].LatestRTT() }

func (e effects) Repeat(id string) { e.n.links[id].Repeat() }

func (e effects) Losses(id string) (sent, lost uint64) { return e.n.links[id].Losses() }

func (e effects) Traffic(id string) (sent, received uint64) { return e.n.links[id].Traffic() }

func (e effects) PeerChanged(id string) {
	for w := range e.n.watchers {
		w.note(id, e.n.eng.IsPeer(id) || e.n.eng.IsGuest(id))
	}
}

// linkOf returns nil for a connection that the engine has closed.
func (n *Node) linkOf(conn *transport.Link) *link {
	if l := n.links[conn.Peer()]; l != nil && l.Link == conn {
		return l
	}
	return nil
}

// events hands what happens in the transport to the engine. Those of a link that
// the engine has closed are dropped.
type events struct{ n *Node }

func (e events) Admit(id string) bool {
	e.n.mu.Lock()
	defer e.n.mu.Unlock()
	return e.n.eng.IsPeer(id)
}

func (e events) Refused(id string, from net.Addr, err error) {
	n := e.n
	r := Refusal{ID: id, Addr: fmt.Sprint(from), Reason: err.Error(), Count: 1, Last: time.Now()}
	var news bool
	_ = n.do(func(proto.Time) error {
		n.eng.Refused(id, err)
		n.refusals.totals.count(err)
		news = n.refusals.add(&r)
		return nil
	})
	if news {
		n.log.Warn("connection refused", "peer", r.ID, "addr", r.Addr, "reason", r.Reason, "count", r.Count)
	}
}

func (e events) LinkUp(l *transport.Link) {
	n := e.n
	_ = n.do(func(now proto.Time) error {
		if err := n.mayLink(l.Peer(), l.Guest()); err != nil {
			l.Close(err)
			return nil
		}
		n.addLink(&link{Link: l})
		n.eng.LinkUp(now, l.Peer(), l.Incarnation())
		return nil
	})
}

func (e events) LinkDown(l *transport.Link, err error) {
	n := e.n
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.linkOf(l) == nil {
		return
	}
	n.eng.CountSent(l.Peer())
	n.removeLink(l.Peer(), err)
	now := n.now()
	n.eng.LinkDown(now, l.Peer(), err)
	n.settle(now)
}

func (e events) Next(l *transport.Link, lane wire.Lane) wire.Frame {
	n := e.n
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.linkOf(l) == nil {
		return nil
	}
	now := n.now()
	f := n.eng.Next(now, l.Peer(), lane)
	n.settle(now)
	return f
}
