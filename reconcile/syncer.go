package reconcile

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// channelPrefix starts the name of a table's topic, and of its service.
	channelPrefix = proto.ReconcileTopicPrefix
	maxName       = 200
	// closeWait is how long Close waits for the table's methods to return.
	closeWait = time.Second
)

// A Syncer keeps one copy of a table the same as the others. Make one with [Start].
// Its methods are safe for concurrent use.
type Syncer struct {
	node                *earshot.Node
	name, channel, zone string
	config              config
	schema              schema
	started             time.Time

	life    context.Context
	end     func(error)
	tasks   tasks
	release func() // gives up the service and the subscription, once

	index   *index
	access  *access
	scanner *scanner
	report  *report

	copies   *copies
	held     held
	beacons  *beacons
	suspects suspects
	turns    turns
	outbox   outbox
	inbox    inbox
	backlog  backlog

	introducing chan struct{} // has an element for each introduction under way
}

// Start has a table converge with those that other nodes of the connected graph have started
// under the same name, of 1 to 200 bytes. It returns at once, and scans the table in the
// background. A node can have one syncer for each name.
func Start(n *earshot.Node, name string, t Table, opts ...Option) (*Syncer, error) {
	s, err := start(n, name, t, opts)
	if err != nil {
		return nil, fmt.Errorf("reconcile: start %s: %w", quote(name), err)
	}
	return s, nil
}

func start(n *earshot.Node, name string, t Table, opts []Option) (*Syncer, error) {
	switch {
	case n == nil || n.ID() == "":
		return nil, errors.New("it needs a node from earshot.New")
	case t == nil:
		return nil, errors.New("nil table")
	case name == "" || len(name) > maxName:
		return nil, fmt.Errorf("a name has 1 to %d bytes, not %d", maxName, len(name))
	}
	c, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	s := &Syncer{
		node: n, name: name, channel: channelPrefix + name, zone: n.Stats().Zone, config: c, started: time.Now(),
		index:  newIndex(),
		report: &report{log: c.logger.With("node", n.ID(), "table", name), last: make(map[cause]time.Time)},
		copies: newCopies(n.ID()), introducing: make(chan struct{}, maxAsking),
	}
	if s.schema, err = schemaOf(t); err != nil {
		return nil, err
	}
	s.beacons = newBeacons(c.interval, s.copies)
	s.access = newAccess(t, s.index, c, s.report, &s.tasks)
	s.scanner = &scanner{
		guard: guard{method: "Scan", tasks: &s.tasks}, config: c, table: t, index: s.index, report: s.report,
		found: s.beacons.urge, loaded: make(chan struct{}), wake: newSignal(),
	}
	s.suspects.wake, s.outbox.wake, s.inbox.wake, s.turns.sessions = newSignal(), newSignal(), newSignal(), newSignal()
	s.life, s.end = context.WithCancelCause(context.Background())

	sub, err := n.Subscribe(s.channel, earshot.NewOnly())
	if err != nil {
		s.end(errClosed)
		return nil, err
	}
	remove, err := n.Handle(s.channel, s.serve)
	if err != nil {
		s.end(errClosed)
		return nil, errors.Join(err, sub.Close())
	}
	s.release = sync.OnceFunc(func() {
		remove()
		_ = sub.Close() // it cannot fail
	})
	for _, task := range []func(){
		func() { s.listen(sub) }, func() { s.scanner.run(s.life) }, s.watchPeers, s.beacon, s.spread, s.absorb, s.repair,
	} {
		s.tasks.start(task)
	}
	return s, nil
}

// Close stops the syncer, and ends the contexts of the table's methods. When it returns nil,
// none is running and none will be called. If one has not returned after a second, Close says
// so and leaves it behind. Writes that have not spread yet do so after the next Start; call
// [Syncer.Sync] first if they should not wait.
//
// Closing again does no harm. A syncer also stops when its node closes.
func (s *Syncer) Close() error {
	if s == nil || s.node == nil {
		return errNotStarted
	}
	s.end(errClosed)
	s.release()
	timer := time.NewTimer(closeWait)
	defer timer.Stop()
	select {
	case <-s.tasks.stop():
		return nil
	case <-timer.C:
		return fmt.Errorf("reconcile: close %q: %w: a call has not returned %v after its context ended", s.name, ErrTable, closeWait)
	}
}

// within returns a context that also ends when the syncer does.
func (s *Syncer) within(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if s.life.Err() != nil {
		cancel(errClosed)
	}
	stop := context.AfterFunc(s.life, func() { cancel(errClosed) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

func (s *Syncer) summary() tablewire.Summary {
	loading := !s.scanner.isLoaded() // first, so that the digest is as new as the claim
	return tablewire.Summary{Schema: s.schema.hash, Digest: s.index.digest(), Loading: loading, Zone: s.zone}
}

// equal reports whether two copies have the same rows.
func equal(a, b tablewire.Summary) bool {
	return a.Schema == b.Schema && a.Digest == b.Digest && !a.Loading && !b.Loading
}

// heard takes the summary in any message from another copy.
func (s *Syncer) heard(from string, theirs tablewire.Summary) {
	s.copies.heard(from, theirs.Zone != s.zone)
	if equal(theirs, s.summary()) {
		s.agreed(from)
	}
}

func (s *Syncer) agreed(with string) {
	s.held.forget(with)
	s.report.update(func(stats *Stats) { stats.LastAgreed = time.Now() })
}

func newSignal() chan struct{} { return make(chan struct{}, 1) }

// waitFor waits for a signal, for a time, or for the context to end.
func waitFor(ctx context.Context, wake <-chan struct{}, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-wake:
	case <-timer.C:
	case <-ctx.Done():
	}
}

// forever is longer than any wait that matters.
const forever = 24 * time.Hour

// backOff returns the pause after some failures: first, and then twice as long each time.
func backOff(first, most time.Duration, failures int) time.Duration {
	return min(first<<min(max(failures-1, 0), 20), most)
}
