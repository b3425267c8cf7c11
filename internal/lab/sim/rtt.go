package sim

import "time"

// RTT is the mean round trip.
func (h host) RTT(id string) time.Duration {
	e := h.n.ends[id]
	return e.path().Delay + e.other.path().Delay + h.Lag(id)
}

// LatestRTT is one sample of the round trip.
func (h host) LatestRTT(id string) time.Duration {
	e, rtt := h.n.ends[id], h.RTT(id)
	for _, jitter := range [...]time.Duration{e.path().Jitter, e.other.path().Jitter} {
		if jitter > 0 {
			rtt += time.Duration(h.n.sim.noise.Int64N(int64(jitter))) - jitter/2
		}
	}
	return rtt
}
