package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/proto"
)

const (
	resolveTimeout = 5 * time.Second
	// stagger is the head start that each of a name's addresses gets.
	stagger = 200 * time.Millisecond
	// An attempt ends after half the link timeout, within these bounds, with no
	// packet from the other end. That time is counted in silentTicks ticks.
	minSilence  = 2 * time.Second
	maxSilence  = time.Minute
	silentTicks = 20
)

// A dial is a call of Dial, which ends as soon as any link to its peer is up.
type dial struct{ cancel context.CancelCauseFunc }

// CheckAddr checks the syntax of a peer's host:port.
func CheckAddr(addr string) error {
	_, _, err := splitAddr(addr)
	return err
}

func splitAddr(addr string) (string, uint16, error) {
	host, digits, err := net.SplitHostPort(addr)
	if err != nil {
		return "", 0, fmt.Errorf("bad address %q, want host:port: %w", addr, err)
	}
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || port == 0 {
		return "", 0, fmt.Errorf("bad address %q: the port must be a number from 1 to 65535", addr)
	}
	if _, err := netip.ParseAddr(host); err != nil {
		odd := func(r rune) bool {
			return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-._", r)
		}
		if host == "" || len(host) > 254 || strings.ContainsFunc(host, odd) {
			return "", 0, fmt.Errorf("bad address %q: the host must be a name or an IP address", addr)
		}
	}
	return host, uint16(port), nil
}

// Dial makes one attempt to link to the peer, on every address that addr now
// resolves to. It returns nil once a link to the peer is up, whichever end
// dialled it, and gives up after a silence set by [Config.LinkTimeout].
func (t *Transport) Dial(ctx context.Context, id, addr string) error {
	switch {
	case ctx == nil:
		return errors.New("nil context")
	case id == "" || id == t.id:
		return fmt.Errorf("cannot dial the ID %q", id)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(t.ctx, func() { cancel(errClosed) })()

	d := &dial{cancel}
	err := t.beginDial(id, d)
	if err == nil {
		defer t.endDial(id, d)
		err = t.dialAll(ctx, id, addr)
	}
	if err == nil || errors.Is(context.Cause(ctx), errSpare) {
		return nil
	}
	return fmt.Errorf("dial %s: %w", addr, err)
}

func (t *Transport) beginDial(id string, d *dial) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return errClosed
	}
	if l := t.links[id]; l != nil && l.announced && l.ctx.Err() == nil {
		d.cancel(errSpare)
		return errSpare
	}
	t.dials[id] = append(t.dials[id], d)
	t.tasks.Add(1)
	return nil
}

func (t *Transport) endDial(id string, d *dial) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.dials[id] = slices.DeleteFunc(t.dials[id], func(o *dial) bool { return o == d }); len(t.dials[id]) == 0 {
		delete(t.dials, id)
	}
	t.tasks.Done()
}

func (t *Transport) resolve(ctx context.Context, addr string) ([]netip.AddrPort, error) {
	host, port, err := splitAddr(addr)
	if err != nil {
		return nil, err
	}
	ip, err := netip.ParseAddr(host)
	ips := []netip.Addr{ip}
	if err != nil {
		ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
		defer cancel()
		ips, err = callUser(t.callbacks, func() ([]netip.Addr, error) { return t.resolver.LookupNetIP(ctx, "ip", host) })
		if err != nil {
			return nil, fmt.Errorf("resolve: %w", err)
		}
	}
	var addrs []netip.AddrPort
	for _, ip := range ips {
		if a := netip.AddrPortFrom(ip.Unmap(), port); ip.IsValid() && !slices.Contains(addrs, a) {
			addrs = append(addrs, a)
		}
	}
	if len(addrs) == 0 {
		return nil, fmt.Errorf("resolve: %s has no address", host)
	}
	return addrs, nil
}

// dialAll races the addresses. The one that wins ends ctx, and so the others.
func (t *Transport) dialAll(ctx context.Context, id, addr string) error {
	addrs, err := t.resolve(ctx, addr)
	if err != nil {
		return err
	}
	errs := make([]error, len(addrs))
	var attempts sync.WaitGroup
	for i, a := range addrs {
		if errs[i] = context.Cause(ctx); errs[i] != nil {
			continue
		}
		done := make(chan struct{})
		attempts.Go(func() {
			defer close(done)
			errs[i] = t.attempt(ctx, id, a)
		})
		select {
		case <-done:
		case <-time.After(stagger):
		}
	}
	attempts.Wait()
	// An answer says more than silence does, and the peer's own says most.
	for _, best := range []error{nil, proto.ErrNotListed, proto.ErrRefused} {
		if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, best) }); i >= 0 {
			return errs[i]
		}
	}
	return errs[0]
}

func (t *Transport) attempt(ctx context.Context, id string, addr netip.AddrPort) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var connected atomic.Pointer[quic.Conn]
	t.tasks.Go(func() { cancel(t.watch(ctx, &connected)) })

	creds := t.creds.Load()
	cfg := creds.base
	if creds.user != nil {
		cfg = cfg.Clone()
		cfg.VerifyConnection = func(state tls.ConnectionState) error {
			return creds.verify(state, id, x509.ExtKeyUsageServerAuth)
		}
	}
	conn, err := t.quic.Dial(ctx, net.UDPAddrFromAddrPort(addr), cfg, t.quicConfig)
	if err != nil {
		return explain(err)
	}
	connected.Store(conn)
	if err = t.newLink(conn).call(ctx, id, creds); errors.Is(err, context.Canceled) {
		hangUp(conn, proto.ErrUnused) // the other end may have its link already, and nothing has failed
	} else if err != nil {
		hangUp(conn, err)
	}
	return err
}

// watch returns when an attempt has gone silent, or on for too long. It counts
// ticks and does not read the clock: in a process that is short of CPU the
// ticks come late, as the answer does, and giving up would only add work.
func (t *Transport) watch(ctx context.Context, connected *atomic.Pointer[quic.Conn]) error {
	tick := t.silence / silentTicks
	timer := time.NewTimer(tick)
	defer timer.Stop()
	var packets uint64
	silent := 0
	for range 2 * t.handshakeTimeout() / tick {
		select {
		case <-ctx.Done():
			return nil
		case <-timer.C:
		}
		silent++
		if conn := connected.Load(); conn != nil {
			if n := conn.ConnectionStats().PacketsReceived; n != packets {
				packets, silent = n, 0
			}
		}
		if silent == silentTicks {
			return fmt.Errorf("no answer for %v", t.silence)
		}
		timer.Reset(tick)
	}
	return errSlowHandshake
}
