package sim

import (
	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/rumor"
)

// Publish offers a broadcast to the node, and reports whether it was accepted.
// It is not if the node is down or paused, or has no room.
func (n *Node) Publish(topic string, payload []byte) (ok bool) {
	if !n.Paused() {
		n.Do(func(now proto.Time, e *engine.Engine) { ok = e.Broadcast().Publish(now, topic, payload) })
	}
	return ok
}

// Subscribe has a running node pass each delivery on the topic to got as soon as
// there is one, until the node stops.
func (n *Node) Subscribe(topic string, got func(rumor.Delivery)) (err error) {
	var sub *rumor.Subscription
	owner, due := n.Engine, false
	read := func() {
		for n.Engine == owner {
			d, ok := sub.Next(n.Now())
			if !ok {
				break
			}
			got(d)
		}
		due = false
	}
	ready := func() {
		if !due {
			due = true
			n.sim.After(0, func() { n.handle(read) })
		}
	}
	n.Do(func(now proto.Time, e *engine.Engine) { sub, err = e.Broadcast().Subscribe(now, topic, false, ready) })
	return err
}

// Drain begins a shutdown. The node may close once its engine is Drained.
func (n *Node) Drain() { n.Do(func(now proto.Time, e *engine.Engine) { e.Drain(now) }) }
