package schedule

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// maxDials bounds the dials in flight. A core node whose dials go unanswered
	// makes fewer, and fewer still once it has a link: a peer that comes up will
	// dial someone itself, and all its neighbours are looking for it too.
	maxDials    = 64
	aloneDials  = 32
	linkedDials = 8
	// slowAfter is the number of failures from which redials may slow down.
	slowAfter = 12
)

var errNoAddress = errors.New("it has no address and has not dialled this node")

// repair is the pacing of a core node's dials. They go out in waves. A link
// usually brings routes to many peers, so a wave is one dial; it doubles while
// that does not happen.
type repair struct {
	dialTime   time.Duration // a recent high-water mark
	progressAt proto.Time    // when a link was last made, or a peer came within reach
	reachedAt  proto.Time    // the second alone

	wave     []*peer
	waveAt   proto.Time
	farCount int // peers out of reach when the wave left

	topUpAt    proto.Time
	topUpPause time.Duration
	shortenAt  proto.Time // 0 while no route is to be shortened
}

// observe notes a dial that has just made a link.
func (r *repair) observe(now proto.Time, p *peer) {
	// The first try of a dial to a peer that was down says nothing of speed.
	if p.failures == 0 {
		r.dialTime = max(min(now-p.dialedAt, timers.LongestDial), r.dialTime-r.dialTime/8)
	}
	r.progressAt = now
}

func (r *repair) grace() time.Duration { return timers.RouteGrace(r.dialTime) }

// DialEnded records a dial that has ended with no link.
func (c *Cache) DialEnded(now proto.Time, id string, err error) {
	p := c.byKey[wire.KeyOf(id)]
	if p == nil || !p.dialing {
		return
	}
	p.dialing, p.called, p.own = false, false, false
	if err != nil {
		p.Err, p.Down = err, true
	}
	c.backOff(now, p)
	c.act.Rerouted(p.Key)
	c.soon(now)
}

func (c *Cache) dial(now proto.Time, p *peer) {
	p.dialing, p.dialedAt = true, now
	c.env.Counters.Dials++
	c.act.Dial(p.Peer)
}

func (c *Cache) cancelDial(p *peer) {
	if p.dialing {
		p.dialing, p.called = false, false
		c.act.CancelDial(p.ID)
	}
}

func (c *Cache) backOff(now proto.Time, p *peer) {
	wait := min(timers.FirstRedial<<min(p.failures, 8), timers.FastRedial)
	answered := p.refused()
	// Every neighbour of a peer that is down tries it, so each may try less often.
	oneOfMany := !answered && !p.hadLink && !c.direct()
	if p.failures == slowAfter && (answered || oneOfMany) {
		wait = timers.SlowRedial
	} else if oneOfMany {
		wait = max(wait, 4*c.dialSpread())
	}
	p.failures = min(p.failures+1, slowAfter)
	p.retryAt = now + wait/2 + c.jitter(wait/2)
}

func (c *Cache) dialSpread() time.Duration { return timers.DialSpread(len(c.peers)) }

// mend dials whoever this node should be linked to and is not.
func (c *Cache) mend(now proto.Time) {
	var far []*peer
	dials := 0
	for _, p := range c.peers {
		if c.track(now, p) {
			far = append(far, p)
		}
		if p.dialing {
			dials++
		}
	}
	switch {
	case c.level != 0 || !c.relay && !c.discovering:
		c.dialAll(now, dials)
	case !c.discovering:
		c.dialFar(now, far, dials)
		if !c.overlay.Inland {
			c.topUp(now)
		}
		c.shape(now)
		c.shorten(now)
	case c.links.Len() == 0 && c.due(now, c.repair.progressAt+c.env.Stretch(timers.Alone)),
		len(far) > 0 && c.fruitless(now, oldest(far)):
		c.dialFar(now, far, dials)
	}
}

// track follows a peer into and out of reach, and reports whether it is out.
func (c *Cache) track(now proto.Time, p *peer) bool {
	if p.link != nil || p.Short() {
		if p.farAt != proto.Never {
			p.farAt, p.nearAt, p.Down = proto.Never, now, false
			c.repair.progressAt, c.repair.reachedAt = now, now
			if !p.own && !p.called && !c.direct() {
				c.cancelDial(p)
			}
		}
		c.forgive(now, p)
		return false
	}
	if p.farAt == proto.Never {
		p.farAt = now
		if !p.hadLink && !c.direct() {
			p.farAt += c.jitter(c.dialSpread())
		}
	}
	if p.Addr == "" && !p.Down && c.due(now, p.farAt+timers.Unheard) {
		p.Down = true
		if p.Err == nil {
			p.Err = errNoAddress
		}
		c.act.Rerouted(p.Key)
	}
	return true
}

// forgive forgets why a peer was down, once a route has shown for a while that it
// is back. The next change of route would otherwise report it down again. A refusal
// is kept, since a route does not disprove it.
func (c *Cache) forgive(now proto.Time, p *peer) {
	if p.Err != nil && !p.refused() && c.due(now, p.nearAt+timers.Stable) {
		p.Err, p.Down = nil, false
		c.act.Rerouted(p.Key)
	}
}

func (p *peer) refused() bool {
	return errors.Is(p.Err, proto.ErrRefused) || errors.Is(p.Err, proto.ErrNotListed)
}

// dialAll links a node that wants every edge. Of each edge one end is to go
// first; the other follows once its own dials are done, or after timers.Yield.
func (c *Cache) dialAll(now proto.Time, dials int) {
	var unlinked []*peer
	for _, p := range c.peers {
		if p.link == nil && !p.dialing && p.Addr != "" {
			unlinked = append(unlinked, p)
		}
	}
	slices.SortStableFunc(unlinked, func(a, b *peer) int { return cmp.Compare(a.turn(), b.turn()) })
	for _, first := range []bool{true, false} {
		idle := dials == 0
		for _, p := range unlinked {
			ours := (c.self < p.Key) == ((c.self^p.Key)&1 == 0)
			if ours != first || dials >= maxDials || !c.due(now, p.retryAt) {
				continue
			}
			if first || idle || c.due(now, p.unlinkedAt+timers.Yield) {
				c.env.Counters.Calls++
				c.dial(now, p)
				dials++
			}
		}
	}
}

// dialFar sends the next wave of dials to peers that have no short route.
func (c *Cache) dialFar(now proto.Time, far []*peer, dials int) {
	r := &c.repair
	if len(far) == 0 {
		r.wave = nil
		return
	}
	grace := r.grace()
	inFlight := slices.ContainsFunc(r.wave, func(p *peer) bool { return p.dialing })
	if inFlight && !c.due(now, r.waveAt+2*grace) {
		return
	}
	wait := grace
	if slices.ContainsFunc(far, (*peer).Going) {
		wait = min(grace, timers.Replace)
	}
	// Routes that are still arriving may make a dial needless. Waiting for them
	// is bounded, so that churn elsewhere cannot put repair off for ever.
	if since := max(r.waveAt, oldest(far)); !c.settled(now) && !c.due(now, since+8*wait) && !c.fruitless(now, since) {
		return
	}
	room := maxDials
	if slices.ContainsFunc(r.wave, func(p *peer) bool { return p.link == nil }) {
		if room = linkedDials; c.links.Len() == 0 {
			room = aloneDials
		}
	}
	// A dial may wait long for the dead, and must not hold up those to the living.
	recent := 0
	for _, p := range c.peers {
		if p.dialing && !c.due(now, p.dialedAt+timers.LongestDial) {
			recent++
		}
	}
	if room = min(room-recent, maxDials-dials); room <= 0 {
		return
	}
	var ready []*peer
	for _, p := range far {
		if !p.dialing && p.Addr != "" && c.due(now, p.retryAt) && (p.hadLink || c.due(now, p.farAt+wait)) {
			ready = append(ready, p)
		}
	}
	size := 1
	if r.farCount-len(far) <= 2*len(r.wave) {
		size = max(1, 2*len(r.wave))
	}
	if size = min(size, len(ready), room); size == 0 {
		return
	}
	ready = c.sample(ready, len(ready))
	slices.SortStableFunc(ready, func(a, b *peer) int { return cmp.Compare(a.turn(), b.turn()) })
	r.wave, r.waveAt, r.farCount = slices.Clone(ready[:size]), now, len(far)
	for _, p := range r.wave {
		p.own = p.pinned(now)
		c.env.Counters.Calls++
		c.dial(now, p)
	}
	c.due(now, now+2*grace)
}

// pinned reports whether a link that is made at that time is to be kept, since the last one
// was closed as unused only just before.
func (p *peer) pinned(at proto.Time) bool { return p.prunedAt != 0 && at-p.prunedAt < timers.Pin }

// turn orders the peers to be dialled. A lost link may have been a bridge, so it
// comes first for a while. The rest take turns, so the dead cannot starve the living.
func (p *peer) turn() proto.Time {
	if p.hadLink && p.failures < slowAfter {
		return -1
	}
	return p.retryAt
}

func oldest(far []*peer) proto.Time {
	at := proto.Never
	for _, p := range far {
		at = min(at, p.farAt)
	}
	return at
}

// fruitless reports whether a wait has gone on for long, and brought no peer within reach.
func (c *Cache) fruitless(now, since proto.Time) bool {
	return c.due(now, max(since, c.repair.reachedAt)+c.env.Stretch(timers.Fruitless))
}

// settled reports whether routes seem to have stopped arriving.
func (c *Cache) settled(now proto.Time) bool {
	leaves := c.links.Len() > 0 || slices.ContainsFunc(c.peers, func(p *peer) bool { return p.hadLink })
	for l := range c.links.All() {
		if l.theirs.Quiet {
			return false
		}
		leaves = leaves && l.theirs.Level != 0
	}
	// Peeled peers run no strategy, so a hub has no routes to wait for. Nor has a node that
	// has lost all its links.
	return leaves || c.due(now, c.repair.progressAt+c.repair.grace())
}

// topUp brings the node's own links up to the floor: first from links that it
// has anyway, then by dialling random peers that routes show to be alive.
func (c *Cache) topUp(now proto.Time) {
	r := &c.repair
	short := c.floor() - c.owned()
	if short <= 0 {
		if !slices.ContainsFunc(c.peers, func(p *peer) bool { return p.own && p.dialing }) {
			r.topUpPause = 0
		}
		return
	}
	var spare, alive []*peer
	for _, p := range c.peers {
		switch {
		case p.own || p.dialing:
		case p.link != nil:
			if !p.link.theirs.Keep && !p.link.State.Going && !c.outgrown(p.link) {
				spare = append(spare, p)
			}
		case p.Found() && p.Addr != "" && p.retryAt <= now:
			alive = append(alive, p)
		}
	}
	c.own(now, short, spare, alive)
}

// outgrown reports whether a link was made when the list was far shorter. Every newcomer has
// such a link to its seed, which would be the hub of the cluster if they all kept theirs.
func (c *Cache) outgrown(l *link) bool { return 4*l.among < len(c.peers) }

// own makes up to that many peers' links the node's own: first those that it has to spare,
// and then by dialling. It returns them.
func (c *Cache) own(now proto.Time, count int, spare, alive []*peer) []*peer {
	r := &c.repair
	chosen := c.sample(spare, max(count, 0))
	if count > len(chosen) && len(alive) > 0 && c.due(now, r.topUpAt) {
		r.topUpPause = min(max(2*r.topUpPause, timers.FirstRedial), timers.LastTopUp)
		r.topUpAt = now + r.topUpPause
		chosen = append(chosen, c.sample(alive, count-len(chosen))...)
	}
	for _, p := range chosen {
		if p.own = true; p.link == nil {
			c.env.Counters.Calls++
			c.dial(now, p)
		}
	}
	return chosen
}

// sample returns up to n of the peers, at random.
func (c *Cache) sample(peers []*peer, n int) []*peer {
	n = min(n, len(peers))
	for i := range n {
		j := i + c.env.Rand.IntN(len(peers)-i)
		peers[i], peers[j] = peers[j], peers[i]
	}
	return peers[:n]
}

// Refused records that a connection in a peer's name was turned away. The name
// may be merely claimed, so it serves only to explain a peer that cannot be dialled.
func (c *Cache) Refused(id string, err error) {
	if p := c.byKey[wire.KeyOf(id)]; p != nil && p.link == nil && p.Addr == "" {
		p.Err = err
		c.act.Rerouted(p.Key)
	}
}
