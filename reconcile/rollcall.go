package reconcile

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// Copies that are not known get settleTime to answer a broadcast of the roll call, or
	// settleTrips round trips to the farthest peer if that is longer.
	settleTime  = time.Second
	settleTrips = 10
	// connectWait is how long after Start a peer that is still connecting, or still to be found, is waited for.
	connectWait = 5 * time.Second
	// searchTime is how long Sync looks for a copy while none is in reach, as just after a partition.
	searchTime = 3 * time.Second
	// maxAsking bounds the copies that Sync has scanning at once, and again the introductions under way.
	maxAsking = 64
)

// A presence is how a copy answered the call to scan its table.
type presence struct {
	id    string
	reply *tablewire.Reply
	err   error
	at    time.Time
}

// A rollCall has every copy in reach scan its table. Each names the copies that it knows, so
// the call spreads to those that this one has not heard of. Nobody may have heard of a copy
// that has just started or come into reach, so the call is also broadcast, unless every node
// is known to be a copy.
type rollCall struct {
	*Syncer
	began    time.Time
	asked    map[string]time.Time
	absent   map[string]time.Time // when each was found out of reach
	asking   map[string]bool
	answered int
	open     bool // a copy has a peer that is not known to be one
	answers  chan presence
	changed  <-chan struct{} // closed when there is news of a copy
	greeted  bool
	called   time.Time // when the call was broadcast
}

func (s *Syncer) newRollCall() *rollCall {
	return &rollCall{
		Syncer: s, began: time.Now(), answers: make(chan presence, maxAsking),
		asked: make(map[string]time.Time), absent: make(map[string]time.Time), asking: make(map[string]bool),
	}
}

// askMore asks the copies that are newly known, or have been heard from since they were missed.
func (r *rollCall) askMore(ctx context.Context) {
	var known map[string]contact
	known, r.changed = r.copies.all()
	_, hash := r.copies.inReach()
	for id, c := range known {
		_, asked := r.asked[id]
		missed, absent := r.absent[id]
		again := absent && (c.gone.IsZero() || r.answered == 0 && time.Since(missed) >= beaconGap) && time.Since(r.began) < searchTime+connectWait
		if len(r.asking) == maxAsking || asked && !again {
			continue
		}
		r.asked[id], r.asking[id] = time.Now(), true
		delete(r.absent, id)
		go func() {
			reply, err := r.call(ctx, id, &tablewire.Request{Op: tablewire.Scan, Sync: true, Copies: hash})
			r.answers <- presence{id, reply, err, time.Now()}
		}()
	}
}

// take notes an answer, and reports whether it is from a copy in reach.
func (r *rollCall) take(p presence) bool {
	if delete(r.asking, p.id); outOfReach(p.err) {
		r.absent[p.id] = p.at
		r.open = r.open || errors.Is(p.err, earshot.ErrNoHandler) // it may relay for copies
		return false
	}
	r.answered++
	r.open = r.open || p.err != nil || p.reply.State&tablewire.Enclosed == 0
	return true
}

// patience returns how much longer to wait for copies that are not known yet, or not in reach yet.
func (r *rollCall) patience() time.Duration {
	peers := r.neighbours()
	var wait time.Duration
	if len(peers) == 0 && r.copies.count() == 0 {
		if s := r.node.Stats(); len(s.Peers) == 0 && s.Schedule.Ready { // the node is alone, and not still looking for its peers
			return 0
		}
		wait = connectWait - time.Since(r.started)
	}
	if r.answered == 0 {
		if wait = max(wait, searchTime-time.Since(r.began)); !r.greeted {
			r.greeted = true
			r.beacons.greet()
		}
	}
	if !r.open && r.enclosed(peers) { // the whole graph is accounted for
		return wait
	}
	if r.called.IsZero() && r.beacons.audible() {
		r.callOut(peers)
	}
	if !r.called.IsZero() {
		settle := settleTime
		for _, p := range peers {
			settle = max(settle, settleTrips*p.Cost)
		}
		wait = max(wait, settle-time.Since(r.called))
	}
	if slices.ContainsFunc(peers, func(p earshot.PeerStats) bool { return p.State == earshot.PeerConnecting }) {
		wait = max(wait, connectWait-time.Since(r.started))
	}
	return wait
}

// callOut has the copies that this one does not know make themselves known. A broadcast waits
// behind the application's own, so with no copy in reach the peers are asked directly as well.
func (r *rollCall) callOut(peers []earshot.PeerStats) {
	r.called = time.Now()
	known, hash := r.copies.inReach()
	r.tasks.start(func() { r.broadcast(&tablewire.Note{Copies: hash}) })
	for _, p := range peers {
		if len(known) == 0 && p.Hops > 0 {
			r.introduce(p.ID)
		}
	}
}

// introduce pings a node in the background. If that is a copy, each then knows the other.
func (s *Syncer) introduce(to string) {
	select {
	case s.introducing <- struct{}{}:
	default:
		return
	}
	s.tasks.start(func() {
		defer func() { <-s.introducing }()
		ctx, cancel := context.WithTimeout(s.life, searchTime+connectWait)
		defer cancel()
		_, _ = s.call(ctx, to, &tablewire.Request{Op: tablewire.Ping}) // a comparison will tell what is wrong
	})
}

// wait returns the answers that have come from copies in reach, after waiting up to d for news.
func (r *rollCall) wait(ctx context.Context, d time.Duration) (present []presence) {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case p := <-r.answers:
			if r.take(p) {
				present = append(present, p)
			}
		case <-r.changed:
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	for len(r.answers) > 0 {
		if p := <-r.answers; r.take(p) {
			present = append(present, p)
		}
	}
	r.askMore(ctx)
	return present
}
