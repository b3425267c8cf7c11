package dnspeers_test

import (
	"context"
	"testing"
	"time"

	"github.com/earshot-go/earshot/dnspeers"
)

func (p pod) alone() bool {
	s := p.Stats()
	return len(s.Peers) == 0 && s.Schedule.Ready
}

func TestANodeIsAloneOnlyWhileTheRecordsAreItsOwn(t *testing.T) {
	for _, name := range []string{addresses, service} {
		inCluster(t, name, func(t *testing.T, c *cluster) {
			a := c.run("a", "127.0.0.1")
			for _, step := range []struct {
				pods  []string
				alone bool
			}{
				{nil, false},
				{[]string{"1@127.0.0.1", "2@127.0.0.2"}, false},
				{[]string{"1@127.0.0.1"}, true},
				{[]string{"1@127.0.0.1", "1@::1"}, true},
				{[]string{"2@127.0.0.2"}, false},
			} {
				c.set(step.pods...)
				if time.Sleep(4 * interval); a.alone() != step.alone {
					t.Errorf("with the records %q, alone is %v", step.pods, !step.alone)
				}
			}
		})
	}
}

func TestASearchThatIsCutShortDoesNotLeaveTheNodeAlone(t *testing.T) {
	inCluster(t, addresses, func(t *testing.T, c *cluster) {
		a := c.start("a", "127.0.0.1")
		c.start("b", "127.0.0.2")
		followFor := func(d time.Duration) {
			ctx, cancel := context.WithTimeout(t.Context(), d)
			defer cancel()
			_ = dnspeers.Follow(ctx, a.Node, addresses, dnspeers.WithResolver(c)) // the context's error
		}
		if followFor(0); !a.alone() {
			t.Error("a search that never began has changed the node")
		}
		if followFor(interval); a.alone() {
			t.Error("it is alone, with no answer from DNS")
		}
		c.set("b@127.0.0.2")
		followFor(interval)
		if must(t, a.SetPeers()); !a.alone() {
			t.Error("the list is the caller's again, and an empty one is not taken at its word")
		}
	})
}
