package transport

import (
	"crypto/tls"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/testca"
	"github.com/earshot-go/earshot/internal/wire"
)

func TestBadConfig(t *testing.T) {
	ca := testca.New(t)
	withTLS := func(edit func(*tls.Config)) func(*Config) {
		return func(c *Config) {
			c.Secrets, c.TLS = nil, ca.Config("a")
			edit(c.TLS)
		}
	}
	for words, edit := range map[string]func(*Config){
		"ID is empty":              func(c *Config) { c.ID = "" },
		"over the limit":           func(c *Config) { c.ID = strings.Repeat("x", 256) },
		"no way to listen":         func(c *Config) { c.ListenAddr = "" },
		"two ways to listen":       func(c *Config) { c.PacketConn = new(net.UDPConn) },
		"bad listen address":       func(c *Config) { c.ListenAddr = "127.0.0.1" },
		"no way to authenticate":   func(c *Config) { c.Secrets = nil },
		"two ways to authenticate": func(c *Config) { c.TLS = ca.Config("a") },
		"too short":                func(c *Config) { c.Secrets = [][]byte{secret[:31]} },
		"negative":                 func(c *Config) { c.LinkTimeout = -1 },
		"no certificate":           withTLS(func(c *tls.Config) { c.Certificates = nil }),
		"empty certificate":        withTLS(func(c *tls.Config) { c.Certificates = []tls.Certificate{{}} }),
		"no CA":                    withTLS(func(c *tls.Config) { c.RootCAs = nil }),
		"accept anyone":            withTLS(func(c *tls.Config) { c.InsecureSkipVerify = true }),
		"TLS 1.3":                  withTLS(func(c *tls.Config) { c.MaxVersion = tls.VersionTLS12 }),
		`names ["b"], not "a"`:     withTLS(func(c *tls.Config) { c.Certificates = ca.Config("b").Certificates }),
	} {
		cfg := Config{ID: "a", ListenAddr: "127.0.0.1:0", Secrets: [][]byte{secret}}
		edit(&cfg)
		_, err := Listen(cfg, new(node))
		wantError(t, err, nil, words)
	}
}

func TestCheckAddr(t *testing.T) {
	for _, addr := range []string{"a.example:1", "127.0.0.1:65535", "[::1]:7000", "[fe80::1%eth0]:1", "my_host.:1"} {
		must(t, CheckAddr(addr))
	}
	for _, addr := range []string{"", "a", "a:", ":1", "a:0", "a:65536", "a:http", "::1:1", "a b:1", "udp://a:1", "[::g]:1"} {
		wantError(t, CheckAddr(addr), nil, "bad address")
	}
}

// countingConn embeds a real socket, whose fast paths would bypass WriteTo.
type countingConn struct {
	*net.UDPConn
	writes atomic.Int64
}

func (c *countingConn) WriteTo(b []byte, addr net.Addr) (int, error) {
	c.writes.Add(1)
	return c.UDPConn.WriteTo(b, addr)
}

func TestBorrowedSocket(t *testing.T) {
	udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	defer udp.Close()
	wrapped := &countingConn{UDPConn: udp}
	for _, conn := range []net.PacketConn{udp, wrapped, udp} {
		a := startNode(t, Config{ID: "a", PacketConn: conn})
		b := startNode(t, Config{ID: "b", ListenAddr: "127.0.0.1:0"})
		must(t, b.dial(a))
		b.send("a", wire.LaneBulk, make([]byte, 100_000))
		<-a.got
		must(t, a.Close())
	}
	if wrapped.writes.Load() == 0 {
		t.Error("the wrapper was bypassed")
	}
}

func TestClosedSocketIsAnError(t *testing.T) {
	udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	must(t, udp.Close())
	_, err = Listen(Config{ID: "a", PacketConn: udp, Secrets: [][]byte{secret}}, new(node))
	wantError(t, err, net.ErrClosed, "listen")
}
