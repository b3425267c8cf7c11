package replica

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/near"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// leastSettle is the least time that a replica listens for others.
	leastSettle = 500 * time.Millisecond
	// connectWait is how long a peer may be connecting before it counts as down.
	connectWait = 15 * time.Second
	// A node is asked again after firstPause, and then ever more rarely: in the end
	// after lastPause, or later if that keeps to one question per askSpacing.
	firstPause = 250 * time.Millisecond
	lastPause  = 4 * time.Second
	askSpacing = 50 * time.Millisecond
	maxAsking  = 32
	// maxStrangers bounds the contacts that are not peers.
	maxStrangers = 1024
	// maxWitnesses bounds those that are asked only for having said that they are ready with
	// nothing. When a map is new, every replica says so.
	maxWitnesses = 4
)

// A survey is what a replica that is not ready knows of the others. It says whom to
// ask and to copy from, and when there is evidence enough to be ready: see verdict.
//
// It asks every peer. Nodes farther off become known by their broadcasts, which its
// own first beacon calls for, and are then asked too.
type survey struct {
	self             string // the node's ID
	interval, settle time.Duration
	noBootstrap      bool
	marks            mapwire.Marks // the store's, at Open
	wake             chan struct{} // signalled when there is news
	progress         chan struct{} // signalled when more writes count as news
	caughtUp         chan struct{} // closed once ready
	answered         chan struct{} // closed once a replica has, or every peer has been tried
	markAnswered     func()        // closes it

	mu       sync.Mutex
	contacts map[string]*contact // once ready, only the peers
	peers    int
	up       int // reachable peers
	asking   int
	tried    int       // questions that have ended
	copying  string    // from whom
	choosing time.Time // when there first was a ready replica to copy from

	opened, firstUp time.Time
	greeted         bool          // no beacon that asks for others is due
	quietSince      time.Time     // the last reason to expect news
	slowest         time.Duration // of the answers from nodes without the map
	blocked         bool

	source  string  // a ready replica that has been seen to have data
	copied  bool    // from one such, in full
	vouched bool    // a ready replica has said that it has nothing
	known   history // of the ready replica that is being copied
	lastTry time.Time
}

// A contact is a node that has, or may have, a replica.
type contact struct {
	state  earshot.PeerState // "" if it is not a peer
	dialed bool              // it has an address
	since  time.Time         // when it became a contact
	met    bool              // it has been reachable
	stale  bool              // it has never been seen unreachable

	witness bool // it became a contact by saying that it was ready with nothing

	asking, asked bool
	last, next    time.Time // of questions
	pause         time.Duration
	problem       error // of the last question or copy
	failures      int   // of copies

	silent   bool            // it has shown that it is alive, and has never answered
	answered bool            // at any time, with a summary or that it has no replica
	summary  mapwire.Summary // from its last answer
	wanted   bool            // it differed then
	holds    bool            // it has had data, of which no full copy has been made
	copiedAs uint64          // the writer that it was, when one was
	copiedAt time.Time

	answeredAt time.Time
	took       time.Duration // its quickest answer
	unhelpful  bool          // it is a peer that a ready replica has turned to in vain
}

func newSurvey(self string, c config, marks mapwire.Marks) *survey {
	answered := make(chan struct{})
	return &survey{
		answered: answered, markAnswered: sync.OnceFunc(func() { close(answered) }),
		self: self, interval: c.interval, settle: min(max(c.interval, leastSettle), briskInterval),
		noBootstrap: c.noBootstrap, marks: marks, opened: time.Now(),
		wake: make(chan struct{}, 1), progress: make(chan struct{}, 1), caughtUp: make(chan struct{}),
		contacts: make(map[string]*contact),
	}
}

func (s *survey) isReady() bool {
	select {
	case <-s.caughtUp:
		return true
	default:
		return false
	}
}

// whole reports whether the store is itself a full copy, though maybe an old one.
func (s *survey) whole() bool {
	return s.marks&mapwire.Whole != 0 || s.marks&mapwire.Inherited != 0 && !s.noBootstrap
}

func (c *contact) reachable() bool {
	return c.state == earshot.PeerLinked || c.state == earshot.PeerRelayed
}

func (c *contact) refuses() bool {
	return c.state == earshot.PeerOneSided || c.state == earshot.PeerRefused
}

// audible reports whether any peer is reachable.
func (s *survey) audible() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.up > 0
}

// peerChanged reports whether a beacon is due because there is someone new to hear it.
func (s *survey) peerChanged(now time.Time, p earshot.PeerStats) (greet bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer chans.Signal(s.wake)
	c := s.contacts[p.ID]
	if c == nil {
		c = &contact{since: now}
		s.contacts[p.ID] = c
	}
	before := c.state
	if c.reachable() {
		s.up--
	}
	wasUp := c.reachable()
	if before == "" {
		s.peers++
	}
	if c.state, c.dialed = p.State, p.Addr != ""; p.State == earshot.PeerRemoved {
		s.peers--
		if c.state, c.silent = "", false; !c.holds || s.isReady() {
			delete(s.contacts, p.ID)
		}
	}
	// A node that has been reachable since before Open may have just died. It can even go
	// from relayed to linked, when an old link is put back to use.
	c.stale = c.reachable() && (before == "" || c.stale)
	if !c.answered && (c.refuses() || c.state == earshot.PeerLinked && !c.stale) {
		c.silent = true
	}
	if c.reachable() {
		s.up++
		if !wasUp {
			c.next, c.pause, c.unhelpful = now, 0, false
			greet = s.up == 1 || !c.met && !s.isReady()
		}
		if c.met = true; s.firstUp.IsZero() {
			s.firstUp = now
		}
	}
	s.greeted = s.greeted && !greet
	return greet
}

// hasGreeted notes that a beacon has asked who else there is.
func (s *survey) hasGreeted(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.greeted, s.quietSince = true, now
	chans.Signal(s.wake)
}

// A hint is what a broadcast or a request says of its sender. It may be old.
type hint int

const (
	exists     hint = iota // it has had the map open
	hasData                // and had data, or was reading its store
	readyData              // and was ready with it
	readyEmpty             // it was ready with nothing
)

func hintOf(theirs mapwire.Summary) hint {
	switch {
	case theirs.State&mapwire.Loading != 0:
		return hasData
	case theirs.Ready && theirs.Sum != sum{}:
		return readyData
	case theirs.Ready && theirs.Wall != 0: // the first release is slow to tell of a change
		return readyEmpty
	}
	return exists
}

// heard has a node asked soon. To a store that is whole, a hint is no more than
// that: the sender may have been gone for as long as this replica was.
func (s *survey) heard(now time.Time, id string, h hint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isReady() {
		return
	}
	if h == readyData && !s.whole() {
		s.source = id
	}
	c := s.contacts[id]
	if c == nil {
		if h == readyEmpty && s.witnesses() >= maxWitnesses || len(s.contacts)-s.peers >= maxStrangers && !s.forgetStranger() {
			return
		}
		c = &contact{since: now, witness: h == readyEmpty}
		s.contacts[id] = c
	}
	c.holds = c.holds || h == hasData && c.copiedAs == 0 && !s.whole()
	if c.failures == 0 || !c.summary.Ready && h == readyData {
		c.next = c.last.Add(firstPause)
	}
	chans.Signal(s.wake)
}

// witnesses counts those that have answered as ready replicas, or still may.
func (s *survey) witnesses() (n int) {
	for _, c := range s.contacts {
		if c.witness && (!c.asked || c.summary.Ready) {
			n++
		}
	}
	return n
}

// forgetStranger makes room for a contact, at the cost of one that holds nothing up.
func (s *survey) forgetStranger() bool {
	for id, c := range s.contacts {
		if c.state == "" && c.asked && !c.asking && !c.wanted && c.obstacle(true) == nil {
			delete(s.contacts, id)
			return true
		}
	}
	return false
}

// toAsk returns the nodes to ask now. answer must follow for each. Those that have yet to
// be asked go first, since readiness waits for them.
func (s *survey) toAsk(now time.Time) (ids []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.contacts[s.copying]; c != nil && c.summary.Ready && c.failures == 0 {
		return nil // that is likely to be enough
	}
	for _, again := range []bool{false, true} {
		for id, c := range s.contacts {
			if s.asking == maxAsking {
				return ids
			}
			if c.asked == again && !c.asking && !c.wanted && id != s.copying && !now.Before(c.next) && c.state != earshot.PeerConnecting {
				c.asking, c.last, s.asking, ids = true, now, s.asking+1, append(ids, id)
				s.postpone(now, c)
			}
		}
	}
	return ids
}

func (s *survey) postpone(now time.Time, c *contact) {
	c.pause = min(max(2*c.pause, firstPause), max(lastPause, time.Duration(len(s.contacts))*askSpacing))
	c.next = now.Add(c.pause)
}

// answer takes what came of asking a node for its summary.
func (s *survey) answer(now time.Time, id string, took time.Duration, theirs mapwire.Summary, ours sum, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer chans.Signal(s.wake)
	s.asking--
	c := s.contacts[id]
	if c == nil {
		return
	}
	if c.asking, c.asked = false, true; err == nil {
		c.answeredAt, c.took = now, min(cmp.Or(c.took, took), took)
	}
	if s.tried++; err == nil || s.asking == 0 && s.tried >= s.peers {
		s.markAnswered()
	}
	if _, failed := errors.AsType[*earshot.HandlerError](err); failed {
		// It has the map, and is reading its store or cannot be copied from.
		c.holds, c.copiedAs, c.problem = true, 0, err
		return
	}
	switch {
	case errors.Is(err, earshot.ErrNoHandler):
		c.answered, c.silent, s.slowest = true, false, max(s.slowest, took)
		if !c.holds {
			c.summary, c.problem = mapwire.Summary{}, nil
		}
	case err != nil:
		c.problem, c.silent = err, c.silent || !c.answered && !errors.Is(err, earshot.ErrUnreachable)
	case theirs.Sum == sum{}, theirs.Sum == ours && !theirs.Ready:
		s.vouched = s.vouched || theirs.Ready
		c.answered, c.silent, c.summary, c.problem = true, false, theirs, nil
		s.hasAllOf(c, theirs.Writer)
	default:
		c.answered, c.silent, c.summary, c.holds = true, false, theirs, c.copiedAs != theirs.Writer
		// While writes flow, it differs again as soon as it has been copied.
		if c.wanted = c.holds || theirs.Ready || now.Sub(c.copiedAt) >= lastPause; theirs.Ready {
			s.source = id
		}
	}
	// A newcomer may soon be the nearest to copy from, so its answer must not grow old.
	if err == nil && !theirs.Ready && s.source != "" && (c.fetching() || now.Sub(s.choosing) < 3*nearWait || s.choosing.IsZero()) {
		c.wanted, c.next = c.wanted && !c.fetching(), now.Add(nearWait/2)
	}
}

// toCopy returns the nearest replica to copy from. copyEnded must follow. One that is
// not ready may be behind, and is left until the others have had time to answer.
func (s *survey) toCopy(now time.Time, measure func() near.Distances) (id string, ok bool) {
	if !s.wantsAny() {
		return "", false
	}
	all := measure()
	s.mu.Lock()
	defer s.mu.Unlock()
	var best *contact
	rank := func(c *contact) int {
		if c.summary.Ready {
			return 2 * c.failures
		}
		return 2*c.failures + 3
	}
	for other, c := range s.contacts {
		if c.wanted && (best == nil || cmp.Or(rank(c)-rank(best), all.Of(other, c.took).Compare(all.Of(id, best.took))) < 0) {
			id, best = other, c
		}
	}
	if best == nil || !best.summary.Ready && s.expectsAnswers(now) || best.summary.Ready && s.awaitsNearer(now, all, all.Of(id, best.took)) {
		return "", false
	}
	best.wanted, s.copying = false, id
	return id, true
}

func (s *survey) wantsAny() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.contacts {
		if c.wanted {
			return true
		}
	}
	return false
}

// expectsAnswers reports whether a node that is newly known has yet to be asked.
func (s *survey) expectsAnswers(now time.Time) bool {
	for _, c := range s.contacts {
		if !c.asked && now.Sub(c.since) < s.settle {
			return true
		}
	}
	return false
}

// copyBegun is given the history of a ready replica.
func (s *survey) copyBegun(h history) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.known = h
	chans.Signal(s.progress)
}

// copyEnded takes the outcome of a pull. theirs is from when it began.
func (s *survey) copyEnded(now time.Time, id string, theirs mapwire.Summary, changed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer chans.Signal(s.wake)
	s.copying, s.lastTry = "", now
	s.copied = s.copied || err == nil && hintOf(theirs) == readyData
	c := s.contacts[id]
	if c == nil {
		return
	}
	if changed {
		c.pause = 0
	}
	if c.problem = err; err == nil {
		c.copiedAt, c.failures = now, 0
		s.hasAllOf(c, theirs.Writer)
	} else {
		c.failures++
		s.postpone(now, c)
	}
}

// hasAllOf notes that this replica has all that a contact had.
func (s *survey) hasAllOf(c *contact, writer uint64) {
	if c.copiedAs != writer {
		chans.Signal(s.progress)
	}
	c.holds, c.copiedAs = false, writer
}
