package integration

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
)

func TestRefusalsAreCountedByKind(t *testing.T) {
	wrongSecret := earshot.WithSecret(bytes.Repeat([]byte("x"), 32))
	for kind, c := range map[string]struct {
		dial  func(l *lab, to earshot.Peer)
		count func(*earshot.RefusalTotals) *uint64
	}{
		"credentials": {
			func(l *lab, to earshot.Peer) { l.start("x", l.freshAddr(), wrongSecret, earshot.WithPeers(to)) },
			func(s *earshot.RefusalTotals) *uint64 { return &s.Credentials },
		},
		"not listed, whatever its ID says": {
			func(l *lab, to earshot.Peer) { l.node("duplicate ID: wrong secret", earshot.WithPeers(to)) },
			func(s *earshot.RefusalTotals) *uint64 { return &s.NotListed },
		},
		"wrong node": {
			func(l *lab, to earshot.Peer) { l.node("x", earshot.WithPeers(earshot.Peer{ID: "y", Addr: to.Addr})) },
			func(s *earshot.RefusalTotals) *uint64 { return &s.WrongNode },
		},
		"duplicate ID": {
			func(l *lab, to earshot.Peer) { l.node("b", earshot.WithPeers(to)) },
			func(s *earshot.RefusalTotals) *uint64 { return &s.DuplicateID },
		},
	} {
		t.Run(kind, func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				a, b := l.node("a"), l.node("b")
				l.mesh(a, b)
				l.exchange(time.Second, 10, a, b)
				c.dial(l, a.peer())
				time.Sleep(5 * time.Second)
				stats := a.Stats()
				var want earshot.RefusalTotals
				for _, r := range stats.Refusals {
					*c.count(&want) += r.Count
				}
				if len(stats.Refusals) == 0 || stats.RefusalTotals != want {
					t.Errorf("%+v are counted as %+v", stats.Refusals, stats.RefusalTotals)
				}
			})
		})
	}
}

func TestRefusalCountsOutliveTheList(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a := l.node("a")
		for i := range 40 {
			stranger := l.node(fmt.Sprint("stranger-", i), earshot.WithPeers(a.peer()))
			time.Sleep(50 * time.Millisecond)
			l.must(stranger.Close())
		}
		if stats := a.Stats(); len(stats.Refusals) != 32 || stats.RefusalTotals.NotListed < 40 {
			t.Errorf("40 strangers leave a list of %d, and the counts %+v", len(stats.Refusals), stats.RefusalTotals)
		}
	})
}
