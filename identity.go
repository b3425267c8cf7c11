package earshot

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// Two processes may claim one ID. The one at the address that this node lists has the
// better right. Between others, the first keeps the ID for as long as it answers.

// An inquiry finds out which run of a peer is at its listed address.
type inquiry struct {
	cancel  context.CancelFunc
	running bool
	suspect uint64 // the run that may be somewhere else
	retired bool   // it is at an address from which SetPeers has moved the ID
}

// vet decides on a peer that has dialled. The transport itself deals with one whose ID
// has a link here. In the dense core most have only a route.
func (n *Node) vet(ctx context.Context, id string, run uint64, from net.Addr) (listed bool, err error) {
	var check *engine.LifeCheck
	err = n.do(func(now proto.Time) error {
		p, _ := n.eng.Peer(id)
		if listed = sameAddr(p.Addr, from); listed {
			return nil
		}
		if q := n.inquiries[id]; q != nil && q.retired && q.suspect == run {
			return fmt.Errorf("%w: %q has moved to %s, where another node has answered", proto.ErrDuplicateID, id, p.Addr)
		}
		check = n.eng.Contest(now, id, run)
		return nil
	})
	if listed || err != nil {
		return listed, err
	}
	if check != nil && n.otherLives(ctx, check) {
		return false, &proto.RivalError{Run: run, Detail: fmt.Sprintf("another live node is already in the cluster as %q", id)}
	}
	// This node may have just started, and know of no other.
	context.AfterFunc(ctx, func() { n.ifOpen(func() { n.confirmLink(id, run) }) })
	return false, nil
}

func sameAddr(listed string, from net.Addr) bool {
	addr, err := netip.ParseAddrPort(listed)
	udp, ok := from.(*net.UDPAddr)
	return err == nil && ok && addr.Addr().Unmap() == udp.AddrPort().Addr().Unmap() && int(addr.Port()) == udp.Port
}

// otherLives runs a check.
func (n *Node) otherLives(ctx context.Context, c *engine.LifeCheck) bool {
	defer n.ifOpen(c.Stop)
	poll := time.NewTicker(timers.VettingPoll)
	defer poll.Stop()
	for {
		done, lives := true, false
		if n.ifOpen(func() { done, lives = c.Poll(n.now()) }); done {
			return lives
		}
		select {
		case <-poll.C:
		case <-ctx.Done():
			return false
		}
	}
}

// confirmLink tries the listed address once, for a link that came from elsewhere. The
// node is locked.
func (n *Node) confirmLink(id string, run uint64) {
	p, _ := n.eng.Peer(id)
	l, q := n.links[id], n.inquiries[id]
	if p.Addr != "" && l != nil && l.Incarnation() == run && (q == nil || !q.running) {
		if q == nil {
			q = &inquiry{suspect: run}
		}
		n.inquire(id, q, func(ctx context.Context) {
			_, _ = n.transport.Confirm(ctx, id, p.Addr) // if nothing answers there, the link stands
		})
	}
}

// inquire starts an inquiry. The node is locked.
func (n *Node) inquire(id string, q *inquiry, work func(context.Context)) {
	ctx, cancel := context.WithCancel(n.life)
	q.cancel, q.running, n.inquiries[id] = cancel, true, q
	n.tasks.Go(func() {
		defer cancel()
		work(ctx)
		n.ifOpen(func() {
			if q.running = false; n.inquiries[id] == q && !q.retired {
				delete(n.inquiries, id)
			}
		})
	})
}

// followMoves looks at the peers whose addresses have changed. The node is locked.
func (n *Node) followMoves(before []proto.Peer) {
	for _, was := range before {
		p, listed := n.eng.Peer(was.ID)
		if listed && p.Addr == was.Addr {
			continue
		}
		if q := n.inquiries[was.ID]; q != nil {
			q.cancel()
			delete(n.inquiries, was.ID)
		}
		if run, ok := n.eng.Owner(n.now(), was.ID); ok && p.Addr != "" {
			q := &inquiry{suspect: run}
			n.inquire(p.ID, q, func(ctx context.Context) { n.followMove(ctx, p, q) })
		}
	}
}

// followMove dials a peer's new address for as long as its ID leads to the run from before
// the move. That may turn out to be the one at the new address, so its link is left alone.
func (n *Node) followMove(ctx context.Context, p proto.Peer, q *inquiry) {
	seenAt := time.Now()
	for pause := timers.FirstRedial; time.Since(seenAt) < timers.FormerRun; pause = min(2*pause, timers.FastRedial) {
		var seen bool
		n.ifOpen(func() {
			run, ok := n.eng.Incarnation(p.ID)
			seen = ok && run == q.suspect
		})
		if seen {
			if run, err := n.transport.Confirm(ctx, p.ID, p.Addr); err == nil {
				if n.ifOpen(func() { q.retired = run != q.suspect }); run == q.suspect {
					return
				}
			}
			seenAt = time.Now()
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}
