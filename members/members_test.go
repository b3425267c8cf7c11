package members_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
)

func TestEachChangeIsOneEvent(t *testing.T) {
	for _, graph := range []string{"clique:2", "path:5", "star:6", "clique:20"} {
		t.Run(graph, func(t *testing.T) {
			settled(t, graph, func(c *cluster) {
				for i := range 3 {
					c.setMeta("1", strings.Repeat(fmt.Sprint(i), members.MaxMeta))
				}
				c.setMeta("1", c.meta["1"])
				c.agree(time.Second)
				c.leave("1")
				c.agree(100 * time.Millisecond)
				time.Sleep(time.Minute) // it relays, and on the path it is the only way
				c.join("1")
				c.agree(time.Second)
				c.views["1"].Close()
				delete(c.views, "1")
				c.agree(100 * time.Millisecond)
				time.Sleep(time.Minute)
				c.expect("1", "joined updated updated updated left joined failed")
				c.onlyFailed("1")
			})
		})
	}
}

func TestACrashIsKnownEverywhereWithinSixSeconds(t *testing.T) {
	graphs := []string{"clique:2", "clique:3", "clique:24", "grid:4:4", "cliques:4:5"}
	if long {
		graphs = append(graphs, "clique:128", "grid:16:16", "cliques:8:24")
	}
	for _, graph := range graphs {
		for _, delay := range []time.Duration{time.Millisecond, 20 * time.Millisecond} {
			t.Run(fmt.Sprint(graph, "/", delay), func(t *testing.T) {
				settled(t, graph, func(c *cluster) {
					var dead []string
					for _, id := range []string{"0", c.IDs()[len(c.IDs())-1]} {
						if len(c.views) == 1 || id != "0" && strings.HasPrefix(graph, "cliques") {
							break // a second gateway would cut the ring
						}
						c.kill(id)
						t.Log(id, "is known after", c.agree(6*time.Second))
						time.Sleep(7300 * time.Millisecond)
						c.expect(id, "joined failed")
						dead = append(dead, id)
					}
					c.onlyFailed(dead...)
				}, earshottest.WithDelay(delay, 0))
			})
		}
	}
}

func TestANodeThatStopsWithoutLeavingFails(t *testing.T) {
	settled(t, "clique:20", func(c *cluster) {
		if err := c.Node("3").Shutdown(c.t.Context()); err != nil {
			t.Fatal(err)
		}
		c.Node("4").Close()
		delete(c.views, "3")
		delete(c.views, "4")
		c.agree(6 * time.Second)
		c.onlyFailed("3", "4")
	})
}

func TestMembersBehindADeadGatewayFailAndReturn(t *testing.T) {
	settled(t, "path:7", func(c *cluster) {
		c.kill("3")
		c.agree(10*time.Second, "0", "1", "2")
		c.agree(time.Second, "4", "5", "6")
		c.Restart("3")
		c.join("3")
		c.agree(3 * time.Second)
		if got := c.views["0"].kinds("6"); got != "joined failed joined" {
			t.Fatalf("0 has seen %q of 6", got)
		}
	})
}

func TestARestartIsANewMember(t *testing.T) {
	for _, graph := range []string{"clique:2", "path:4", "clique:20"} {
		t.Run(graph, func(t *testing.T) {
			settled(t, graph, func(c *cluster) {
				for range 2 {
					c.Restart("1")
					c.join("1")
					c.agree(4 * time.Second)
				}
				time.Sleep(30 * time.Second)
				c.expect("1", "joined failed joined failed joined")

				c.Restart("1") // and this run does not join
				delete(c.views, "1")
				c.agree(8 * time.Second)
				time.Sleep(30 * time.Second)
				c.expect("1", "joined failed joined failed joined failed")
				c.onlyFailed("1")
			})
		})
	}
}

// What happens during a partition is merged afterwards, whether Broadcast still has it or not.
func TestListsMergeAfterAPartition(t *testing.T) {
	for _, test := range []struct {
		name      string
		length    time.Duration
		retention time.Duration
		relays    []string
	}{
		{"short", 30 * time.Second, 5 * time.Minute, nil},
		{"past retention", 30 * time.Second, time.Second, nil},
		{"forgotten", 7 * time.Minute, 5 * time.Minute, nil},
		{"between relays", 30 * time.Second, 5 * time.Minute, []string{"3", "4"}},
		{"forgotten, between relays", 7 * time.Minute, time.Minute, []string{"3", "4"}},
	} {
		t.Run(test.name, func(t *testing.T) {
			run(t, "path:9", func(c *cluster) {
				c.join(without(c.IDs(), append(test.relays, "0")...)...)
				c.agree(3 * time.Second)
				c.Cut("3", "4")
				time.Sleep(15 * time.Second)
				c.kill("8")
				c.setMeta("6", "changed")
				c.join("0")
				time.Sleep(test.length)
				c.agree(0, without([]string{"0", "1", "2", "3"}, test.relays...)...)
				c.Heal("3", "4")
				t.Log("merged after", c.agree(12*time.Second))
				time.Sleep(20 * time.Second)
				c.agree(0)
				if v := c.views["1"]; v.kinds("8") != "joined failed" || v.kinds("6") != "joined failed joined" {
					t.Fatalf("1 has seen %q of 8, which died, and %q of 6", v.kinds("8"), v.kinds("6"))
				}
				if got := c.views["0"].kinds("8"); got != "" {
					t.Fatalf("0 has seen %q of 8, which died before they met", got)
				}
			}, earshottest.WithOptions(earshot.WithRetention(1<<20, test.retention)))
		})
	}
}

func TestNodesThatHaveNotJoinedRelay(t *testing.T) {
	for graph, joined := range map[string][]string{
		"path:9":    {"0", "4", "8"},
		"star:8":    {"1", "2", "3", "4", "5", "6", "7"},
		"grid:4:4":  {"0", "1", "7", "10", "12", "15"},
		"clique:24": {"3", "9", "17", "23"},
	} {
		t.Run(graph, func(t *testing.T) {
			run(t, graph, func(c *cluster) {
				c.join(joined[1:]...)
				c.agree(4 * time.Second)
				time.Sleep(20 * time.Second)
				c.join(joined[0])
				c.agree(2 * time.Second)
				time.Sleep(20 * time.Second)
				last := joined[len(joined)-1]
				c.kill(last)
				t.Log("the crash is known after", c.agree(11*time.Second))
				time.Sleep(20 * time.Second)
				c.onlyFailed(last)
			})
		})
	}
}

func TestFewProbesCrossARelayBetweenTwoGroups(t *testing.T) {
	run(t, "barbell:32", func(c *cluster) {
		var gateways []string
		for _, id := range c.IDs() {
			if len(c.Peers(id)) == 16 {
				gateways = append(gateways, id)
			}
		}
		c.join(without(c.IDs(), gateways...)...)
		c.agree(5 * time.Second)
		time.Sleep(30 * time.Second)
		ends := 0
		for _, v := range c.views {
			ends += v.Stats().Probed
		}
		if ends == 0 || ends > 6 {
			t.Fatalf("probes have %d ends, want up to 6", ends)
		}
		c.onlyFailed()
	})
}

// A late member gets the list, and nothing of those that died before it came.
func TestALateMemberGetsOnlyTheLiving(t *testing.T) {
	for _, wait := range []time.Duration{0, 6 * time.Minute} {
		t.Run(fmt.Sprint(wait), func(t *testing.T) {
			run(t, "grid:3:3", func(c *cluster) {
				c.join(without(c.IDs(), "8")...)
				c.agree(2 * time.Second)
				time.Sleep(5 * time.Second)
				c.kill("0")
				c.leave("2")
				c.setMeta("1", "changed")
				c.agree(6 * time.Second)
				time.Sleep(wait)
				c.join("8")
				c.agree(500 * time.Millisecond)
				time.Sleep(10 * time.Second)
				if got := len(c.views["8"].history()); got != len(c.views) {
					t.Fatalf("%d events for %d members: %v", got, len(c.views), c.views["8"].history())
				}
			})
		})
	}
}

func TestMetadataOfManyPagesIsFetched(t *testing.T) {
	run(t, "star:42", func(c *cluster) {
		c.join(without(c.IDs(), "41")...)
		for _, id := range c.members() {
			c.setMeta(id, strings.Repeat(id[:1], members.MaxMeta))
		}
		c.agree(5 * time.Second)
		time.Sleep(3 * time.Second)
		c.join("41")
		c.agree(time.Second)
	}, earshottest.WithOptions(earshot.WithRetention(1<<20, time.Second)))
}

func TestRecordsOverTheNodesPayloadLimitAreFetched(t *testing.T) {
	settled(t, "star:12", func(c *cluster) {
		c.setMeta("5", strings.Repeat("x", 2000))
		c.agree(time.Second)
		c.kill("7")
		c.agree(6 * time.Second)
	}, earshottest.WithOptions(earshot.WithMaxPayload(100)))
}

func TestTheDeadAreForgotten(t *testing.T) {
	settled(t, "clique:3", func(c *cluster) {
		for range 20 {
			c.leave("1")
			c.join("1")
			c.agree(time.Second)
		}
		c.kill("2")
		c.agree(6 * time.Second)
		if s := c.views["0"].Stats(); s.Members != 2 || s.Left != 20 || s.Failed != 1 || fmt.Sprint(s.Missing) != "[2]" {
			t.Fatalf("%+v", s)
		}
		time.Sleep(6 * time.Minute)
		if s := c.views["0"].Stats(); s.Records != 1 || len(s.Missing) != 0 {
			t.Fatalf("%+v, want one record", s)
		}
		c.agree(0)
	})
}

func TestAnIdleListSendsNothing(t *testing.T) {
	for _, graph := range []string{"grid:3:3", "clique:24"} {
		t.Run(graph, func(t *testing.T) {
			run(t, graph, func(c *cluster) {
				idle := func() int64 {
					time.Sleep(20 * time.Second)
					before := c.Bytes(earshottest.Any, earshottest.Any)
					time.Sleep(30 * time.Second)
					return c.Bytes(earshottest.Any, earshottest.Any) - before
				}
				bare := idle()
				c.join(c.IDs()...)
				c.agree(time.Second)
				if joined := idle(); joined > bare*102/100 {
					t.Fatalf("%d idle bytes with members, and %d without", joined, bare)
				}
			})
		})
	}
}

func TestManyThatStartTogetherAgree(t *testing.T) {
	graphs := []string{"grid:8:8"}
	if long {
		graphs = []string{"grid:40:25", "cliques:40:25", "clique:256"}
	}
	for _, graph := range graphs {
		t.Run(graph, func(t *testing.T) {
			run(t, graph, func(c *cluster) {
				c.join(c.IDs()...)
				took := c.agree(10 * time.Second)
				time.Sleep(5 * time.Second)
				c.onlyFailed()
				var broadcasts uint64
				for _, n := range c.Nodes() {
					s := n.Stats()
					broadcasts += s.Broadcast.Sent
				}
				each := float64(broadcasts) / float64(len(c.views))
				t.Logf("agreed after %v, with %.1f broadcasts a member", took, each)
				if each > 8 {
					t.Fatalf("%.1f broadcasts a member", each)
				}
			})
		})
	}
}
