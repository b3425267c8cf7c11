package sim

import "time"

// RTT is the mean round trip.
func (h host) RTT(id string) time.Duration {
	e := h.n.ends[id]
	return e.path().Delay + e.other.path().Delay + h.Lag(id)
}
