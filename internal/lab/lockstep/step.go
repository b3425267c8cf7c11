package lockstep

import (
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

// step lets the nodes that have frames handle them. In the middle of a round,
// their answers to that round's calls may still cross in it.
func (w *world) step(midRound bool) error {
	for _, v := range w.pending.take() {
		if err := w.stepNode(v, midRound); err != nil {
			return err
		}
	}
	return nil
}

// stepNode steps one node. When a strategy is repeated, a node begins its next
// run as soon as it has ended the last, since it cannot know when others have.
func (w *world) stepNode(v int, midRound bool) error {
	n := &w.nodes[v]
	for restarted := false; ; restarted = true {
		inbox := n.inbox
		n.inbox = nil
		for _, l := range inbox {
			switch {
			case l.frame.Epoch == n.epoch:
				n.machine.Receive(wire.Key(l.peer), l.frame)
			case l.frame.Epoch > n.epoch && l.frame.Op == wire.GossipCall:
				n.ahead = append(n.ahead, l)
			default:
				late := neighborx.Send{To: wire.Key(l.peer), Frame: &wire.Gossip{Op: wire.GossipLate}}
				if err := w.post(v, l.frame.Epoch, []neighborx.Send{late}, midRound); err != nil {
					return err
				}
			}
		}
		if err := w.post(v, n.epoch, n.machine.Step(w.now), midRound); err != nil {
			return err
		}
		if n.ended || !n.machine.Done() {
			return nil
		}
		if n.ended = true; !n.repeating {
			w.running--
		}
		// A run that ends with no input at all has nobody to call.
		if !w.repeat || restarted && len(inbox) == 0 {
			return nil
		}
		if n.repeating = true; !w.strategy.ageless {
			n.epoch++
		}
		n.machine, n.ended = w.strategy.next(n.cfg, n.machine), false
		n.inbox, n.ahead = n.ahead, nil
	}
}

// post queues the frames that node v sent.
func (w *world) post(v int, epoch uint64, sends []neighborx.Send, midRound bool) error {
	n := &w.nodes[v]
	for _, s := range sends {
		if _, ok := slices.BinarySearch(n.cfg.Peers, s.To); !ok {
			return fmt.Errorf("%w: node %d sent a frame to node %d, which is not its neighbour", ErrViolation, v, s.To)
		}
		s.Frame.Epoch = epoch
		if s.Frame.Op.FromCaller() {
			n.queue = append(n.queue, letter{peer: int(s.To), frame: s.Frame})
			w.callers.add(v)
			continue
		}
		caller, reply := &w.nodes[s.To], letter{peer: v, frame: s.Frame, round: w.round + 1}
		if midRound && s.Frame.Op != wire.GossipBackAnswer && caller.line.round == w.round {
			reply.round = w.round
		}
		caller.replies = append(caller.replies, reply)
	}
	return nil
}
