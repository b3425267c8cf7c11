package sim

import (
	"bytes"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
)

// Payload returns size bytes, or more if it takes more to be unique, that name
// the node and the round.
func Payload(id, name string, round uint64, size int) []byte {
	b := fmt.Appendf(make([]byte, 0, size), "%s/%s/%d", id, name, round)
	return b[:max(size, len(b))]
}

// Exchange calls Exchange on the node, as Call does.
func (n *Node) Exchange(req proto.Request, timeout time.Duration, done func(proto.Outcome)) error {
	return n.Call((*engine.Engine).Exchange, req, timeout, done)
}

// Call starts a round on a running node. It passes the outcome to done when the
// call ends or, if that is sooner, after timeout. A crash ends it unreported.
func (n *Node) Call(
	start func(*engine.Engine, proto.Time, proto.Request) (proto.Call, error),
	req proto.Request, timeout time.Duration, done func(proto.Outcome),
) (err error) {
	var call proto.Call
	owner := n.Engine
	finish := func() {
		if call != nil && n.Engine == owner {
			out := call.End()
			call = nil
			done(out)
		}
	}
	end := func() { n.handle(finish) }
	req.Notify = func() { n.sim.After(0, end) }
	n.Do(func(now proto.Time, e *engine.Engine) { call, err = start(e, now, req) })
	if call != nil && call.Done() {
		timeout = 0
	}
	n.sim.After(timeout, end)
	return err
}

// Round has every running node exchange a payload of the size, each after a wait
// of up to spread. It returns an error unless each gets exactly the payloads of
// its peers within a minute.
func (s *Sim) Round(name string, round uint64, size int, spread time.Duration) error {
	const timeout = time.Minute
	var failure error
	fail := func(n *Node, err error) {
		if err != nil && failure == nil {
			failure = fmt.Errorf("seed %d, round %d, node %s: %w", s.Seed, round, n.ID, err)
		}
	}
	payloads, waiting := make([][]byte, len(s.Nodes)), 0
	for _, n := range s.Nodes {
		if !n.Up() {
			continue
		}
		waiting++
		payloads[n.Index] = Payload(n.ID, name, round, size)
		req := proto.Request{Name: name, Round: round, Payload: payloads[n.Index]}
		s.After(time.Duration(s.rand.Int64N(int64(spread)+1)), func() {
			fail(n, n.Exchange(req, spread+timeout, func(out proto.Outcome) {
				waiting--
				fail(n, n.check(out, payloads))
			}))
		})
	}
	if !s.RunUntil(2*(spread+timeout), func() bool { return waiting == 0 || failure != nil }) {
		return fmt.Errorf("seed %d, round %d: %d calls never ended", s.Seed, round, waiting)
	}
	return failure
}

func (n *Node) check(out proto.Outcome, payloads [][]byte) error {
	if len(out.Missing) > 0 || out.Gone || len(out.Payloads) != len(n.peers) {
		return fmt.Errorf("%d payloads from %d peers, missing %v, gone %t", len(out.Payloads), len(n.peers), out.Missing, out.Gone)
	}
	for _, i := range n.peers {
		if id := n.sim.Nodes[i].ID; !bytes.Equal(out.Payloads[id], payloads[i]) {
			return fmt.Errorf("wrong payload from %s: %q", id, out.Payloads[id])
		}
	}
	return nil
}
