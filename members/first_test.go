package members_test

import (
	"context"
	"testing"
	"time"

	"github.com/earshot-go/earshot/members"
)

func TestANodeIsAloneOnlyIfItsSeedsAreItself(t *testing.T) {
	for name, tc := range map[string]struct {
		seeds []string
		alone bool
	}{
		"no seed":                  {nil, true},
		"itself":                   {[]string{"0"}, true},
		"one that is down":         {[]string{"1"}, false},
		"itself, and one down":     {[]string{"0", "1"}, false},
		"one that is not a member": {[]string{"2"}, false},
	} {
		t.Run(name, func(t *testing.T) {
			seeded(t, 3, func(c *cluster) {
				var seeds []string
				for _, id := range tc.seeds {
					seeds = append(seeds, c.Addr(id))
				}
				c.Kill("1")
				// Its seed is not the address that it advertises, so it has to ask who is there.
				c.options = func(string) []members.Option { return []members.Option{members.WithSeeds("127.9.9.9:1", seeds...)} }
				c.join("0")
				for range 300 {
					time.Sleep(100 * time.Millisecond)
					if s := c.Node("0").Stats(); (len(s.Peers) == 0 && s.Schedule.Ready) != tc.alone {
						c.t.Fatalf("it has %d peers, and ready is %v", len(s.Peers), s.Schedule.Ready)
					}
				}
			})
		})
	}
}

func TestTheLastMemberToStayIsAlone(t *testing.T) {
	seeded(t, 2, func(c *cluster) {
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
		defer cancel()
		c.join("0", "1")
		c.agree(time.Second)
		c.leave("0")
		c.Kill("0")
		time.Sleep(time.Second)
		if err := c.Node("1").WaitReady(ctx); err != nil || len(c.Node("1").Peers()) > 0 {
			c.t.Fatal(err, c.Node("1").Peers())
		}
	})
}

func TestANodeThatNewcomersFindIsNeverAlone(t *testing.T) {
	seeded(t, 8, func(c *cluster) {
		c.Kill("1")
		c.seedAt("1")
		c.join("0")
		c.seedAt("0")
		c.join(c.IDs()[2:]...)
		for range 2000 {
			time.Sleep(time.Millisecond)
			if s := c.Node("0").Stats(); len(s.Peers) == 0 && s.Schedule.Ready {
				c.t.Fatalf("it counts as alone, with %d members", len(c.views["0"].All()))
			}
		}
	})
}
