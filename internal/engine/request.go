package engine

import (
	"github.com/earshot-go/earshot/internal/request"
	"github.com/earshot-go/earshot/internal/wire"
)

type requestParts struct{ requests *request.Machine }

func (e *Engine) attachRequest() {
	e.requests = request.New(e.env, e.way)
	e.attach(e.requests, wire.LaneRequest)
}

// way returns what the schedule and the broadcast trees know of the way to a node.
func (e *Engine) way(id string) request.Way {
	way := request.Way{Reach: e.schedule.Reach(wire.KeyOf(id)), Peer: e.IsPeer(id)}
	if parent, ok := e.rumorNextHop(id); ok {
		way.Tree = parent
	}
	return way
}

// Requests returns the machine that makes, relays and serves requests.
func (e *Engine) Requests() *request.Machine { return e.requests }
