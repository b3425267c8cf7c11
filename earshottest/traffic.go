package earshottest

import "github.com/earshot-go/earshot/internal/lab/memnet"

// Bandwidth puts a bottleneck between two ends, one in each direction. Packets
// queue for it, and one that would wait over 100 ms is dropped. The rate counts
// UDP payloads, and 0 removes the bottleneck.
//
// All the traffic between the two ends shares it:
//
//	c.Bandwidth("a", "b", 2e6)   // the path between two nodes
//	c.Bandwidth("a", Any, 2e6)   // a node's whole uplink, and its downlink
//	c.Bandwidth("eu", "us", 2e6) // one line between two regions
//
// With Any at both ends, every node gets an uplink and a downlink of its own,
// and 0 removes every bottleneck. A packet that meets several uses up bandwidth
// in each, and waits as long as the slowest makes it.
func (c *Cluster) Bandwidth(a, b string, bitsPerSecond int64) {
	c.t.Helper()
	there, back := c.span(a, b), c.span(b, a)
	switch {
	case bitsPerSecond < 0:
		c.t.Fatalf("earshottest: bandwidth %d bit/s must not be negative", bitsPerSecond)
	case a != b:
		c.paths.limit(there, bitsPerSecond)
		c.paths.limit(back, bitsPerSecond)
	case a != Any:
		c.t.Fatalf("earshottest: a bottleneck needs two different ends, and both are %q", a)
	case bitsPerSecond == 0:
		c.paths.unlimitAll()
	default:
		for _, id := range c.ids {
			c.Bandwidth(id, Any, bitsPerSecond)
		}
	}
}

// pipes returns the bottlenecks from one node to another, in the order that a
// packet meets them. The caller holds c.paths.mu.
func (c *Cluster) pipes(from, to string) []*memnet.Pipe {
	if len(c.paths.pipes) == 0 {
		return nil
	}
	here, there := c.members[from].region, c.members[to].region
	var pipes []*memnet.Pipe
	add := func(s span) {
		if p := c.paths.pipes[s]; p != nil && c.covers(s, from, to) {
			pipes = append(pipes, p)
		}
	}
	add(span{from, Any})
	if there != "" {
		add(span{from, there})
	}
	if here != "" {
		add(span{here, Any})
	}
	add(span{from, to})
	if here != "" && there != "" {
		add(span{here, there})
	}
	if there != "" {
		add(span{Any, there})
	}
	if here != "" {
		add(span{here, to})
	}
	add(span{Any, to})
	return pipes
}

// Bytes returns how many bytes have been sent between two ends, in both
// directions, since the cluster started. They are UDP payloads, so QUIC's
// headers, acknowledgements and retransmissions count, and so do packets that
// the network then dropped. A restart does not reset the count.
//
// A relayed message counts on each hop that it takes, and not between its
// sender and its receiver.
func (c *Cluster) Bytes(a, b string) int64 {
	c.t.Helper()
	s := c.span(a, b)
	return c.count(func(from, to string) bool { return c.covers(s, from, to) || c.covers(s, to, from) })
}

// BytesOneWay is like [Cluster.Bytes], for one direction.
func (c *Cluster) BytesOneWay(from, to string) int64 {
	c.t.Helper()
	s := c.span(from, to)
	return c.count(func(from, to string) bool { return c.covers(s, from, to) })
}

// BytesBetweenRegions is like [Cluster.Bytes], for every path that leaves or
// enters a region.
func (c *Cluster) BytesBetweenRegions() int64 {
	c.t.Helper()
	if len(c.regions) == 0 {
		c.t.Fatalf("earshottest: the cluster has no regions; name them with WithRegion")
	}
	return c.count(func(from, to string) bool { return c.members[from].region != c.members[to].region })
}

func (c *Cluster) count(match func(from, to string) bool) (total int64) {
	for flow, bytes := range c.network.Sent() {
		if from, to, ok := c.nodesAt(flow.From, flow.To); ok && match(from, to) {
			total += bytes
		}
	}
	return total
}
