package integration

import (
	"context"
	"crypto/tls"
	"errors"
	"math"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot"
)

func loneOptions(more ...earshot.Option) []earshot.Option {
	return append([]earshot.Option{earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret([]byte(strings.Repeat("s", 32)))}, more...)
}

func newLone(t *testing.T, more ...earshot.Option) *earshot.Node {
	t.Helper()
	n, err := earshot.New("a", loneOptions(more...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = n.Close() })
	return n
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	peers := func(peers ...earshot.Peer) []earshot.Option { return loneOptions(earshot.WithPeers(peers...)) }
	for _, c := range []struct {
		id   string
		opts []earshot.Option
		want string
	}{
		{"", loneOptions(), "ID is empty"},
		{strings.Repeat("x", 256), loneOptions(), "256 bytes"},
		{"a", loneOptions()[1:], "listen"},
		{"a", loneOptions()[:1], "authenticate"},
		{"a", loneOptions(earshot.WithTLS(new(tls.Config))), "authenticate"},
		{"a", loneOptions(earshot.WithSecret([]byte("short"))), "32"},
		{"a", loneOptions(earshot.WithSecret(nil)), "secret"},
		{"a", loneOptions(earshot.WithOtherSecrets([]byte("short"))), "32"},
		{"a", loneOptions(earshot.WithListenAddr("nonsense")), "nonsense"},
		{"a", loneOptions(nil), "option 3 is nil"},
		{"a", loneOptions(earshot.WithPacketConn(nil)), "nil"},
		{"a", loneOptions(earshot.WithTLS(nil)), "nil"},
		{"a", loneOptions(earshot.WithResolver(nil)), "nil"},
		{"a", loneOptions(earshot.WithStrategy(99)), "strategy"},
		{"a", loneOptions(earshot.WithEpsilon(math.NaN())), "WithEpsilon"},
		{"a", loneOptions(earshot.WithDirectLimit(-1)), "negative"},
		{"a", loneOptions(earshot.WithMaxPayload(64<<20 + 1)), "WithMaxPayload"},
		{"a", loneOptions(earshot.WithLinkTimeout(0)), "WithLinkTimeout"},
		{"a", peers(earshot.Peer{Addr: "127.0.0.1:1"}), "ID is empty"},
		{"a", peers(earshot.Peer{ID: "b"}, earshot.Peer{ID: "b"}), `duplicate peer ID "b"`},
		{"a", peers(earshot.Peer{ID: "b", Addr: "127.0.0.1"}), "address"},
		{"a", peers(earshot.Peer{ID: "b", Addr: "127.0.0.1:70000"}), "70000"},
	} {
		n, err := earshot.New(c.id, c.opts...)
		if err == nil {
			_ = n.Close()
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want an error with %q", err, c.want)
		}
	}
}

func TestSetPeersIgnoresSelfAndKeepsTheSetOnError(t *testing.T) {
	n := newLone(t, earshot.WithLogger(nil), earshot.WithPeers(earshot.Peer{ID: "c"}, earshot.Peer{ID: "a"}, earshot.Peer{ID: "b"}))
	if err := n.SetPeers(earshot.Peer{ID: "d"}, earshot.Peer{}); err == nil {
		t.Error("an empty ID was accepted")
	}
	if got, want := n.Peers(), []earshot.Peer{{ID: "b"}, {ID: "c"}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestCallersMistakesAreErrors(t *testing.T) {
	n, ctx := newLone(t), t.Context()
	var none context.Context
	if got, err := n.Exchange(ctx, "", 0, nil); err != nil || got == nil || len(got) != 0 {
		t.Errorf("with no peers: %v, %v", got, err)
	}
	_, noContext := n.Exchange(none, "x", 0, nil)
	_, longName := n.Exchange(ctx, strings.Repeat("x", 256), 0, nil)
	_, nilOption := n.Exchange(ctx, "x", 0, nil, nil)
	for want, err := range map[string]error{
		"nil context": noContext, "256 bytes": longName, "is nil": nilOption, "context": n.WaitReady(none),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}

	if err := errors.Join(n.Close(), n.Close()); err != nil {
		t.Fatal(err)
	}
	_, closed := n.Exchange(ctx, "x", 0, nil)
	for i, err := range []error{closed, n.SetPeers(), n.WaitReady(ctx), n.SetSecrets(make([]byte, 32))} {
		if !errors.Is(err, net.ErrClosed) {
			t.Errorf("call %d after Close gave %v", i, err)
		}
	}
	if s := n.Stats(); s.ID != "a" {
		t.Errorf("Stats after Close is %+v", s)
	}
}
