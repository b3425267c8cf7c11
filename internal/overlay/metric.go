package overlay

// A Metric is the price of a way to a node. The lesser is the better.
type Metric uint32

// Hops returns the number of links on the way.
func (m Metric) Hops() int { return int(m) }

// FromHops returns the metric of a way of which only the length is known.
func FromHops(hops int) Metric { return Metric(hops) }

// extend returns the price of a way that starts with the link, and goes on as its
// peer has offered. It is always more than the offer, which keeps routes from cycles.
func (*Link) extend(offer Metric) Metric { return offer + 1 }
