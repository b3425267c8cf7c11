package configagent

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// reviewTime is how often a wait for everyone looks who has joined or left.
const reviewTime = 250 * time.Millisecond

// Whom says which nodes to wait for.
type Whom struct {
	// All is the listed peers and the members that have not left, as any of them knows them.
	All bool
	IDs []string
}

// A Report says who has a write.
type Report struct {
	// Complete says that nobody is missing.
	Complete bool `json:"complete"`
	// Replaced says that a later write to the key has won. Those who are done may have that one.
	Replaced bool `json:"replaced"`
	// Done has the nodes that have stored the write and, if they export, put the file right.
	Done    []string  `json:"done"`
	Missing []Missing `json:"missing"`
}

// Missing is a node that is not done, or a seed behind which there may be some.
type Missing struct {
	ID     string `json:"id"`
	Stored bool   `json:"stored"` // only its file is wanting
	Reason string `json:"reason"`
}

// A wait follows one write to a set of nodes, which may change meanwhile.
type wait struct {
	*Agent
	key     string
	whom    Whom
	changed chan struct{}
	running sync.WaitGroup

	mu      sync.Mutex
	own     []string  // the IDs that this agent would wait for, sorted
	digest  string    // of own, in a wait for everyone
	seeds   []Missing // that stand for agents of which it does not know
	targets map[string]*target
}

// A target is one node of a wait. The wait's mutex guards it.
type target struct {
	cancel       context.CancelFunc
	stored, done bool
	reason       string   // empty while it does not answer
	others       []string // the IDs that it knows of, and this agent does not
}

// Wait follows a write that Write has taken, until everyone has it or ctx ends. It
// calls progress, which may be nil, as nodes are done. An error says that the agent
// cannot tell who should have it.
func (a *Agent) Wait(ctx context.Context, write Write, whom Whom, progress func(done, total int)) (Report, error) {
	w := &wait{Agent: a, key: write.Key, whom: whom, changed: make(chan struct{}, 1), targets: map[string]*target{}}
	ctx, cancel := context.WithCancel(ctx)
	defer w.running.Wait()
	defer cancel()
	defer context.AfterFunc(a.life, cancel)()
	if whom.All {
		_ = a.roster.doChores(ctx, true) // so that a restart remembers all who were waited for; maintain reports a failure
	}
	ticks := time.Tick(reviewTime)
	for review := true; ; {
		if review {
			if err := w.review(); err != nil {
				return Report{}, err
			}
		}
		done, total := w.adjust(ctx)
		if done == total && !review && whom.All {
			review = true // the last word is on the latest list
			continue
		}
		if done == total || ctx.Err() != nil {
			report := w.report()
			report.Replaced = a.replaced(write)
			return report, nil
		}
		if progress != nil {
			progress(done, total)
		}
		select {
		case <-w.changed:
			review = false
		case <-ticks:
			review = true
		case <-ctx.Done():
		}
	}
}

// review reads who this agent would wait for.
func (w *wait) review() (err error) {
	own, digest := slices.Sorted(slices.Values(w.whom.IDs)), ""
	var seeds []Missing
	if w.whom.All {
		// These come before the roster, which has a member before the seeds are dropped.
		seeds = w.doubtedSeeds(w.met.Load())
		outsiders := w.doubtedSeeds(true)
		if own, err = w.roster.ids(); len(own) > 1 {
			seeds = outsiders
		}
		digest = digestIDs(own)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.own, w.digest, w.seeds = own, digest, seeds
	return err
}

// adjust follows each node that this agent knows of, or that one of those does, and
// no other. So an agent that has only just started leaves nobody out.
func (w *wait) adjust(ctx context.Context) (done, total int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	wanted := make(map[string]bool, len(w.own))
	for queue := slices.Clone(w.own); len(queue) > 0; queue = queue[1:] {
		id := queue[0]
		if wanted[id] {
			continue
		}
		wanted[id] = true
		t := w.targets[id]
		if t == nil {
			following, cancel := context.WithCancel(ctx)
			t = &target{cancel: cancel}
			w.targets[id] = t
			w.running.Go(func() { w.follow(following, id, t) })
		}
		if queue = append(queue, t.others...); t.done {
			done++
		}
	}
	for id, t := range w.targets {
		if !wanted[id] {
			t.cancel()
			delete(w.targets, id)
		}
	}
	return done, len(w.targets) + len(w.seeds)
}

func (w *wait) report() Report {
	unreached, strangers := map[string]string{}, w.strangers()
	for _, p := range w.Node.Stats().Peers {
		if p.Hops == 0 && p.Reason != "" {
			unreached[p.ID] = ": " + p.Reason
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	r := Report{Done: []string{}, Missing: append([]Missing{}, w.seeds...)}
	for _, id := range slices.Sorted(maps.Keys(w.targets)) {
		switch t := w.targets[id]; {
		case t.done:
			r.Done = append(r.Done, id)
		case t.reason == "" && strangers[id]:
			r.Missing = append(r.Missing, Missing{id, t.stored, "it does not answer, and this agent knows of nobody with that ID"})
		case t.reason == "" || unreached[id] != "":
			r.Missing = append(r.Missing, Missing{id, t.stored, "it does not answer" + unreached[id]})
		default:
			r.Missing = append(r.Missing, Missing{id, t.stored, t.reason})
		}
	}
	r.Complete = len(r.Missing) == 0
	return r
}

// strangers returns the IDs that the caller named, and that are neither peers nor members.
func (w *wait) strangers() map[string]bool {
	if len(w.whom.IDs) == 0 {
		return nil
	}
	known, err := w.roster.ids()
	if err != nil {
		return nil
	}
	strangers := map[string]bool{}
	for _, id := range w.whom.IDs {
		strangers[id] = true
	}
	for _, id := range append(known, w.peerIDs()...) {
		delete(strangers, id)
	}
	return strangers
}
