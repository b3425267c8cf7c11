package integration

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/testca"
)

// wantReason checks that Stats gives the words as the trouble with a peer.
func (l *lab) wantReason(n *labNode, peer, words string) {
	l.t.Helper()
	if got := n.about(peer); !strings.Contains(got.Reason, words) {
		l.t.Errorf("%s says of %s: %+v; want %q", n.ID(), peer, got, words)
	}
}

// wantReported checks that the words are in the node's log and in its Stats.
func (l *lab) wantReported(n *labNode, words string) {
	l.t.Helper()
	if log := n.log.String(); !strings.Contains(log, words) {
		l.t.Errorf("the log of %s does not say %q:\n%s", n.ID(), words, log)
	}
	if stats := fmt.Sprintf("%+v", n.Stats()); !strings.Contains(stats, words) {
		l.t.Errorf("the Stats of %s do not say %q: %s", n.ID(), words, stats)
	}
}

func (l *lab) wantNothingExchanged(nodes ...*labNode) {
	l.t.Helper()
	for _, n := range nodes {
		if s := n.Stats(); s.LinksOpened != 0 || s.FramesSent != 0 || s.FramesReceived != 0 {
			l.t.Errorf("%s has had a link: %+v", n.ID(), s)
		}
	}
}

func TestQUICBadCredentials(t *testing.T) {
	for words, options := range map[string]func(*testing.T) (good, bad earshot.Option){
		"wrong secret": func(*testing.T) (good, bad earshot.Option) {
			return earshot.WithSecret(labSecret), earshot.WithSecret(bytes.Repeat([]byte("x"), 32))
		},
		"unknown CA": func(t *testing.T) (good, bad earshot.Option) {
			ca := testca.New(t)
			return earshot.WithTLS(ca.Config("good")), earshot.WithTLS(testca.New(t).Config("bad", ca))
		},
		"expired": func(t *testing.T) (good, bad earshot.Option) {
			ca := testca.New(t)
			cfg := ca.Config("bad")
			cfg.Certificates[0] = ca.Issue("bad", -time.Hour)
			return earshot.WithTLS(ca.Config("good")), earshot.WithTLS(cfg)
		},
	} {
		for _, dialler := range []string{"good", "bad"} {
			t.Run(words+", "+dialler+" dials", func(t *testing.T) {
				inLab(t, func(t *testing.T, l *lab) {
					goodOption, badOption := options(t)
					good, bad := l.start("good", l.freshAddr(), goodOption), l.start("bad", l.freshAddr(), badOption)
					from, to := good, bad
					if dialler == "bad" {
						from, to = bad, good
					}
					l.must(to.SetPeers(earshot.Peer{ID: from.ID()}))
					l.must(from.SetPeers(to.peer()))
					l.must(good.Broadcast(t.Context(), "news", []byte("for members")))
					time.Sleep(10 * time.Second)
					l.wantReason(from, to.ID(), words)
					l.wantReported(from, words)
					l.wantReported(good, words)
					l.wantNothingExchanged(good, bad)
				})
			})
		}
	}
}

func TestQUICAnotherMemberAtTheAddress(t *testing.T) {
	for _, certificates := range []bool{false, true} {
		inLab(t, func(t *testing.T, l *lab) {
			ca := testca.New(t)
			start := func(id string) *labNode {
				if certificates {
					return l.start(id, l.freshAddr(), earshot.WithTLS(ca.Config(id)))
				}
				return l.node(id)
			}
			a, c := start("spiffe://example.org/a"), start("c")
			l.must(c.SetPeers(earshot.Peer{ID: a.ID()}))
			l.must(a.SetPeers(earshot.Peer{ID: "b", Addr: c.addr.String()}, earshot.Peer{ID: "c"}))
			time.Sleep(10 * time.Second)
			l.wantReason(a, "b", "another node")
			l.wantReported(a, "another node")
			l.wantNothingExchanged(a, c)
		})
	}
}

func TestQUICMemberThatIsNotAPeer(t *testing.T) {
	inLab(t, func(_ *testing.T, l *lab) {
		a, b := l.node("a"), l.node("b")
		l.must(a.SetPeers(b.peer()))
		time.Sleep(10 * time.Second)
		l.wantReason(a, "b", "does not list")
		l.wantReported(a, "does not list")
		l.wantReported(b, "not a peer")
		l.wantNothingExchanged(a, b)

		l.must(b.SetPeers(a.peer()))
		l.exchange(time.Second, 10, a, b)
	})
}

func TestQUICSecondLiveNodeWithTheSameID(t *testing.T) {
	for _, id := range []string{"a", "z"} {
		inLab(t, func(t *testing.T, l *lab) {
			first, m := l.node(id), l.node("m")
			l.mesh(first, m)
			l.exchange(time.Second, 10, first, m)
			twin := l.node(id, earshot.WithPeers(m.peer()))
			for range 30 {
				time.Sleep(time.Second)
				l.exchange(20*time.Millisecond, 10, first, m)
			}
			l.wantReported(twin, "duplicate ID")
			l.wantReported(m, "duplicate ID")
			l.wantNothingExchanged(twin)
			if got := m.Stats().LinksOpened; got != 1 {
				t.Errorf("m opened %d links", got)
			}
		})
	}
}

// rotateUnderTraffic applies each step to one node at a time. After every
// change it breaks that node's links, so that the mixed credentials have to
// carry new handshakes, and all the while nothing may be lost.
func rotateUnderTraffic(t *testing.T, c *earshottest.Cluster, steps ...func(*earshot.Node) error) {
	t.Helper()
	const pause = 3 * time.Second
	streams := startStreams(t, c.Nodes(), 10*len(steps)*len(c.IDs()), 100, pause/10)
	var round uint64
	for _, step := range steps {
		for _, n := range c.Nodes() {
			time.Sleep(pause)
			if err := step(n); err != nil {
				t.Fatal(err)
			}
			before := n.Stats().LinksOpened
			c.Cut(n.ID(), earshottest.Any)
			time.Sleep(5 * time.Second)
			c.Heal(n.ID(), earshottest.Any)
			round++
			checkedRound(t, round, 3*time.Second, 100, c.Nodes())
			if n.Stats().LinksOpened == before {
				t.Fatal("there was no new handshake")
			}
		}
	}
	streams()
}

func TestQUICSecretRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		next := bytes.Repeat([]byte("n"), 32)
		c := earshottest.New(t, "path:3", earshottest.WithOptions(earshot.WithSecret(labSecret)))
		rotateUnderTraffic(t, c,
			func(n *earshot.Node) error { return n.SetSecrets(labSecret, next) },
			func(n *earshot.Node) error { return n.SetSecrets(next, labSecret) },
			func(n *earshot.Node) error { return n.SetSecrets(next) })
		wantShutOut(t, c.Restart("0"), "wrong secret")
	})
}

func TestQUICCARotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, next := testca.New(t), testca.New(t)
		c := earshottest.New(t, "path:3", earshottest.WithTLS(func(id string) *tls.Config { return old.Config(id, next) }))
		rotateUnderTraffic(t, c,
			func(n *earshot.Node) error { return n.SetTLS(next.Config(n.ID(), old)) },
			func(n *earshot.Node) error { return n.SetTLS(next.Config(n.ID())) })
		wantShutOut(t, c.Restart("0"), "unknown CA")
	})
}

// wantShutOut checks that a node with the old credentials no longer gets in.
func wantShutOut(t *testing.T, n *earshot.Node, words string) {
	t.Helper()
	time.Sleep(5 * time.Second)
	if s := n.Stats(); s.LinksOpened != 0 || !strings.Contains(fmt.Sprintf("%+v", s), words) {
		t.Errorf("want no link and %q, got %+v", words, s)
	}
}

func TestQUICCertificateRotationByCallback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := testca.New(t)
		current := make(map[string]*atomic.Pointer[tls.Certificate])
		c := earshottest.New(t, "path:3", earshottest.WithTLS(func(id string) *tls.Config {
			cert := new(atomic.Pointer[tls.Certificate])
			cert.Store(new(ca.Issue(id, 40*time.Second)))
			current[id] = cert
			cfg := ca.Config(id)
			cfg.Certificates = nil
			cfg.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cert.Load(), nil }
			return cfg
		}))
		renew := func(n *earshot.Node) error {
			current[n.ID()].Store(new(ca.Issue(n.ID(), 40*time.Second)))
			return nil
		}
		rotateUnderTraffic(t, c, renew, renew, renew) // well past the first expiry
	})
}
