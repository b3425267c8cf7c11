package members_test

import (
	"context"
	"errors"
	"testing"
	"time"
)

// stop stops a member as the manual says, and returns how long that took.
func (c *cluster) stop(id string) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	defer cancel()
	began := time.Now()
	err := errors.Join(c.views[id].Leave(ctx), c.Node(id).Shutdown(ctx))
	delete(c.views, id)
	return time.Since(began), err
}

func TestTheLastMemberShutsDownCleanly(t *testing.T) {
	cases := map[string]func(*cluster){
		"the others left": func(c *cluster) {
			for _, id := range []string{"1", "2"} {
				if _, err := c.stop(id); err != nil {
					c.t.Fatal(err)
				}
			}
		},
		"the others crashed": func(c *cluster) {
			c.kill("1")
			time.Sleep(time.Second)
			c.kill("2")
		},
	}
	for name, empty := range cases {
		for _, alone := range []time.Duration{30 * time.Second, 10 * time.Minute} { // within the retention, and past it
			t.Run(name+"/"+alone.String(), func(t *testing.T) {
				settled(t, "clique:3", func(c *cluster) {
					empty(c)
					time.Sleep(alone)
					if took, err := c.stop("0"); err != nil || took > time.Second {
						c.t.Fatalf("it took %v: %v", took, err)
					}
				})
			})
		}
	}
}

func TestTheLastMemberStillReportsTheCallersBroadcasts(t *testing.T) {
	for _, alone := range []time.Duration{30 * time.Second, 10 * time.Minute} {
		settled(t, "clique:2", func(c *cluster) {
			c.kill("1")
			if err := c.Node("0").Broadcast(c.t.Context(), "news", nil); err != nil {
				c.t.Fatal(err)
			}
			time.Sleep(alone)
			if _, err := c.stop("0"); err == nil {
				c.t.Fatalf("after %v, a broadcast that nobody has was lost with no error", alone)
			}
		})
	}
}
