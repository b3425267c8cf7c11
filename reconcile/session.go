package reconcile

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// A message starts with firstBudget bytes of rows. The budget grows while replies come within
	// quickReply, and shrinks when they take slowReply, beside the path's own delay. The
	// application's requests queue behind them.
	firstBudget = 32 << 10
	leastBudget = 4 << 10
	maxBudget   = 1 << 20
	quickReply  = 250 * time.Millisecond
	slowReply   = time.Second
	// messageOverhead is about the size of a message with no rows.
	messageOverhead = 256
	// requestWait ends a request to a copy that is alive but does not answer.
	requestWait = 5 * time.Minute
	// A session gives up when hopelessRows have failed with no success between them.
	hopelessRows = 1024
)

// A session is one comparison with another copy, and the trade in the rows that differ.
// The other copy keeps no state for it.
type session struct {
	*Syncer
	with    string
	sync    bool     // it serves a call of Sync, and tries even the rows that are held
	attempt *attempt // nil, unless it is periodic
	// fetching says that it expects many rows.
	fetching bool
	// contest has a row that both copies hold given, whatever the allowance.
	contest bool
	before  holds

	mu        sync.Mutex
	budget    int
	rtt       time.Duration
	theirs    tablewire.Summary // from the last reply
	allowance int               // bytes of rows that may still be given
	tally
	holds        holds // the rows that have failed, or were left out for having failed before
	failing      int   // rows that have failed since the last success
	failingSince time.Time
}

// A tally is what came of a session.
type tally struct {
	taken, given int  // rows that changed this table, and the other
	left         bool // this copy has rows that the other should fetch
	cut          bool // it ended early
	failed       int
	first        [kinds]*failure
	remote       [kinds]bool // whether that one was the other copy's
}

func (s *Syncer) newSession(with string) *session {
	return &session{Syncer: s, with: with, before: s.held.with(with), budget: firstBudget, allowance: math.MaxInt, holds: make(holds)}
}

// call makes a request of another copy.
func (s *Syncer) call(ctx context.Context, to string, request *tablewire.Request) (*tablewire.Reply, error) {
	request.Summary = s.summary()
	payload := wire.Marshal(make([]byte, 0, messageOverhead+requestSize(request)), request)
	payload, err := s.deliver(ctx, to, payload, countGiven(request.Offers))
	if err != nil {
		if ctx.Err() != nil {
			return nil, fmt.Errorf("waiting for its reply: %w", context.Cause(ctx))
		}
		return nil, err
	}
	reply := new(tablewire.Reply)
	if err := wire.Unmarshal(payload, reply); err != nil {
		return nil, err
	}
	s.report.received(len(reply.Rows), len(payload))
	s.heard(to, reply.Summary)
	s.copies.heardOf(reply.Copies)
	switch {
	case reply.Summary.Schema != s.schema.hash:
		return nil, s.schema.refusal(s.node.ID(), to, reply.Schema)
	case reply.State&tablewire.Refused == 0:
		return reply, nil
	case len(reply.Failures) == 0:
		return nil, malformed("a refusal with no reason")
	}
	return nil, fromWire(reply.Failures[0])
}

// requestSize and replySize return about the bytes of a message's rows, sketch or list.
func requestSize(request *tablewire.Request) (bytes int) {
	for _, o := range request.Offers {
		bytes += Row(o.Row).size()
	}
	return bytes
}

func replySize(reply *tablewire.Reply) int {
	bytes := len(reply.Data)
	for _, r := range reply.Rows {
		bytes += Row(r).size()
	}
	return bytes
}

// deliver sends a request that carries some rows, and returns the reply. A request is lost with
// the link that it was on, although another route may lead to the copy. So one for a copy that
// was in reach is sent a second time, which does no harm: a row may be merged however often.
func (s *Syncer) deliver(ctx context.Context, to string, request []byte, rows int) ([]byte, error) {
	for again := s.copies.isInReach(to); ; again = false {
		s.report.update(func(stats *Stats) { stats.RoundTrips++ })
		s.report.sent(rows, len(request))
		reply, err := s.node.Request(ctx, to, s.channel, request)
		if outOfReach(err) {
			s.copies.lost(to)
		}
		if !again || !errors.Is(err, earshot.ErrUnreachable) {
			return reply, err
		}
	}
}

func outOfReach(err error) bool {
	return errors.Is(err, earshot.ErrUnreachable) || errors.Is(err, earshot.ErrNoHandler)
}

// ask makes a request, and fits the budget to how long it takes.
func (p *session) ask(ctx context.Context, request *tablewire.Request) (*tablewire.Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, requestWait+4*p.config.timeout)
	defer cancel()
	budget, began := p.currentBudget(), time.Now()
	request.Sync, request.Budget = p.sync, uint32(budget)
	reply, err := p.call(ctx, p.with, request)
	if err != nil {
		return nil, err
	}
	p.turns.move(p.attempt, p.fetching)
	took, bytes := time.Since(began), requestSize(request)+replySize(reply)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.theirs = reply.Summary
	if p.rtt == 0 || took < p.rtt {
		p.rtt = max(took, 1)
	}
	switch {
	case request.Op == tablewire.Symbols || request.Op == tablewire.CatchUp:
	case took > slowReply+4*p.rtt:
		p.budget = max(min(p.budget, budget/2), leastBudget)
	case took < quickReply+p.rtt && bytes >= budget/2:
		p.budget = min(max(p.budget, 4*budget), maxBudget)
	case took < slowReply/2+2*p.rtt && bytes >= budget/2:
		p.budget = min(max(p.budget, budget+budget/2), maxBudget)
	}
	return reply, nil
}

func (p *session) currentBudget() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.budget
}

// compare begins a comparison.
func (p *session) compare(ctx context.Context) (*tablewire.Reply, error) {
	p.report.update(func(s *Stats) { s.Comparisons++ })
	p.turns.move(p.attempt, false)
	return p.ask(ctx, &tablewire.Request{Op: tablewire.Compare})
}

// allow charges a row to the allowance. If it cannot, the row is left for the other copy to fetch.
func (p *session) allow(bytes int, contested bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if contested && p.contest {
		return true
	}
	if bytes > p.allowance {
		p.left = true
		return false
	}
	p.allowance -= bytes
	return true
}

// note adds to the tally the rows that have been dealt with.
func (p *session) note(taken, given int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.taken, p.given = p.taken+taken, p.given+given; taken+given > 0 {
		p.failing = 0
	}
}

// fail notes that a row could not be reconciled.
func (p *session) fail(hash uint64, f *failure, remote bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.first[f.kind] == nil {
		p.first[f.kind], p.remote[f.kind] = f, remote
	}
	if p.failed++; !f.early() {
		if p.failing++; p.failing == 1 {
			p.failingSince = time.Now()
		}
	}
	if failures := p.before[hash].failures + 1; len(p.holds) < maxHeld {
		p.holds[hash] = hold{failures, time.Now().Add(backOff(firstHold, lastHold, failures)), f.kind == unsettled}
	}
}

var errHopeless = errors.New("the rest were not tried")

// hopeless reports whether a table seems to fail for every row.
func (p *session) hopeless() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.failing >= hopelessRows || p.failing > 1 && time.Since(p.failingSince) > 3*p.config.timeout
}

// finish records what came of the session, given the error that cut it short, if one did.
// It returns every error.
func (p *session) finish(cut error) error {
	if p.cut = cut != nil; p.cut { // the rows that were not reached may still differ
		all := maps.Clone(p.before)
		if all == nil {
			all = make(holds)
		}
		maps.Copy(all, p.holds)
		p.holds = all
	} else if len(p.holds) == 0 && !p.left {
		p.agreed(p.with)
	}
	p.held.set(p.with, p.holds)
	if p.taken+p.given > 0 {
		p.report.log.Debug("reconciled", "copy", p.with, "taken", p.taken, "given", p.given)
	}
	var errs []error
	for _, f := range p.first {
		if f == nil {
			continue
		}
		if errs = append(errs, f); p.remote[f.kind] || f.method == "" { // or else the table's guard has
			p.reportFault(p.with, f)
		}
	}
	if p.failed > len(errs) {
		errs = append(errs, fmt.Errorf("%d rows failed in all", p.failed))
	}
	return joinErrors(append(errs, cut))
}

// reportFault reports what went wrong with another copy, other than in this node's table.
func (s *Syncer) reportFault(with string, err error) {
	f := asFailure(fmt.Errorf("copy %q: %w", with, err))
	if errors.Is(f, ErrTable) {
		f.kind = interrupted
	}
	s.report.fail(f)
}
