package compat

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
	"github.com/earshot-go/earshot/internal/lab/testca"
)

// oneWay starts two nodes, of which only the first can dial.
func oneWay(t *testing.T, kinds string, adjust func(config *adapter.Config, kind byte)) *cluster {
	c := newCluster(t, 2, line)
	c.adjust = func(config *adapter.Config) {
		kind := kinds[0]
		if config.ID == id(1) {
			kind, config.Peers[id(0)] = kinds[1], ""
		}
		adjust(config, kind)
	}
	return c.startAll(kinds)
}

// Each kind dials the other with a secret, and with today's certificate in a callback that
// goes by the server name.
func dialling(t *testing.T, kinds string) {
	oneWay(t, kinds, func(*adapter.Config, byte) {}).useAll(1)
	ca := testca.New(t)
	oneWay(t, kinds, func(config *adapter.Config, kind byte) {
		if config.TLS = ca.Config(config.ID); kind == today {
			byName := map[string]*tls.Certificate{config.ID: &config.TLS.Certificates[0]}
			config.TLS.Certificates = nil
			config.TLS.GetCertificate = func(info *tls.ClientHelloInfo) (*tls.Certificate, error) { return byName[info.ServerName], nil }
		}
	}).useAll(1)
}

// An idle link stays up, whichever end has the shorter timeout.
func unequalTimeouts(t *testing.T, kinds string) {
	for _, short := range []time.Duration{500 * time.Millisecond, 4 * time.Second} {
		c := newCluster(t, 2, line)
		c.adjust = func(config *adapter.Config) {
			if config.LinkTimeout = time.Minute; config.ID == id(0) {
				config.LinkTimeout = short
			}
		}
		c.startAll(kinds).waitReady()
		time.Sleep(time.Minute)
		if opened := c.nodes[0].LinksOpened(); opened != 1 {
			t.Errorf("%d links were opened with a timeout of %v at %v", opened, short, c.nodes[0])
		}
	}
}

// Today's nodes keep out a second process with the ID of the first node, a released one.
func secondProcess(t *testing.T, kinds string) {
	c := newCluster(t, len(kinds), clique).startAll(kinds)
	c.waitReady()
	time.Sleep(5 * time.Second)
	conn, err := c.network.Listen(addr(len(kinds)))
	check(t, err)
	config := adapter.Config{ID: id(0), Conn: conn, Peers: map[string]string{}}
	for v := 1; v < len(kinds); v++ {
		config.Peers[id(v)] = addr(v).String()
	}
	second, err := startReleased(config)
	check(t, err)
	defer second.Close()
	time.Sleep(10 * time.Second)
	if opened := second.LinksOpened(); opened != 0 {
		t.Errorf("it has had %d links", opened)
	}
	c.exchange(1, small)
}
