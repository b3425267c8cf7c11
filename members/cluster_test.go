package members_test

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
)

var long = os.Getenv("EARSHOT_LONG") != ""

// A cluster is an earshottest cluster whose members are each watched.
type cluster struct {
	*earshottest.Cluster
	t       *testing.T
	views   map[string]*view // of those that are members now
	past    []*view
	meta    map[string]string
	padding string // of the metadata that members join with
	options func(id string) []members.Option
}

// A view is one list, and what its watcher has seen.
type view struct {
	*members.List
	id         string
	mu         sync.Mutex
	events     []seen
	list       map[string]string
	unlinkedAt time.Time // since when the node has no link; zero while it has one
}

type seen struct {
	kind     members.Kind
	id, meta string
	at       time.Time
	alone    time.Duration // how long the watcher's node had had no link
}

// run runs a test in virtual time, on a graph whose nodes have yet to join.
func run(t *testing.T, graph string, test func(*cluster), opts ...earshottest.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(adopt(t, earshottest.New(t, graph, opts...))) })
}

func adopt(t *testing.T, c *earshottest.Cluster) *cluster {
	return &cluster{Cluster: c, t: t, views: map[string]*view{}, meta: map[string]string{}}
}

// settled runs a test on a graph whose nodes have all joined and agree.
func settled(t *testing.T, graph string, test func(*cluster), opts ...earshottest.Option) {
	t.Helper()
	run(t, graph, func(c *cluster) {
		c.join(c.IDs()...)
		c.agree(10 * time.Second)
		time.Sleep(10 * time.Second)
		test(c)
	}, opts...)
}

func (c *cluster) join(ids ...string) {
	c.t.Helper()
	for _, id := range ids {
		var opts []members.Option
		if c.options != nil {
			opts = c.options(id)
		}
		c.meta[id] = fmt.Sprintf("%s, run %d", id, len(c.past)) + c.padding
		l, err := members.Join(c.Node(id), []byte(c.meta[id]), opts...)
		if err != nil {
			c.t.Fatal(err)
		}
		c.t.Cleanup(func() { l.Close() })
		v := &view{List: l, id: id, list: map[string]string{}}
		c.views[id], c.past = v, append(c.past, v)
		go v.watch(c.t)
		go v.watchLinks(c.Node(id))
	}
}

// watch checks that each member's events come in a possible order.
func (v *view) watch(t *testing.T) {
	for event := range v.Watch(context.Background()) {
		id, meta := event.Member.ID, string(event.Member.Meta)
		v.mu.Lock()
		before, listed := v.list[id]
		if listed == (event.Kind == members.Joined) || listed && (before != meta) != (event.Kind == members.Updated) {
			t.Errorf("%s: %s %s with %.40q, where it had %.40q (listed: %v)", v.id, id, event.Kind, meta, before, listed)
		}
		if v.list[id] = meta; event.Kind == members.Left || event.Kind == members.Failed {
			delete(v.list, id)
		}
		var alone time.Duration
		if !v.unlinkedAt.IsZero() {
			alone = time.Since(v.unlinkedAt)
		}
		v.events = append(v.events, seen{event.Kind, id, meta, time.Now(), alone})
		v.mu.Unlock()
	}
}

func (v *view) watchLinks(n *earshot.Node) {
	links := map[string]bool{}
	for event := range n.LinkEvents(context.Background()) {
		if links[event.ID] = true; !event.Up {
			delete(links, event.ID)
		}
		v.mu.Lock()
		if v.unlinkedAt = (time.Time{}); len(links) == 0 {
			v.unlinkedAt = time.Now()
		}
		v.mu.Unlock()
	}
}

func (v *view) failuresSince(start time.Time) []seen {
	return slices.DeleteFunc(v.history(), func(event seen) bool { return event.kind != members.Failed || event.at.Before(start) })
}

func (v *view) history() []seen {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.events)
}

// kinds returns the events of one member, such as "joined failed".
func (v *view) kinds(id string) string {
	var kinds []string
	for _, event := range v.history() {
		if event.id == id {
			kinds = append(kinds, event.kind.String())
		}
	}
	return strings.Join(kinds, " ")
}

func (c *cluster) kill(ids ...string) {
	for _, id := range ids {
		c.Kill(id)
		delete(c.views, id)
	}
}

func (c *cluster) leave(id string) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), 30*time.Second)
	defer cancel()
	if err := c.views[id].Leave(ctx); err != nil {
		c.t.Fatalf("%s: %v", id, err)
	}
	delete(c.views, id)
}

func (c *cluster) setMeta(id, meta string) {
	c.t.Helper()
	if err := c.views[id].SetMeta(c.t.Context(), []byte(meta)); err != nil {
		c.t.Fatal(err)
	}
	c.meta[id] = meta
}

func (c *cluster) members() []string { return slices.Sorted(maps.Keys(c.views)) }

// agree waits until each of these members, or of all, lists exactly them. It returns how long that took.
func (c *cluster) agree(within time.Duration, ids ...string) time.Duration {
	c.t.Helper()
	if len(ids) == 0 {
		ids = c.members()
	}
	want := map[string]string{}
	for _, id := range ids {
		want[id] = c.meta[id]
	}
	start := time.Now()
	for {
		synctest.Wait()
		i := slices.IndexFunc(ids, func(id string) bool {
			v := c.views[id]
			v.mu.Lock()
			defer v.mu.Unlock()
			return !maps.Equal(v.list, want)
		})
		if i < 0 {
			break
		}
		if time.Since(start) >= within {
			c.t.Fatalf("after %v, %s %s", within, ids[i], difference(c.views[ids[i]].All(), want))
		}
		time.Sleep(min(max(10*time.Millisecond, time.Since(start)/50), within-time.Since(start)))
	}
	if wrong := difference(c.views[ids[0]].All(), want); wrong != "" {
		c.t.Fatalf("the events of %s are right, but it %s", ids[0], wrong)
	}
	return time.Since(start)
}

func difference(got []members.Member, want map[string]string) (wrong string) {
	want = maps.Clone(want)
	for _, m := range got {
		if meta, ok := want[m.ID]; !ok || meta != string(m.Meta) {
			wrong += fmt.Sprintf("lists %s with %.40q; ", m.ID, m.Meta)
		}
		delete(want, m.ID)
	}
	if len(want) > 0 {
		wrong += fmt.Sprintf("lacks %v", slices.Sorted(maps.Keys(want)))
	}
	return wrong
}

// expect checks what every member but id itself has seen of it.
func (c *cluster) expect(id, kinds string) {
	c.t.Helper()
	synctest.Wait()
	for _, v := range c.views {
		if got := v.kinds(id); v.id != id && got != kinds {
			c.t.Fatalf("%s has seen %q of %s, want %q", v.id, got, id, kinds)
		}
	}
}

// onlyFailed checks that no list, past or present, has declared any other member failed.
func (c *cluster) onlyFailed(ids ...string) {
	c.t.Helper()
	synctest.Wait()
	for _, v := range c.past {
		for _, event := range v.history() {
			if event.kind == members.Failed && !slices.Contains(ids, event.id) {
				c.t.Fatalf("%s declared the healthy %s failed at %s", v.id, event.id, event.at.Format("04:05.000"))
			}
		}
	}
}

func without(ids []string, others ...string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return slices.Contains(others, id) })
}
