package earshottest

// placeRegions checks the regions against the graph, and sets the delays
// between them.
func (c *Cluster) placeRegions() {
	c.t.Helper()
	for _, r := range c.config.regions {
		switch {
		case r.name == Any:
			c.t.Fatalf("earshottest: a region's name is empty")
		case c.members[r.name] != nil:
			c.t.Fatalf("earshottest: region %q has the name of a node", r.name)
		case len(r.ids) == 0:
			c.t.Fatalf("earshottest: region %q has no nodes", r.name)
		}
		for _, id := range r.ids {
			m := c.member(id)
			if m.region == "" {
				m.region = r.name
				c.regions[r.name] = append(c.regions[r.name], id)
			} else if m.region != r.name {
				c.t.Fatalf("earshottest: node %q is in two regions, %q and %q", id, m.region, r.name)
			}
		}
	}
	for _, d := range c.config.delays {
		c.Delay(d.a, d.b, d.delay, d.jitter)
	}
}

// Region returns the name of a node's region, or "" if it is in none.
func (c *Cluster) Region(id string) string {
	c.t.Helper()
	return c.member(id).region
}

// A span is the paths from one end to another. An end is a node's ID, a
// region's name, or Any.
type span struct{ from, to string }

func (c *Cluster) span(from, to string) span {
	c.t.Helper()
	c.expand(from)
	c.expand(to)
	return span{from, to}
}

// expand returns the nodes that an end stands for.
func (c *Cluster) expand(end string) []string {
	c.t.Helper()
	switch {
	case end == Any:
		return c.ids
	case c.members[end] != nil:
		return []string{end}
	case len(c.regions) == 0:
		c.t.Fatalf("earshottest: there is no node %q", end)
	case c.regions[end] == nil:
		c.t.Fatalf("earshottest: there is no node or region %q", end)
	}
	return c.regions[end]
}

// covers reports whether the path from one node to another is in a span.
func (c *Cluster) covers(s span, from, to string) bool {
	in := func(end, id string) bool { return end == id || end == c.members[id].region }
	switch {
	case s.from == Any && s.to == Any:
		return true
	case s.from == Any:
		return in(s.to, to) && !in(s.to, from)
	case s.to == Any:
		return in(s.from, from) && !in(s.from, to)
	}
	return in(s.from, from) && in(s.to, to)
}
