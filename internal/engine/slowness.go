package engine

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// slowness returns how many times longer than usual discovery waits.
func (e *Engine) slowness() int {
	if e.links.Len() == 0 {
		return timers.FirstSlowness(e.cfg.LinkTimeout)
	}
	var sum time.Duration
	for l := range e.links.All() {
		sum += e.overlay.RTT(l.Link)
	}
	return timers.Slowness(e.cfg.LinkTimeout, sum/time.Duration(e.links.Len()))
}

// A slowClock is the time of a strategy's run. It runs slower while the network does, so
// that waits which have already begun follow what is measured.
type slowClock struct {
	real, slow proto.Time // one moment, on the node's clock and on this one
	factor     time.Duration
}

// advance returns the clock's time, and sets its speed from here on.
func (c *slowClock) advance(now proto.Time, slowness int) proto.Time {
	passed := (now - c.real) / c.factor
	c.real, c.slow, c.factor = c.real+passed*c.factor, c.slow+passed, time.Duration(slowness)
	return c.slow
}

// when returns the node's time at which the clock will show at.
func (c *slowClock) when(at proto.Time) proto.Time {
	if at == proto.Never {
		return at
	}
	return c.real + max(at-c.slow, 0)*c.factor
}
