package integration

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/testca"
)

func wantWords(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got error %v, want one that says %q", err, words)
	}
}

func TestIdentifyLeavesNoTrace(t *testing.T) {
	for _, certificates := range []bool{false, true} {
		inLab(t, func(t *testing.T, l *lab) {
			ca := testca.New(t)
			start := func(id string) *labNode {
				if certificates {
					return l.start(id, l.freshAddr(), earshot.WithTLS(ca.Config(id)))
				}
				return l.node(id)
			}
			a, peer, stranger := start("m"), start("a"), start("spiffe://example.org/z")
			l.mesh(a, peer)
			time.Sleep(time.Second)
			nodes := []*labNode{a, peer, stranger}
			for _, from := range nodes {
				for _, to := range nodes {
					if id, err := from.Identify(t.Context(), to.addr.String()); id != to.ID() || err != nil {
						t.Errorf("%s took %s for %q: %v", from.ID(), to.ID(), id, err)
					}
				}
			}
			time.Sleep(time.Minute)
			l.wantOneLink(a, peer)
			for _, n := range nodes {
				if s := n.Stats(); len(s.Refusals) > 0 || n == stranger && s.LinksOpened > 0 || strings.Contains(n.log.String(), "WARN") {
					t.Errorf("%s had %d links, refused %v, and logged %s", n.ID(), s.LinksOpened, s.Refusals, n.log.String())
				}
			}
		})
	}
}

func TestIdentifyFails(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		ca, otherCA := testca.New(t), testca.New(t)
		a := l.node("a")
		b := l.start("b", l.freshAddr(), earshot.WithSecret([]byte(strings.Repeat("x", 32))))
		c := l.start("c", l.freshAddr(), earshot.WithTLS(ca.Config("c")))
		d := l.start("d", l.freshAddr(), earshot.WithTLS(otherCA.Config("d", ca)))
		nobody := l.freshAddr().String()
		for _, try := range []struct {
			from        *labNode
			addr, words string
		}{
			{a, b.addr.String(), "wrong secret"},
			{a, c.addr.String(), "no certificate"},
			{c, a.addr.String(), "unknown CA"},
			{c, d.addr.String(), "unknown CA"},
			{d, c.addr.String(), "unknown CA"},
			{a, l.node("a").addr.String(), `both ends are "a"`},
			{a, nobody, "no answer"},
			{a, "no port", "bad address"},
		} {
			_, err := try.from.Identify(t.Context(), try.addr)
			wantWords(t, err, try.words)
		}
		if _, err := a.Identify(endsAfter(t, time.Second), nobody); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("past its deadline: %v", err)
		}
		time.AfterFunc(time.Second, func() { a.Close() })
		for range 2 {
			if _, err := a.Identify(t.Context(), nobody); !errors.Is(err, net.ErrClosed) {
				t.Errorf("on a node that closes: %v", err)
			}
		}
	})
}
