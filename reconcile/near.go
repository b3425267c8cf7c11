package reconcile

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/near"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// Rows should cross to a region or a zone once. So a copy that differs from a far one turns to
// near ones first, and of those the one with the lowest ID fetches for the rest. All of this
// saves bytes only: a copy that gets no help fetches from afar by itself.
const (
	// nearWait is how long near copies are given to answer.
	nearWait = time.Second
	// maxHelpers is how many of them are asked, and maxDetours how many are compared with.
	maxHelpers = 16
	maxDetours = 3
	// maxDelegations is how often in a row a leader is relied on, if that brings nothing.
	maxDelegations = 3
)

// A helper is a copy that has just answered a ping.
type helper struct {
	id string
	*tablewire.Reply
}

// A view is how far away the other copies are.
type view struct {
	peers near.Distances
	known map[string]contact
}

func (s *Syncer) view() view {
	known, _ := s.copies.all()
	return view{near.Peers(s.neighbours()), known}
}

// distance returns a copy's, and whether it is known.
func (v view) distance(id string) (near.Distance, bool) {
	d := v.peers.Of(id, v.known[id].took)
	d.Far = d.Far || v.known[id].otherZone
	return d, d.Linked && d.Cost > 0 || v.known[id].isMeasured()
}

// ping asks a copy where it stands. If its distance is not known, it is timed on a second
// request, since the first may have had to search for a route.
func (s *Syncer) ping(ctx context.Context, v view, id string, request tablewire.Request) (*tablewire.Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, nearWait)
	defer cancel()
	reply, err := s.call(ctx, id, &request)
	_, known := v.distance(id)
	if began := time.Now(); err == nil && !known {
		if reply, err = s.call(ctx, id, &tablewire.Request{}); err == nil {
			s.copies.measure(id, time.Since(began))
		}
	}
	if !known && errors.Is(err, context.DeadlineExceeded) {
		s.copies.measure(id, nearWait)
	}
	return reply, err
}

// helpers returns those of some copies that are clearly nearer than far and can be compared
// with: the nearest region first, and by ID.
func (s *Syncer) helpers(ctx context.Context, far string, candidates func(view) []string) []helper {
	v := s.view()
	// A copy that has just started knows few others, and learns of the rest here.
	if _, known := v.distance(far); !s.copies.introduced.Swap(true) || !known && len(v.known) > 1 {
		_, hash := s.copies.inReach()
		_, _ = s.ping(ctx, v, far, tablewire.Request{Copies: hash}) // the comparison will tell what is wrong
		v = s.view()
	}
	limit, _ := v.distance(far)
	if !(near.Distance{}).Nearer(limit) {
		return nil
	}
	var nearer, unknown []string
	for _, id := range candidates(v) {
		switch d, known := v.distance(id); {
		case id == far || !v.known[id].gone.IsZero() || s.suspects.resting(id):
		case !known && (d.Cost == 0 || d.Nearer(limit)):
			unknown = append(unknown, id)
		case d.Nearer(limit):
			nearer = append(nearer, id)
		}
	}
	slices.Sort(nearer)
	var (
		asking sync.WaitGroup
		mu     sync.Mutex
		found  []helper
	)
	for _, id := range slices.Concat(nearer[:min(len(nearer), maxHelpers)], unknown[:min(len(unknown), maxHelpers)]) {
		asking.Go(func() {
			if reply, err := s.ping(ctx, v, id, tablewire.Request{}); err == nil && !reply.Summary.Loading && reply.State&tablewire.Ailing == 0 {
				mu.Lock()
				defer mu.Unlock()
				found = append(found, helper{id, reply})
			}
		})
	}
	asking.Wait()
	return s.view().nearest(found, limit)
}

// nearest keeps the helpers that are nearer than a limit and than which none is clearly nearer, by ID.
func (v view) nearest(helpers []helper, limit near.Distance) []helper {
	best := limit
	for _, h := range helpers {
		if d, _ := v.distance(h.id); d.Compare(best) < 0 {
			best = d
		}
	}
	helpers = slices.DeleteFunc(helpers, func(h helper) bool {
		d, _ := v.distance(h.id)
		return !d.Nearer(limit) || best.Nearer(d)
	})
	slices.SortFunc(helpers, func(a, b helper) int { return cmp.Compare(a.id, b.id) })
	return helpers
}

// tryNear gets from nearer copies what they have, and reports whether that makes a comparison
// with the suspect needless. Its error is errLater while one of them is fetching.
func (s *Syncer) tryNear(ctx context.Context, a *attempt, far *suspect) (done bool, err error) {
	if far.summary.Schema != s.schema.hash && far.summary != (tablewire.Summary{}) {
		return false, nil
	}
	helpers := s.helpers(ctx, far.id, func(v view) []string { return slices.Collect(maps.Keys(v.known)) })
	if len(helpers) == 0 {
		return false, nil
	}
	visit := func(h helper) error {
		if equal(h.Summary, s.summary()) {
			return nil
		}
		return s.reconcileWith(ctx, a, suspect{id: h.id, since: far.since, invited: far.invited})
	}
	if i := slices.IndexFunc(helpers, func(h helper) bool { return equal(h.Summary, far.summary) }); i >= 0 {
		if err := visit(helpers[i]); err == nil || errors.Is(err, errLater) {
			return true, err
		}
	}
	if slices.ContainsFunc(helpers, func(h helper) bool { return h.State&tablewire.Fetching != 0 }) {
		return false, errLater
	}
	if leader := helpers[0]; leader.id < s.node.ID() && s.suspects.mayDelegate(s.index.digest()) {
		if far.leader != leader.id {
			far.leader = leader.id
			if _, err := s.ping(ctx, s.view(), leader.id, tablewire.Request{Nodes: []tablewire.Name{tablewire.Name(far.id)}}); err == nil {
				return false, errLater
			}
		} else if leader.State&tablewire.Pending != 0 && time.Since(far.since) < turnWait {
			return false, errLater
		} else if err := visit(leader); err == nil || errors.Is(err, errLater) {
			s.suspects.delegated(s.index.digest())
			return true, err
		}
	}
	visited := make(map[tablewire.Summary]bool)
	for _, h := range helpers {
		if len(visited) < maxDetours && !visited[h.Summary] && !s.suspects.resting(h.id) {
			if visited[h.Summary] = true; errors.Is(visit(h), errLater) {
				return false, errLater
			}
		}
	}
	return equal(far.summary, s.summary()), nil
}

// catchUp serves another copy's Sync. It fetches from one of some copies with which that has
// already reconciled, if one is nearer. The first of them has the most of its rows.
func (s *Syncer) catchUp(ctx context.Context, far string, sources []tablewire.Name) {
	s.copies.heardOf(sources)
	helpers := s.helpers(ctx, far, func(v view) (ids []string) {
		for _, id := range sources {
			if _, known := v.known[string(id)]; known {
				ids = append(ids, string(id))
			}
		}
		return ids
	})
	if len(helpers) == 0 {
		return
	}
	source := slices.MinFunc(helpers, func(a, b helper) int {
		return slices.Index(sources, tablewire.Name(a.id)) - slices.Index(sources, tablewire.Name(b.id))
	})
	p := s.newSession(source.id)
	p.allowance = 0
	if reply, err := p.compare(ctx); err == nil && !reply.Summary.Loading {
		if g, err := p.measure(ctx, reply); err == nil {
			_ = p.run(ctx, g) // the caller compares next, and meets whatever is left
		}
	}
}
