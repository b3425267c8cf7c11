package members_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
)

func TestASlowWatcherEndsWithTheRightList(t *testing.T) {
	settled(t, "clique:4", func(c *cluster) {
		next, stop := iter.Pull(c.views["0"].Watch(c.t.Context()))
		defer stop()
		got := map[string]string{}
		read := func() bool {
			event, ok := next()
			if _, listed := got[event.Member.ID]; ok && listed == (event.Kind == members.Joined) {
				c.t.Fatalf("%s %s, and listed is %v", event.Member.ID, event.Kind, listed)
			}
			if got[event.Member.ID] = string(event.Member.Meta); !ok || event.Kind >= members.Left {
				delete(got, event.Member.ID)
			}
			return ok
		}
		read()
		read()
		for i := range 3000 {
			if c.setMeta("1", fmt.Sprint(i)); i == 500 {
				c.leave("2")
				c.leave("3")
				c.join("3")
			}
		}
		c.agree(time.Second) // the other watchers are not held up
		c.views["0"].Close()
		events := 0
		for read() {
			events++
		}
		if want := c.views["0"].list; !maps.Equal(got, want) || len(got) != 3 || events > 1030 {
			c.t.Fatalf("%d events give %v, want %v", events, got, want)
		}
	})
}

func TestMetadataIsCopied(t *testing.T) {
	run(t, "path:2", func(c *cluster) {
		meta := []byte("mine")
		l, err := members.Join(c.Node("0"), meta)
		if err != nil {
			c.t.Fatal(err)
		}
		defer l.Close()
		clear(meta)
		clear(l.All()[0].Meta)
		for event := range l.Watch(c.t.Context()) {
			clear(event.Member.Meta)
			break
		}
		if got := l.All()[0].Meta; string(got) != "mine" {
			c.t.Fatalf("the metadata is %q", got)
		}
	})
}

func TestMistakesGetErrors(t *testing.T) {
	run(t, "path:2", func(c *cluster) {
		n, ctx, large := c.Node("0"), c.t.Context(), make([]byte, members.MaxMeta+1)
		refused := func(want string, n *earshot.Node, meta []byte, opts ...members.Option) {
			c.t.Helper()
			if l, err := members.Join(n, meta, opts...); l != nil || err == nil || !strings.Contains(err.Error(), want) {
				c.t.Errorf("got %v, want an error with %q", err, want)
			}
		}
		refused("nil", nil, nil)
		refused("earshot.New", new(earshot.Node), nil)
		refused("over the limit of 8192", n, large)
		refused("option 1 is nil", n, nil, nil)
		refused("seed", n, nil, members.WithSeeds("", "no port"))
		refused("no other node can dial", n, nil, members.WithSeeds("0.0.0.0:7946"))
		refused("advertise", n, nil, members.WithSeeds("host"))
		c.join("0")
		refused("joined already", n, nil)

		l := c.views["0"]
		ended, cancel := context.WithCancel(ctx)
		cancel()
		var none context.Context
		if !errors.Is(l.SetMeta(ctx, large), earshot.ErrTooLarge) || !errors.Is(l.SetMeta(ended, nil), context.Canceled) ||
			l.SetMeta(none, nil) == nil || l.Leave(none) == nil || !errors.Is(l.Leave(ended), context.Canceled) {
			c.t.Error("a bad call has the wrong error")
		}
		c.agree(0)

		if err := errors.Join(l.Leave(ctx), l.Leave(ctx), l.Close(), l.Close()); err != nil || len(l.All()) != 0 {
			c.t.Errorf("after leaving and closing twice: %v, and %v", err, l.All())
		}
		for _, l := range []*members.List{l.List, new(members.List), nil} {
			for event := range l.Watch(ctx) {
				c.t.Errorf("a list that has stopped yields %v", event)
			}
			if err := l.SetMeta(ctx, nil); !errors.Is(err, net.ErrClosed) || l.Close() != nil || l.Stats().Members != 0 {
				c.t.Errorf("a list that has stopped gives %v", err)
			}
		}
		c.Kill("0")
		refused("closed", n, nil)
	})
}

func TestLeaveSaysWhenNobodyHasHeard(t *testing.T) {
	settled(t, "clique:3", func(c *cluster) {
		c.Partition("0")
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
		defer cancel()
		if err := c.views["0"].Leave(ctx); !errors.Is(err, context.DeadlineExceeded) {
			c.t.Fatalf("got %v", err)
		}
		delete(c.views, "0")
		c.Heal(everyone, everyone)
		c.agree(2 * time.Second)
		c.expect("0", "joined left")
	})
}

func TestAWholeClusterLeavesAtOnce(t *testing.T) {
	for _, graph := range []string{"path:6", "clique:6"} {
		settled(t, graph, func(c *cluster) {
			ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
			defer cancel()
			errs := make(chan error)
			for id, v := range c.views {
				go func() { errs <- errors.Join(v.Leave(ctx), c.Node(id).Close()) }()
			}
			for range c.views {
				if err := <-errs; err != nil {
					c.t.Errorf("%s: %v", graph, err)
				}
			}
		})
	}
}

func TestOtherBytesOnTheTopicAreCounted(t *testing.T) {
	settled(t, "path:2", func(c *cluster) {
		for _, payload := range []string{"", "text", "\x90", "\x92\x01"} {
			if err := c.Node("1").Broadcast(c.t.Context(), "earshot/members", []byte(payload)); err != nil {
				c.t.Fatal(err)
			}
		}
		time.Sleep(time.Second)
		c.agree(0)
		if got := c.views["0"].Stats().Malformed; got != 4 {
			c.t.Fatalf("%d are counted", got)
		}
	})
}

func TestEventsAreLogged(t *testing.T) {
	run(t, "path:2", func(c *cluster) {
		var log bytes.Buffer
		c.join("1")
		c.options = func(string) []members.Option {
			return []members.Option{members.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))}
		}
		c.join("0")
		c.agree(time.Second)
		c.kill("1")
		c.agree(6 * time.Second)
		synctest.Wait()
		if want := `level=WARN msg="member failed" node=0 member=1`; !strings.Contains(log.String(), want) {
			c.t.Fatalf("no %s in\n%s", want, &log)
		}
	})
}
