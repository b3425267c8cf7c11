package transport

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

// Bounds on inbound connections that have not yet authenticated.
const (
	maxStrangers = 256
	// Beyond maxUnproven, a dialler must first show that it receives at its
	// address (a QUIC Retry), so forged packets cannot fill the rest.
	maxUnproven = 128
	// maxPerHost is one host's share of the rest.
	maxPerHost = 64
)

// A gate counts inbound connections from their first packet until they have
// authenticated or ended.
type gate struct {
	mu     sync.Mutex
	inside int
	byHost map[string]int // those that came in beyond maxUnproven
}

// A ticket is one connection's place in the gate. It travels in the
// connection's context.
type ticket struct {
	leave func()
	began time.Time
	creds *credentials // as they were when TLS began
}

type ticketKey struct{}

func ticketOf(ctx context.Context) *ticket {
	tk, _ := ctx.Value(ticketKey{}).(*ticket)
	return tk
}

func (g *gate) crowded(net.Addr) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.inside >= maxUnproven
}

func (g *gate) enter(ctx context.Context, info *quic.ClientInfo) (context.Context, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	var host string
	if g.inside >= maxUnproven {
		host = hostOf(info.RemoteAddr)
		if g.inside >= maxStrangers || g.byHost[host] >= maxPerHost || !info.AddrVerified {
			return nil, errors.New("too many handshakes")
		}
		if g.byHost == nil {
			g.byHost = make(map[string]int)
		}
		g.byHost[host]++
	}
	g.inside++
	stop := context.AfterFunc(ctx, func() { g.leave(host) })
	return context.WithValue(ctx, ticketKey{}, &ticket{began: time.Now(), leave: func() {
		if stop() {
			g.leave(host)
		}
	}}), nil
}

func (g *gate) leave(host string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inside--
	if g.byHost[host] > 1 {
		g.byHost[host]--
	} else {
		delete(g.byHost, host)
	}
}

// hostOf names the machine behind an address. One machine often has a whole
// IPv6 /64.
func hostOf(addr net.Addr) string {
	udp, ok := addr.(*net.UDPAddr)
	switch {
	case !ok:
		return addr.String()
	case udp.IP.To4() == nil:
		return udp.IP.Mask(net.CIDRMask(64, 128)).String()
	}
	return udp.IP.String()
}
