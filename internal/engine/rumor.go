package engine

import (
	"errors"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

// RumorConfig holds the settings of Broadcast and Gather. Zero is the default.
type RumorConfig struct {
	Retention rumor.Retention
	// Ready, if set, is called when a refused broadcast is worth trying again.
	// It must not re-enter the engine.
	Ready func()
}

func (e *Engine) attachRumor() {
	ready := e.cfg.Rumor.Ready
	if ready == nil {
		ready = func() {}
	}
	e.broadcast = rumor.NewBroadcast(e.env, e.cfg.Rumor.Retention, e.schedule, ready)
	e.attach(e.broadcast, wire.LaneRumor, wire.LaneBulk)
	e.gather = rumor.NewGather(e.env, e.cfg.MaxPayload, func(id string) bool {
		status := e.Status(wire.KeyOf(id))
		return status.Down || errors.Is(status.Err, proto.ErrGuest) || status.State == OneSided
	})
	e.attach(e.gather, wire.LaneGather)
}

// Broadcast returns the machine that carries broadcasts.
func (e *Engine) Broadcast() *rumor.Broadcast { return e.broadcast }

// Gather starts or resumes a round.
func (e *Engine) Gather(now proto.Time, req proto.Request) (proto.Call, error) {
	return e.gather.Start(now, req)
}

// GatherStats reports what Gather has received, and what it holds.
func (e *Engine) GatherStats() rumor.GatherStats { return e.gather.Stats() }

// broadcastsDrained is Broadcast's part of Drained.
func (e *Engine) broadcastsDrained() (bool, error) {
	done, err := e.broadcast.Drained()
	if !done && len(e.peers)+len(e.guests) == 0 && !e.Seeking() {
		return true, errors.New("the node has broadcasts and no peers")
	}
	return done, err
}
