package replica

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// rememberWait is how long WaitReady waits for the store to record readiness.
	rememberWait = time.Second
	// searchStart is how long WaitReady gives a search for peers to begin, since
	// dnspeers.Follow is started on a goroutine that may not have run yet.
	searchStart = 20 * time.Millisecond
)

// WaitReady waits until this replica has caught up: it has everything that a
// ready replica had, at some moment after Open. From then on it returns nil at
// once, even if ctx has ended, so a readiness probe can give it a short timeout.
// Until then its error says what it is waiting for.
//
// A replica asks its peers, and calls by Broadcast for replicas farther off. If it
// finds no ready one within a few seconds, it takes itself to be among the first,
// and is ready once it has what the others have. On a node that reaches none of its
// peers it waits, and so it does on one that has yet to find them by its seeds or by DNS.
// On a node that is alone, with no peers and none expected, it is ready without asking:
// see [earshot.Node.ExpectPeers].
//
// Time alone does not make it ready once it has seen a sign of data that it lacks,
// or of a living peer that has not answered. See also [WithoutBootstrap].
func (m *Map) WaitReady(ctx context.Context) error {
	if err := m.checkContext(ctx); err != nil {
		return err
	}
	if m.stopped() {
		return errClosed
	}
	if !m.survey.isReady() && len(m.node.Peers()) == 0 {
		if m.awaitSearch(ctx); m.alone() && !m.stopped() {
			m.judge(true)
		}
	}
	select {
	case <-m.remembered:
	case <-m.life.Done():
		return errClosed
	case <-ctx.Done():
		if v := m.judge(false); v.obstacle != nil {
			return fmt.Errorf("replica: not ready (%v): %w", v.obstacle, ctx.Err()) //nolint:errorlint // the cause is the context
		}
	}
	return nil
}

// alone reports whether the node has no peers, and expects none.
func (m *Map) alone() bool {
	if len(m.node.Peers()) > 0 {
		return false
	}
	s := m.node.Stats()
	return len(s.Peers) == 0 && s.Schedule.Ready
}

// awaitSearch waits until the node has reached its peers or is alone, or the replica is ready.
func (m *Map) awaitSearch(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.unready, cancel)()
	select {
	case <-time.After(searchStart):
		_ = m.node.WaitReady(ctx) // the caller looks at the outcome
	case <-ctx.Done():
	}
}

// judge makes the replica ready if it may be, given whether the node is alone.
func (m *Map) judge(alone bool) verdict {
	s := m.survey
	if s.isReady() {
		return verdict{}
	}
	damage := m.table.damageError()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isReady() {
		return verdict{}
	}
	v := s.verdict(time.Now(), alone)
	if v.obstacle == nil && damage != nil {
		v.obstacle = damage
	}
	if v.obstacle == nil {
		m.table.mark(mapwire.Whole)
		close(s.caughtUp)
		s.known = nil
		maps.DeleteFunc(s.contacts, func(_ string, c *contact) bool { return c.state == "" })
	}
	return v
}

// catchUp asks other nodes until the replica is ready, and then has the store remember that.
// stopAsking ends m.unready.
func (m *Map) catchUp(stopAsking context.CancelFunc) {
	defer stopAsking()
	restored := m.table.sum() != sum{}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for waiting := false; ; {
		v := m.judge(false)
		if v.obstacle == nil {
			break
		}
		if m.waiting.Store(v.waiting); v.waiting && !waiting {
			m.plan.owe(time.Now(), beacon{news: true})
		}
		waiting = v.waiting
		for _, id := range m.survey.toAsk(time.Now()) {
			m.tasks.Go(func() { m.ask(m.unready, id) })
		}
		chans.Signal(m.plan.work)
		if timer.Reset(firstPause); time.Until(v.until) > 0 {
			timer.Reset(min(time.Until(v.until), firstPause))
		}
		select {
		case <-timer.C:
		case <-m.survey.wake:
		case <-m.survey.caughtUp:
		case <-m.life.Done():
			return
		}
	}
	stopAsking()
	m.waiting.Store(false)
	// A store may hold writes that no broadcast carried, and newcomers may be waiting.
	if restored || !m.survey.hasCopied() {
		m.plan.owe(time.Now(), beacon{urgent: restored, news: true})
	}
	wait, cancel := context.WithTimeout(m.life, rememberWait)
	defer cancel()
	_ = m.table.save(wait) // maintain tries again
	close(m.remembered)
}

func (s *survey) hasCopied() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copied
}

// ask asks a node where its replica stands.
func (m *Map) ask(ctx context.Context, id string) {
	p, began := m.newPull(id), time.Now()
	_, err := p.check(ctx)
	ours := m.table.sum()
	if m.table.countDamaged() > 0 {
		ours = sum{} // there is something to copy even from its equal
	}
	m.survey.answer(time.Now(), id, time.Since(began), p.peer, ours, err)
}

// announceLoading tells newcomers, for as long as it takes to read the store, that
// there is something to wait for. It returns the function that ends that.
func (m *Map) announceLoading(merges bool) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	note := mapwire.Marshal(nil, &mapwire.Note{
		Merges: merges, Beacons: []mapwire.Summary{{Writer: 1, Sum: sum{1}, Ready: true, State: mapwire.Loading}},
	})
	go func() {
		defer close(done)
		for pause := firstPause; ; pause = briskInterval / 2 {
			select {
			case <-time.After(pause):
			case <-ctx.Done():
				return
			}
			if len(m.node.Peers()) > 0 {
				_ = m.node.Broadcast(ctx, m.channel, note) // a peer that asks is told too
			}
		}
	}()
	return func() {
		cancel()
		<-done
	}
}
