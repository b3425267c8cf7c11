package replica

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// maxSkew is how far two clocks may be apart, in microseconds, and still agree.
	maxSkew = uint64(time.Minute / time.Microsecond)
	// The clocks of the latest maxClocks replicas are remembered for clockMemory.
	maxClocks   = 16
	clockMemory = 10 * time.Minute
	// doubtTime is how long a step is doubted if no other replica contradicts it.
	doubtTime = time.Hour
	// blameTime is how long a node is named after its clock was last seen wrong.
	blameTime = 5 * time.Minute
	// clockCheckWait is how long after Open a write may wait for the clock to be checked.
	clockCheckWait = time.Second
	// self stands for this node among the IDs of others.
	self = ""
)

// A wallClock reads the host's clock, and keeps a wrong reading out of the stamps,
// where it would stay. If the clock steps, or starts ahead of the others', it goes
// by monotonic time from the last reading that it believed, until other replicas
// agree with the host.
type wallClock struct {
	host      func() time.Time
	alone     func() bool // the node has no peers to ask, and expects none
	heard     bool        // another replica has asked or answered
	confirmed bool        // another replica has agreed with a reading
	believed  mark
	// recanted says that the host's clock was set back before any other replica was heard.
	recanted bool
	doubted  time.Time       // since when, if the host's clock is not believed
	others   map[string]mark // their hosts' clocks
	blamed   map[string]*blame
}

// A blame is a node whose clock has been wrong lately.
type blame struct {
	id       string
	off      time.Duration // how far ahead it was
	at       time.Time
	reported bool
}

func newWallClock(host func() time.Time) wallClock {
	return wallClock{host: host, alone: func() bool { return true }, others: make(map[string]mark), blamed: make(map[string]*blame)}
}

func (m mark) now(now time.Time) uint64 { return m.stamp + m.since(now) }

func agree(a, b uint64) bool { return max(a, b)-min(a, b) <= maxSkew }

func (w *wallClock) raw() uint64 { return uint64(min(max(w.host().UnixMicro(), 0), maxStamp)) }

// poll counts the other clocks that are behind a time, agree with it, and are ahead.
func (w *wallClock) poll(now time.Time, at uint64) (behind, with, ahead int) {
	for id, other := range w.others {
		switch theirs := other.now(now); {
		case now.Sub(other.at) > clockMemory:
			delete(w.others, id)
		case agree(theirs, at):
			with++
		case theirs < at:
			behind++
		default:
			ahead++
		}
	}
	return behind, with, ahead
}

// read returns the time to go by.
func (w *wallClock) read(now time.Time) uint64 {
	host := w.raw()
	if expected := w.believed.now(now); !w.believed.at.IsZero() && !agree(host, expected) {
		if w.doubted.IsZero() {
			w.doubted = now
		}
		w.blame(now, self, host, expected)
		_, forHost, _ := w.poll(now, host)
		_, against, _ := w.poll(now, expected)
		corrected := host < expected && !w.confirmed
		if !w.alone() && !corrected && forHost <= against && (against > 0 || now.Sub(w.doubted) < doubtTime) {
			return expected
		}
		w.confirmed, w.recanted = forHost > 0, corrected && !w.heard
	}
	w.believed, w.doubted = mark{now, host}, time.Time{}
	return host
}

// trusted reports whether what read returns is fit to expire tombstones by.
func (w *wallClock) trusted() bool { return w.confirmed || w.alone() }

// compare takes note of another replica's clock. A reading that is not live may be
// old, and so proves only that the clock has come that far. last is the latest stamp.
func (w *wallClock) compare(id string, theirs uint64, live bool, last uint64) {
	now := time.Now()
	ours := w.read(now)
	if known, ok := w.others[id]; ok && !live && agree(theirs, known.now(now)) {
		theirs = max(theirs, known.now(now))
	} else if !live && theirs+maxSkew < ours {
		return
	}
	if _, ok := w.others[id]; !ok && len(w.others) == maxClocks {
		w.forgetOldest()
	}
	w.others[id] = mark{now, theirs}
	behind, with, ahead := w.poll(now, ours)
	switch {
	case agree(theirs, ours):
		w.confirmed = true
	case theirs < ours && behind > with+ahead && !w.confirmed:
		w.blame(now, self, ours, theirs)
		if last+maxSkew < ours { // no stamp has come from the host's clock yet
			w.believed, w.confirmed = mark{now, theirs}, true
		}
	case with == 0 && (theirs < ours && behind > 1 || theirs > ours && ahead > 1):
		w.blame(now, self, ours, theirs)
	default:
		w.blame(now, id, theirs, ours)
	}
}

func (w *wallClock) forgetOldest() {
	var (
		oldest string
		at     time.Time
	)
	for id, other := range w.others {
		if at.IsZero() || other.at.Before(at) {
			oldest, at = id, other.at
		}
	}
	delete(w.others, oldest)
}

func (w *wallClock) blame(now time.Time, id string, wrong, right uint64) {
	b := w.blamed[id]
	if b == nil {
		if len(w.blamed) >= maxClocks && id != self {
			return
		}
		b = &blame{id: id}
		w.blamed[id] = b
	}
	b.at, b.off = now, time.UnixMicro(int64(wrong)).Sub(time.UnixMicro(int64(right)))
}

// wrongClocks returns the nodes to blame, by ID. With report, none is unreported again.
func (t *table) wrongClocks(report bool) (all []blame) {
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	t.clock.tick()
	blamed := t.clock.wall.blamed
	maps.DeleteFunc(blamed, func(_ string, b *blame) bool { return time.Since(b.at) > blameTime })
	for _, id := range slices.Sorted(maps.Keys(blamed)) {
		all = append(all, *blamed[id])
		blamed[id].reported = blamed[id].reported || report
	}
	return all
}

func (t *table) setAlone(alone func() bool) {
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	t.clock.wall.alone = alone
}

// align takes on another replica's clock and horizon. live says that the summary
// is from a request or a reply, and not from a broadcast, which may be old.
func (t *table) align(id string, theirs mapwire.Summary, live bool) {
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	c, wall := &t.clock, theirs.Wall
	if live {
		c.wall.heard, c.wall.recanted = true, false
	}
	if wall == 0 {
		// The first release tells only its logical clock, which others may have pushed.
		if c.noteJump(id, theirs.Clock); theirs.Clock <= c.tick()+maxSkew {
			wall = theirs.Clock
		}
	}
	c.observe(theirs.Clock)
	if wall != 0 && wall <= maxStamp {
		c.wall.compare(id, wall, live, c.last)
	}
	if theirs.Horizon != 0 && theirs.Horizon <= maxStamp {
		t.expiry.horizon = max(t.expiry.horizon, theirs.Horizon)
		c.observe(theirs.Horizon - 1)
	}
	c.tick()
}

// awaitClockCheck holds a write in the first moments after Open, until another replica has
// told the time or none is going to. It takes at most half of the time that ctx has left.
func (m *Map) awaitClockCheck(ctx context.Context) {
	s := m.survey
	wait := clockCheckWait - time.Since(s.opened)
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2)
	}
	if wait <= 0 || s.isReady() || m.clockWaited.Load() {
		return
	}
	defer m.clockWaited.Store(true)
	if m.alone() || m.table.continuesClock() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	if len(m.node.Peers()) == 0 {
		go func() {
			if m.awaitSearch(ctx); m.alone() {
				cancel()
			}
		}()
	}
	select {
	case <-s.answered:
	case <-ctx.Done():
	case <-m.life.Done():
	}
}

// continuesClock reports whether the host's clock is about where the store last saw it.
func (t *table) continuesClock() bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return agree(t.header.Wall, t.clock.wall.raw())
}

// noteJump blames a node that is the first to bring a stamp from the future.
func (c *clock) noteJump(id string, stamp uint64) {
	if stamp > c.last+maxSkew && stamp <= maxStamp && stamp > c.read()+maxSkew {
		c.wall.blame(time.Now(), id, stamp, c.tick())
	}
}

// noteStamp looks at the stamp of a write that a node has broadcast.
func (t *table) noteStamp(id string, stamp uint64) {
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	t.clock.noteJump(id, stamp)
}
