package engine

import "github.com/earshot-go/earshot/internal/proto"

// Drain starts to hand on what the node has accepted, before it closes.
func (e *Engine) Drain(now proto.Time) {
	e.Flush()
	e.exchange.Drain()
	e.broadcast.Drain(now)
	e.gather.Drain()
}

// Drained reports whether there is nothing more to wait for after Drain, and
// then whether anything was left behind.
func (e *Engine) Drained() (bool, error) {
	done, err := e.broadcastsDrained()
	if !done || !e.exchange.Drained() || !e.gather.Drained() {
		return false, nil
	}
	return true, err
}
