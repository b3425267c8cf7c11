package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A dial counts ticks and does not read the clock: in a process that is short of CPU the
// ticks come late, as the answer does, and giving up would only add work.
const (
	freshTicks = 20
	tick       = timers.FreshAttempt / freshTicks
)

// dialAddr dials one address, in a way that suits how long it has been silent.
func (t *Transport) dialAddr(ctx context.Context, d *dial, addr netip.AddrPort) error {
	past := t.unanswered.update(addr, func(f *failure, now time.Time) { f.last = now })
	if t.rests(d.id, past.since) {
		return past.err
	}
	f := t.flows.open(addr)
	defer t.flows.close(f)
	before := f.answers.Load()
	answered := func() bool { return f.answers.Load() != before }

	err := t.race(ctx, d, f, past, answered)
	if errors.Is(err, proto.ErrNoAnswer) {
		err = fmt.Errorf("%w for %v", proto.ErrNoAnswer, t.silence)
		if cause := f.sendError(); cause != nil {
			err = fmt.Errorf("%w: packets cannot be sent: %w", err, cause)
		}
	}
	if answered() {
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
func (t *Transport) race(ctx context.Context, d *dial, f *flow, past failure, answered func() bool) error {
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
	// Every other dial waits as long as QUIC does. A listener sends nothing while its
	// certificate callback or its signer runs.
	patient := past.count%2 == 1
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
		switch {
		case answered():
			continue // from here on each connection looks after itself
		case !patient && ticks >= int(t.silence/tick), past.count > 0 && t.rests(d.id, past.since):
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
	} else if err != nil {
		return nil, explain(err)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	t.tasks.Go(func() { cancel(t.watchHellos(ctx, conn)) })

	l := t.newLink(conn, via)
	l.preferred = d.confirms
	if err = l.call(ctx, d.id, creds); errors.Is(err, context.Canceled) {
		hangUp(conn, proto.ErrUnused) // the other end may have its link already, and nothing has failed
	} else if err != nil {
		hangUp(conn, err)
	}
	return l, err
}

// watchHellos returns when the hellos have stalled, or gone on for too long.
func (t *Transport) watchHellos(ctx context.Context, conn *quic.Conn) error {
	timer := time.NewTimer(tick)
	defer timer.Stop()
	var packets uint64
	var silent time.Duration
	for range t.handshakeTimeout / tick {
		select {
		case <-ctx.Done():
			return nil
		case <-timer.C:
		}
		silent += tick
		if n := conn.ConnectionStats().PacketsReceived; n != packets {
			packets, silent = n, 0
		}
		if silent >= t.handshakeTimeout/2 {
			return proto.ErrNoAnswer
		}
		timer.Reset(tick)
	}
	return errSlowHandshake
}
