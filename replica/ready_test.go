package replica

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// staysUnready fails unless WaitReady outlasts a wait, and says why.
func staysUnready(t *testing.T, wait time.Duration, why string, m *Map) {
	t.Helper()
	if err := m.WaitReady(within(t, wait)); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), why) {
		t.Fatalf("node %s with %d keys: got %v, want %q", m.node.ID(), m.Stats().Keys, err, why)
	}
}

func readyWith(t *testing.T, wait time.Duration, keys int, all ...*Map) {
	t.Helper()
	for _, m := range all {
		if waitReady(t, wait, m); m.Stats().Keys != keys {
			t.Fatalf("node %s is ready with %d of %d keys", m.node.ID(), m.Stats().Keys, keys)
		}
	}
}

func TestNewNodesWaitForAnOldOneThatDoesNotListThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Only 1 lists the old node. 3 hears of it through a node without the map.
		c := earshottest.New(t, "path:4", forgetful())
		openFirst(t, c, "0", 100)
		listOnly(t, c, "0")
		time.Sleep(10 * time.Second)
		near, far := openMap(t, c.Node("1")), openMap(t, c.Node("3"))
		staysUnready(t, time.Minute, "one-sided", near)
		staysUnready(t, 0, "waiting", far)

		c.Partition("0")
		staysUnready(t, time.Minute, "seen alive", near)
		c.Heal(earshottest.Any, earshottest.Any)
		listOnly(t, c, "0", "1")
		readyWith(t, 20*time.Second, 100, near, far)
	})
}

func TestAReplicaThatIsLoadingIsWaitedFor(t *testing.T) {
	for _, newcomer := range []string{"1", "3"} {
		synctest.Test(t, func(t *testing.T) {
			c, d := earshottest.New(t, "path:4", forgetful()), newDisk()
			must(t, openFirst(t, c, "0", 100, WithStore(d)).Close())
			time.Sleep(10 * time.Second)
			d.scanTime.Store(int64(40 * time.Second))
			go openMap(t, c.Node("0"), WithStore(d))
			readyWith(t, time.Minute, 100, openMap(t, c.Node(newcomer)))
		})
	}
}

func TestHalfACopyIsNeverReady(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, store := earshottest.New(t, "clique:3", forgetful()), WithStore(NewMemoryStore())
		c.Bandwidth("0", "1", 256e3)
		openFirst(t, c, "0", 2000)
		half := openMap(t, c.Node("1"), store)
		for half.Stats().Keys < 500 {
			time.Sleep(100 * time.Millisecond)
		}
		c.Partition("0")
		staysUnready(t, time.Minute, `"0"`, half)

		// Nor after a restart, nor once discovery has dropped the source, nor by way of another.
		must(t, half.Close())
		listOnly(t, c, "1", "2")
		listOnly(t, c, "2", "1")
		half, other := openMap(t, c.Node("1"), store), openMap(t, c.Node("2"))
		staysUnready(t, time.Minute, "part of a copy", half)
		staysUnready(t, 0, "waiting", other)

		c.Heal(earshottest.Any, earshottest.Any)
		listOnly(t, c, "1", "0", "2")
		readyWith(t, time.Minute, 2000, half, other)
	})
}

func TestReadinessDoesNotGoByTheSyncInterval(t *testing.T) {
	for _, intervals := range [][2]time.Duration{{time.Hour, 10 * time.Millisecond}, {100 * time.Millisecond, time.Hour}} {
		for _, newcomer := range []string{"1", "3"} {
			synctest.Test(t, func(t *testing.T) {
				c := earshottest.New(t, "path:4", forgetful(), earshottest.WithDelay(80*time.Millisecond, 0))
				openFirst(t, c, "0", 100, WithSyncInterval(intervals[0]))
				time.Sleep(10 * time.Second)
				readyWith(t, 6*time.Second, 100, openMap(t, c.Node(newcomer), WithSyncInterval(intervals[1])))
			})
		}
	}
}

func TestANewClusterIsReadyWithAPeerDown(t *testing.T) {
	for _, size := range []int{3, 20} {
		for _, downFor := range []time.Duration{0, 10 * time.Second} {
			synctest.Test(t, func(t *testing.T) {
				c := earshottest.New(t, fmt.Sprint("clique:", size), earshottest.WithDelay(5*time.Millisecond, 0))
				must(t, c.WaitReady(t.Context()))
				c.Kill("0")
				time.Sleep(downFor)
				var all []*Map
				for _, id := range c.IDs()[1:] {
					all = append(all, openMap(t, c.Node(id)))
				}
				must(t, all[0].Set(t.Context(), "early", nil))
				readyWith(t, 20*time.Second, 1, all...)
			})
		}
	}
}

func TestWithoutBootstrap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, store := earshottest.New(t, "clique:3", forgetful()), WithStore(NewMemoryStore())
		a, b := openMap(t, c.Node("0"), WithoutBootstrap(), store), openMap(t, c.Node("1"), WithoutBootstrap())
		must(t, a.Set(t.Context(), "k", []byte("v")))
		staysUnready(t, time.Minute, "WithoutBootstrap", b)
		expectWithin(t, 0, map[string]string{"k": "v"}, b)

		// Neither data in the store nor having no peers is a full copy.
		must(t, a.Close())
		listOnly(t, c, "0")
		a = openMap(t, c.Node("0"), WithoutBootstrap(), store)
		staysUnready(t, 10*time.Second, "WithoutBootstrap", a)

		listOnly(t, c, "0", "1", "2")
		first := openMap(t, c.Node("2"))
		readyWith(t, 20*time.Second, 1, first, a, b)

		// A store that was ready catches up if it can, and otherwise is enough.
		must(t, a.Close())
		must(t, b.Set(t.Context(), "later", nil))
		time.Sleep(time.Second)
		a = openMap(t, c.Node("0"), WithoutBootstrap(), store)
		readyWith(t, time.Second, 2, a)
		must(t, a.Close())
		c.Partition("0")
		readyWith(t, 3*time.Second, 2, openMap(t, c.Node("0"), WithoutBootstrap(), store))
	})
}

func TestAnEmptyReadyReplicaOutweighsNoSignOfData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:3", forgetful())
		openFirst(t, c, "0", 100)
		listOnly(t, c, "0")
		openFirst(t, c, "2", 0)
		time.Sleep(10 * time.Second)
		staysUnready(t, 30*time.Second, "one-sided", openMap(t, c.Node("1")))
	})
}

func TestASourceThatHangsIsPassedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, d := earshottest.New(t, "clique:3", forgetful(), earshottest.WithDelayBetween("1", "2", 50*time.Millisecond, 0)), newDisk()
		openFirst(t, c, "0", 100, WithStore(d))
		readyWith(t, 10*time.Second, 100, openMap(t, c.Node("1")))
		d.hung.Store(true)
		defer d.heal()
		readyWith(t, 15*time.Second, 100, openMap(t, c.Node("2")))
	})
}

func TestWatchDoesNotGoBackAfterARestart(t *testing.T) {
	for _, writerIsGone := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := earshottest.New(t, "path:3", earshottest.WithDelay(5*time.Millisecond, 0))
			a := openFirst(t, c, "0", 0)
			for i := range 100 {
				must(t, a.Set(t.Context(), "k", fmt.Appendf(nil, "%-3000d", i)))
			}
			time.Sleep(5 * time.Second)
			if writerIsGone {
				c.Kill("0")
			}
			c.Bandwidth("1", "2", 4e6)
			var seen []string
			for e, err := range openMap(t, c.Restart("2")).Watch(within(t, 30*time.Second), "") {
				if err == nil {
					seen = append(seen, strings.TrimSpace(string(e.Value)))
				}
			}
			if len(seen) != 1 || seen[0] != "99" {
				t.Errorf("with the writer gone: %t, Watch gave %v", writerIsGone, seen)
			}
		})
	}
}

func TestOnlyANewLinkIsASignOfLife(t *testing.T) {
	for first, alive := range map[earshot.PeerState]bool{earshot.PeerRelayed: false, earshot.PeerLinked: false, earshot.PeerConnecting: true} {
		s := newSurvey("self", config{}, 0)
		for _, state := range []earshot.PeerState{first, earshot.PeerRelayed, earshot.PeerLinked, earshot.PeerDown} {
			s.peerChanged(time.Now(), earshot.PeerStats{ID: "peer", State: state})
		}
		if err := s.contacts["peer"].obstacle(true); (err != nil) != alive {
			t.Errorf("a peer that was %s at Open: %v", first, err)
		}
	}
}
