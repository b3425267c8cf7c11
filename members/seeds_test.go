package members_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/testlog"
	"github.com/earshot-go/earshot/members"
)

// seeded runs a test on nodes that have no peers, and join by the address of node 0.
func seeded(t *testing.T, nodes int, test func(*cluster), opts ...earshottest.Option) {
	synctest.Test(t, func(t *testing.T) {
		var loners [][2]string
		for i := range nodes {
			loners = append(loners, [2]string{fmt.Sprint(i), fmt.Sprint(i)})
		}
		opts = append(opts, earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true })))
		c := adopt(t, earshottest.FromEdges(t, loners, opts...))
		c.seedAt("0")
		test(c)
	})
}

func (c *cluster) seedAt(seed string) {
	c.options = func(string) []members.Option { return []members.Option{members.WithSeeds("", c.Addr(seed))} }
}

// peersAreMembers checks the peers of every member, and that they can all exchange.
func (c *cluster) peersAreMembers(round uint64) {
	c.t.Helper()
	time.Sleep(100 * time.Millisecond)
	ctx, cancel := context.WithTimeout(c.t.Context(), 10*time.Second)
	defer cancel()
	errs := make(chan error, len(c.views))
	for id := range c.views {
		var want []earshot.Peer
		for _, other := range without(c.members(), id) {
			want = append(want, earshot.Peer{ID: other, Addr: c.Addr(other)})
		}
		if got := c.Node(id).Peers(); !slices.Equal(got, want) {
			c.t.Fatalf("%s has the peers %v, want %v", id, got, want)
		}
	}
	for id := range c.views {
		go func() {
			_, err := c.Node(id).Exchange(ctx, "check", round, nil)
			errs <- err
		}()
	}
	for range c.views {
		if err := <-errs; err != nil {
			c.t.Fatal(err)
		}
	}
}

func TestANodeJoinsByOneSeedAndOutlivesIt(t *testing.T) {
	nodes := 22
	if long {
		nodes = 100
	}
	seeded(t, nodes, func(c *cluster) {
		ids := c.IDs()
		c.join(ids[:nodes-3]...)
		t.Log("all at once:", c.agree(2*time.Second))
		c.peersAreMembers(1)
		time.Sleep(5 * time.Second)
		for _, id := range ids[nodes-3 : nodes-1] {
			c.join(id)
			t.Log("one more:", c.agree(time.Second))
		}
		c.kill("0")
		t.Log("the seed's death:", c.agree(6*time.Second))
		c.peersAreMembers(2)

		c.seedAt("5")
		c.join(ids[nodes-1])
		c.agree(time.Second)
		c.leave("7")
		c.agree(time.Second)
		c.peersAreMembers(3)
		time.Sleep(10 * time.Second)
		if links := c.Node("7").Stats().Schedule.Links; links > 3 {
			t.Fatalf("a node that has left keeps %d links", links)
		}
		c.onlyFailed("0")
	})
}

func TestASeedThatStartsLateOrRestartsIsFound(t *testing.T) {
	seeded(t, 6, func(c *cluster) {
		c.Kill("0")
		c.join("1", "2", "3", "4", "5")
		time.Sleep(time.Minute)
		c.Restart("0")
		c.join("0")
		c.agree(4 * time.Second)

		c.leave("0")
		c.Kill("0")
		time.Sleep(time.Minute)
		c.Restart("0")
		c.join("0") // its only seed is itself
		c.agree(20 * time.Second)
		c.peersAreMembers(1)
	})
}

func TestTheSidesOfALongPartitionFindEachOther(t *testing.T) {
	seeded(t, 7, func(c *cluster) {
		c.join(c.IDs()...)
		c.agree(time.Second)
		c.kill("0") // so no seed can bring them together
		c.agree(6 * time.Second)
		for _, side := range [][]string{{"1", "2", "3"}, {"4"}} {
			c.Partition(side...)
			c.agree(30*time.Second, side...)
			time.Sleep(8 * time.Minute)
			c.agree(0, without(c.members(), side...)...)
			c.Heal(everyone, everyone)
			t.Log("merged after", c.agree(30*time.Second))
		}
		c.peersAreMembers(1)
	})
}

func TestPeersThatTheNodeHasAreSeeds(t *testing.T) {
	run(t, "path:4", func(c *cluster) {
		c.options = func(id string) []members.Option { return []members.Option{members.WithSeeds(c.Addr(id))} }
		c.join(c.IDs()...)
		c.agree(time.Second)
		c.kill("1")
		c.agree(6 * time.Second)
		c.peersAreMembers(1)
	}, earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true })))
}

func TestFaultSchedulesWithSeeds(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+(*seeds+2)/3; seed++ {
		nodes := []int{19, 4, 7}[seed%3]
		t.Run(fmt.Sprintf("seed %d with %d nodes", seed, nodes), func(t *testing.T) {
			seeded(t, nodes, func(c *cluster) {
				c.options = func(string) []members.Option {
					return []members.Option{members.WithSeeds("", c.Addr("0"), c.Addr("1"))}
				}
				c.join(c.IDs()...)
				c.agree(2 * time.Second)
				applyFaults(c, seed)
			})
		})
	}
}

func TestNodesThatStartTogetherOpenFewLinks(t *testing.T) {
	seeded(t, 36, func(c *cluster) {
		c.join(c.IDs()...)
		c.agree(time.Second)
		var ends, requests uint64
		for _, n := range c.Nodes() {
			s := n.Stats()
			ends += s.LinksOpened
			for _, service := range s.Requests.Sent {
				requests += service.OK
			}
		}
		if ends > 12*36 || requests > 6*36 {
			t.Fatalf("%d links were opened, and %d requests made", ends/2, requests)
		}
	})
}

// At 512 kbit/s, the seed's line would need 17 s to give each newcomer the others' metadata once.
// At half of that, the links lose so many packets that one may break.
func TestManyJoinByASeedOnAThinLine(t *testing.T) {
	for rate, within := range map[int64]time.Duration{512e3: 28 * time.Second, 256e3: 2 * time.Minute} {
		t.Run(fmt.Sprint(rate), func(t *testing.T) {
			seeded(t, 12, func(c *cluster) {
				c.Bandwidth(everyone, everyone, rate)
				c.padding = strings.Repeat(".", members.MaxMeta-20)
				c.join(c.IDs()...)
				c.t.Log("agreed after", c.agree(within))
				if time.Sleep(10 * time.Second); rate > 256e3 {
					c.onlyFailed()
				}
			}, earshottest.WithDelay(10*time.Millisecond, 0))
		})
	}
}

func TestANodeThatCannotJoinLogsWhy(t *testing.T) {
	for want, seed := range map[string]earshot.Option{
		"see earshot.WithGuests":      earshot.WithGuests(func(string) bool { return false }),
		"has not called members.Join": earshot.WithGuests(func(string) bool { return true }),
	} {
		synctest.Test(t, func(t *testing.T) {
			c := adopt(t, earshottest.FromEdges(t, [][2]string{{"0", "0"}, {"1", "1"}}, earshottest.WithOptions(seed)))
			var log testlog.Buffer
			c.options = func(string) []members.Option {
				return []members.Option{members.WithSeeds("", c.Addr("0")), members.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))}
			}
			c.Kill("0")
			c.join("1")
			time.Sleep(10 * time.Second)
			c.Restart("0")
			time.Sleep(30 * time.Second)
			if got := log.String(); strings.Count(got, "cannot reach a seed") != 1 || strings.Count(got, want) != 1 {
				t.Errorf("want one line on a seed that is down, and one with %q, in\n%s", want, got)
			}
		})
	}
}

// Each member's first broadcast builds a tree over every link. It must do so once, and not
// again for each link that the seed sheds.
func TestAMassJoinIsCheap(t *testing.T) {
	const nodes = 36
	for _, meta := range []int{0, 1000} {
		t.Run(fmt.Sprint(meta, " bytes of metadata"), func(t *testing.T) {
			seeded(t, nodes, func(c *cluster) {
				c.padding = strings.Repeat(".", meta)
				c.join(c.IDs()...)
				time.Sleep(c.agree(4*time.Second) + 7*time.Second)
				var frames, broadcasts uint64
				for _, n := range c.Nodes() {
					s := n.Stats()
					frames, broadcasts = frames+s.FramesSent, broadcasts+s.Broadcast.Sent
				}
				bytes := c.Bytes(everyone, everyone)/nodes - int64(nodes*meta)
				c.t.Logf("a node sent %d frames, and %d bytes beside the metadata; %d broadcasts in all", frames/nodes, bytes, broadcasts)
				if frames > 600*nodes || bytes > 100e3 || broadcasts > nodes*3/2 {
					c.t.Error("that is too much")
				}
				c.onlyFailed()
			})
		})
	}
}

// For its first seconds, only the seed has told the others of a newcomer.
func TestACrashWhileNewcomersAreQuiet(t *testing.T) {
	for _, test := range []struct {
		victim string
		meta   int
		after  time.Duration
	}{
		{"0", 0, 500 * time.Millisecond},
		{"9", 0, 2500 * time.Millisecond},
		{"0", 1000, 1500 * time.Millisecond},
	} {
		t.Run(fmt.Sprintf("%+v", test), func(t *testing.T) {
			seeded(t, 19, func(c *cluster) {
				c.padding = strings.Repeat(".", test.meta)
				c.join(c.IDs()...)
				time.Sleep(test.after)
				c.kill(test.victim)
				c.t.Log("agreed after", c.agree(7*time.Second))
				time.Sleep(5 * time.Second)
				c.onlyFailed(test.victim)
			})
		})
	}
}
