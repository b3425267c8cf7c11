package replica

import "time"

const (
	// maxStamp is some 146,000 years after 1970. The clock follows no stamp beyond
	// it, so one absurd stamp cannot use up the numbers for every key.
	maxStamp = 1 << 62
	// A clock that is more than leastLead ahead of the wall runs at 1/slowdown of
	// the real speed, until the wall has caught up.
	leastLead = uint64(time.Second / time.Microsecond)
	slowdown  = 4
	// maxDowntime bounds the time that such a clock is taken to have run while its
	// map was closed, since the wall may have been wrong.
	maxDowntime = uint64(30 * 24 * time.Hour / time.Microsecond)
)

// A clock is a hybrid logical clock: microseconds of wall time, pushed forward
// past every stamp that it has given or seen.
//
// It cannot ignore a stamp from the future, since a write has to beat what its
// replica has seen. So it goes on running from there. Replicas that have heard from
// each other then share one time, which is wrong but still tells later from earlier.
type clock struct {
	wall  wallClock
	last  uint64
	plain uint64 // the last stamp that ignored the lead
	lead  mark   // where it began to run ahead of the wall, if it does
}

// A mark is what a clock read at a moment of this process's monotonic time.
type mark struct {
	at    time.Time
	stamp uint64
}

// since returns the microseconds that have passed.
func (m mark) since(now time.Time) uint64 { return uint64(max(now.Sub(m.at).Microseconds(), 0)) }

func (c *clock) observe(stamp uint64) {
	if stamp <= maxStamp {
		c.last = max(c.last, stamp)
	}
}

// tick moves on a clock that is ahead, and returns the time on the wall.
func (c *clock) tick() uint64 {
	now := time.Now()
	wall := c.wall.read(now)
	switch run := c.lead.stamp + c.lead.since(now)/slowdown; {
	case c.lead.stamp != 0 && run >= c.last:
		if c.last = run; run <= wall {
			c.lead = mark{}
		}
	case c.last > wall+leastLead:
		c.lead = mark{now, c.last}
	}
	return wall
}

// read returns the time without using it up.
func (c *clock) read() uint64 {
	wall := c.tick()
	return max(c.last, wall)
}

// tell returns the time for other replicas to follow. That is the wall's only once
// another replica has agreed with it.
func (c *clock) tell() uint64 {
	if now := c.read(); c.wall.confirmed {
		return now
	}
	return c.last
}

// next returns a stamp later than any before it. The exception is a replica that has
// found its own stamps to be from the future, while no other can have followed them.
func (c *clock) next() uint64 {
	before := c.last
	if c.last = max(before+1, c.read()); c.wall.recanted {
		c.plain = max(c.plain+1, c.tick())
		c.last = max(c.last, c.plain)
		return c.plain
	}
	return c.last
}

// resumed returns how far a clock has come that was stored with these readings.
func (c *clock) resumed(stamp, wall uint64) uint64 {
	if now := c.wall.read(time.Now()); wall != 0 && stamp > wall+leastLead && now > wall {
		return stamp + min(now-wall, maxDowntime)/slowdown
	}
	return stamp
}

// outran reports whether the clock has taken a lead that these readings would lose.
func (c *clock) outran(stamp, wall uint64) bool {
	now := c.tick()
	return c.last > max(now, c.resumed(stamp, wall))+maxSkew
}
