package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A dial counts ticks and does not read the clock: in a process that is short of CPU the
// ticks come late, as the answer does, and giving up would only add work.
const (
	freshTicks  = 20
	tick        = timers.FreshAttempt / freshTicks
	besideTicks = int(timers.Beside / tick)
)

// dialAddr dials one address, in a way that suits how long it has been silent.
func (t *Transport) dialAddr(ctx context.Context, d *dial, addr netip.AddrPort) error {
	past := t.unanswered.update(addr, func(f *failure, now time.Time) { f.last = now })
	if !d.identifies && t.rests(d.id, past.since) {
		return past.err
	}
	f := t.flows.open(addr)
	defer t.flows.close(f)
	before := f.answers.Load()

	err := t.race(ctx, d, addr, f, past)
	answered := f.answers.Load() != before
	if errors.Is(err, proto.ErrNoAnswer) {
		// The words are the same for every dial, so that one fault is one event.
		if err = fmt.Errorf("%w within %v", proto.ErrNoAnswer, t.silence); answered {
			err = errStalled
		}
		if cause := f.sendError(); cause != nil {
			err = fmt.Errorf("%w: packets cannot be sent: %w", err, cause)
		}
	}
	if answered {
		t.unanswered.forget(addr)
	} else if errors.Is(err, proto.ErrNoAnswer) {
		t.unanswered.extend(addr, past, err)
	}
	return err
}

// rests reports whether to send nothing for now to a peer that has been silent since then.
// Our packets may be what keeps a stale port mapping alive, and a borrowed socket has no
// other port to try. The two ends take turns by the wall clock, so that one of them is
// always dialling. If their clocks disagree, a link may heal later.
func (t *Transport) rests(id string, since time.Time) bool {
	phase := time.Duration(time.Now().UnixNano())
	if t.id < id {
		phase += timers.RestCycle / 2
	}
	phase %= timers.RestCycle
	return t.owned == nil && phase < timers.Rest && time.Since(since)-phase >= timers.RestAfter
}

// race keeps one connection trying for the whole dial, in case the other end is slow. Until
// the address answers it keeps a fresh one beside it, in case that end has just come up.
// It does the same for a handshake that stands still, in case that end has restarted.
func (t *Transport) race(ctx context.Context, d *dial, addr netip.AddrPort, f *flow, past failure) error {
	progress := progress{answers: f.answers.Load()}
	results, running := make(chan error), 0
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		for cancel(); running > 0; running-- {
			<-results //nolint:errcheck // it has lost the race
		}
	}()
	start := func(attempt func(context.Context, *dial, *flow) error) context.CancelFunc {
		ctx, cancel := context.WithCancel(ctx)
		running++
		go func() { results <- attempt(ctx, d, f) }()
		return cancel
	}
	start(t.attempt)
	stopFresh := func() {}
	// Every other dial waits longer. A listener sends nothing while its certificate
	// callback or its signer runs.
	usual := int(t.silence / tick)
	patience := usual
	if past.count%2 == 1 {
		patience = patience * 5 / 2
	}
	nextFresh := besideTicks
	timer := time.NewTimer(tick)
	defer timer.Stop()
	for ticks := 0; ; {
		select {
		case err := <-results:
			// These two say only that another connection has taken this one's place.
			if running--; running == 0 || !errors.Is(err, context.Canceled) && !errors.Is(err, errSpare) {
				return err
			}
			continue
		case <-timer.C:
		}
		ticks++
		progress.note(ticks, f.answers.Load())
		switch {
		case ticks >= usual && f.sendError() != nil: // no handshake can get on
			return proto.ErrNoAnswer
		case progress.first != 0:
			// From here on each connection ends by itself.
			if ticks >= nextFresh && progress.stalled(ticks) {
				stopFresh()
				stopFresh, nextFresh = start(t.attempt), ticks+besideTicks
			}
		case ticks >= patience, ticks == usual && t.moved(ctx, d, addr), past.count > 0 && !d.identifies && t.rests(d.id, past.since):
			return proto.ErrNoAnswer
		case ticks%freshTicks == 0:
			stopFresh()
			// A firewall may let only the node's own port through, so the two take turns.
			if t.owned != nil && ticks/freshTicks%2 == 1 && time.Since(past.since) >= timers.NewPort {
				stopFresh = start(t.attemptFromNewPort)
			} else {
				stopFresh = start(t.attempt)
			}
		}
		timer.Reset(tick)
	}
}

// moved reports whether the dial's name has ceased to lead to an address.
func (t *Transport) moved(ctx context.Context, d *dial, addr netip.AddrPort) bool {
	addrs, err := t.resolve(ctx, d.addr)
	return err == nil && !slices.Contains(addrs, addr)
}

// progress follows the answers to a dial.
type progress struct {
	answers     uint64
	first, last int // the ticks at which they grew, or 0
}

func (p *progress) note(ticks int, answers uint64) {
	if answers != p.answers {
		p.answers, p.first, p.last = answers, cmp.Or(p.first, ticks), ticks
	}
}

func (p *progress) stalled(ticks int) bool {
	return time.Duration(ticks-p.last)*tick >= timers.Stalled(time.Duration(p.first)*tick)
}

func (t *Transport) attempt(ctx context.Context, d *dial, f *flow) error {
	_, err := t.connect(ctx, d, f, t.quic)
	return err
}

// attemptFromNewPort uses a socket of its own, which lasts as long as the connection.
func (t *Transport) attemptFromNewPort(ctx context.Context, d *dial, f *flow) error {
	local := addrPort(t.Addr()).Addr()
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, 0)))
	if err != nil {
		return t.attempt(ctx, d, f)
	}
	via := &quic.Transport{Conn: forQUIC(conn, &t.flows)}
	l, err := t.connect(ctx, d, f, via)
	t.tasks.Go(func() {
		if err == nil {
			<-l.down
		}
		_, _ = via.Close(), conn.Close() // there is nobody to tell
	})
	return err
}

// connect makes one connection, and a link of it.
func (t *Transport) connect(ctx context.Context, d *dial, f *flow, via *quic.Transport) (*Link, error) {
	creds, remote := t.creds.Load(), net.UDPAddrFromAddrPort(f.addr)
	// Our own callbacks may be slow too, and nothing is sent while they run.
	cfg := creds.dialTLS(d.id, ends{via.Conn.LocalAddr(), remote}, func() { f.answers.Add(1) })
	conn, err := via.Dial(ctx, remote, cfg, t.quicConfig)
	if _, idle := errors.AsType[*quic.IdleTimeoutError](err); idle {
		return nil, proto.ErrNoAnswer
	} else if _, slow := errors.AsType[*quic.HandshakeTimeoutError](err); slow {
		return nil, errSlowHandshake
	} else if e, ok := errors.AsType[*quic.TransportError](err); ok && e.ErrorCode == noSharedParameters && creds.needsP256() {
		return nil, refusal(errNoFIPSCurve)
	} else if err != nil {
		return nil, explain(err)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	t.tasks.Go(func() { cancel(t.watchHellos(ctx)) })

	l := t.newLink(conn, via)
	l.preferred = d.confirms
	if err = l.call(ctx, d, creds); errors.Is(err, context.Canceled) {
		hangUp(conn, proto.ErrUnused) // the other end may have its link already, and nothing has failed
	} else if err != nil {
		hangUp(conn, err)
		switch cause := context.Cause(conn.Context()); {
		case errors.As(cause, new(*quic.IdleTimeoutError)):
			err = proto.ErrNoAnswer
		case errors.As(cause, new(*quic.StatelessResetError)):
			err = errDropped
		}
	}
	return l, err
}

// watchHellos returns when the hellos have gone on for too long. If they stall, QUIC's own
// idle timeout comes sooner.
func (t *Transport) watchHellos(ctx context.Context) error {
	timer := time.NewTimer(tick)
	defer timer.Stop()
	for range t.handshakeTimeout / tick {
		select {
		case <-ctx.Done():
			return nil
		case <-timer.C:
		}
		timer.Reset(tick)
	}
	return errSlowHandshake
}
