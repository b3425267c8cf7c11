package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/rounds"
)

// A closure is the nodes known to be connected to this one, by edges that both
// ends list. It is the whole graph once no member lists a node without a share.
type closure struct {
	round    *round
	self     string
	missing  map[string]*share // by ID, a member that lists it
	expanded map[*rounds.PeerList]struct{}
	doubtful []*share // listed by a member that they do not list
	gone     []*share // members without a payload
	stale    bool     // a share was replaced, so all must be worked out again
}

// add takes in a share that has just arrived, in place of old if that is not nil.
func (c *closure) add(s, old *share) {
	if old != nil {
		c.stale = true
	} else if lister := c.missing[s.ID]; lister != nil && !c.stale {
		delete(c.missing, s.ID)
		c.grow(c.consider(nil, s, lister))
	}
}

// consider appends s to joined if it lists a member that lists it.
func (c *closure) consider(joined []*share, s, lister *share) []*share {
	if s.peers != lister.peers && !s.peers.Has(lister.ID) {
		if !s.doubted {
			s.doubted, c.doubtful = true, append(c.doubtful, s)
		}
		return joined
	}
	s.member = true
	return append(joined, s)
}

// grow follows the lists of new members.
func (c *closure) grow(joined []*share) {
	for len(joined) > 0 {
		s := joined[len(joined)-1]
		joined = joined[:len(joined)-1]
		if s.Gone {
			c.gone = append(c.gone, s)
		}
		if _, done := c.expanded[s.peers]; done {
			continue
		}
		c.expanded[s.peers] = struct{}{}
		for id := range s.peers.All() {
			switch peer := c.round.shares[string(id)]; {
			case peer != nil && !peer.member:
				joined = c.consider(joined, peer, s)
			// A round holds fewer shares than this, so a full table never empties.
			case peer == nil && len(c.missing) < maxNodes && c.missing[string(id)] == nil:
				c.missing[string(id)] = s
			}
		}
	}
}

// settle brings the closure up to date.
func (c *closure) settle() {
	if c.stale {
		*c = closure{round: c.round, self: c.self, missing: map[string]*share{}, expanded: map[*rounds.PeerList]struct{}{}}
		for _, s := range c.round.log {
			if s != nil {
				s.member, s.doubted = false, false
			}
		}
		self := c.round.shares[c.self]
		self.member = true
		c.grow([]*share{self})
	}
	// A list is followed once for all who have it, so a node that does not list
	// the first of them may yet list another.
	for grew := true; grew; {
		grew = false
		for _, s := range c.doubtful {
			if !s.member && c.adjoins(s) {
				s.member, grew = true, true
				c.grow([]*share{s})
			}
		}
		c.doubtful = slices.DeleteFunc(c.doubtful, func(s *share) bool { return s.member })
	}
}

func (c *closure) adjoins(s *share) bool {
	for id := range s.peers.All() {
		if peer := c.round.shares[string(id)]; peer != nil && peer.member && peer.peers.Has(s.ID) {
			return true
		}
	}
	return false
}

// hopeful returns the missing nodes that some member lists and does not find down.
func (c *closure) hopeful() map[string]bool {
	hopeful := map[string]bool{}
	absent := map[*rounds.PeerList][]string{}
	for _, s := range c.round.log {
		if s == nil || !s.member {
			continue
		}
		ids, ok := absent[s.peers]
		if !ok {
			for id := range s.peers.All() {
				if c.missing[string(id)] != nil {
					ids = append(ids, string(id))
				}
			}
		}
		absent[s.peers] = slices.DeleteFunc(ids, func(id string) bool {
			if !rounds.IDList(s.Down).Has(id) {
				hopeful[id] = true
			}
			return hopeful[id]
		})
	}
	return hopeful
}
