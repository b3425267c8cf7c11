package replica

import "time"

const (
	// maxHeld bounds the bytes of the writes that wait for a first copy.
	maxHeld = 64 << 20
	// copyPatience is how long they wait for one that was cut short to go on.
	copyPatience = time.Minute
)

// A backlog holds writes back from a replica that has yet to catch up. A node that
// starts is sent the broadcasts of the last few minutes, and applying those in turn
// would take its readers back through values that were replaced long ago. After a
// copy they change nothing. They are kept in case there is nobody to copy from.
type backlog struct {
	notes  []heard
	bytes  int
	since  time.Time
	review bool // some of the notes may have turned out to be news
	over   bool // nothing is held any more
}

// filter returns the writes to apply now, and whether any had to be dropped.
func (b *backlog) filter(now time.Time, s *survey, group []heard) (writes []heard, dropped bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(b.notes) == 0 {
		b.since = now
	}
	if b.over = b.over || s.isReady() || now.Sub(b.since) >= s.settle && !s.expectsCopy(now); b.over {
		b.review = true
	}
	if b.review {
		group, b.notes, b.bytes, b.review = append(b.notes, group...), nil, 0, false
	}
	for _, h := range group {
		switch {
		case h.row == nil:
		case b.over || s.isNews(h.origin, h.latest().Dot):
			writes = append(writes, h)
		case b.bytes+h.size > maxHeld:
			dropped = true
		default:
			b.notes, b.bytes = append(b.notes, h), b.bytes+h.size
		}
	}
	return writes, dropped
}

// isNews reports whether a write is known to be later than what a copy brings.
func (s *survey) isNews(origin string, d dot) bool {
	c := s.contacts[origin]
	return s.known != nil && !s.known.has(d) || c != nil && c.copiedAs == d.Writer
}

// expectsCopy reports whether a copy is under way, or is likely to begin soon.
func (s *survey) expectsCopy(now time.Time) bool {
	for _, c := range s.contacts {
		if c.wanted && c.failures == 0 || c.asking && !c.asked {
			return true
		}
	}
	return s.copying != "" || s.known != nil && now.Sub(s.lastTry) < copyPatience
}
