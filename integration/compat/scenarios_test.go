package compat

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
	"github.com/earshot-go/earshot/internal/lab/testca"
)

// paths have each kind relay for the other, and for a pair of both.
var paths = []string{"ono", "non", "onn", "noo"}

// Each scenario runs on several clusters, where o is a node of the release and n
// is one of today's.
var scenarios = []struct {
	name     string
	run      func(t *testing.T, kinds string)
	clusters []string
}{
	{"Path", path, []string{"ono", "non", "onnonoon"}},
	{"Large", largeMessages, []string{"ono", "non"}},
	{"Dense", dense, []string{strings.Repeat("on", 10)}},
	{"Firewall", firewall, paths},
	{"Certificates", certificates, []string{"ono", "non"}},
	{"Dialling", dialling, []string{"on", "no"}},
	{"Identify", identify, []string{"nono"}},
	{"Guest", guest, []string{"ononn"}},
	{"UnequalTimeouts", unequalTimeouts, []string{"on", "no"}},
	{"SecondProcess", secondProcess, []string{"o" + strings.Repeat("n", 19)}},
	{"RequestErrors", requestErrors, paths},
	{"Search", search, []string{"non", "noo", "nnno", "nnon", "nnnoo"}},
	{"RoundGone", roundGone, []string{"on", "no"}},
	{"ShutdownAfterRounds", shutdownAfterRounds, []string{"ono", "non"}},
	{"StaleCheckpoints", staleCheckpoints, []string{"onn", "nonn", strings.Repeat("on", 10)}},
	{"Gap", gap, paths},
	{"SenderRestarts", senderRestarts, paths},
	{"LateJoiner", lateJoiner, paths},
	{"Replica", replicas, paths},
	{"ReplicaBatches", batchesAreConfirmed, []string{"nno", "onon"}},
	{"ReplicaHandOver", handOver, []string{"oon", "nno"}},
	{"ReplicaFile", sharedFile, []string{"ononn"}},
	{"RollingUpgrade", rollingUpgrade, []string{"ooooo"}},
	{"Drain", drainLinks, []string{strings.Repeat("on", 10)}},
}

func runScenarios(t *testing.T) {
	for _, s := range scenarios {
		for _, kinds := range s.clusters {
			t.Run(s.name+"/"+kinds, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) { s.run(t, kinds) })
			})
		}
	}
}

// useAll has every node make every kind of call.
func (c *cluster) useAll(round uint64) {
	c.t.Helper()
	c.exchange(round, small)
	c.gather(round, small)
	for v := range c.nodes {
		c.send(v, small, small)
	}
	c.delivered(c.nodes...)
	c.waitReady()
	c.requestAll()
}

// Everything works along a path, and again after the links have been idle.
func path(t *testing.T, kinds string) {
	c := newCluster(t, len(kinds), line).startAll(kinds)
	c.useAll(1)
	time.Sleep(20 * time.Second)
	c.useAll(2)
}

func largeMessages(t *testing.T, kinds string) {
	c := newCluster(t, 3, line).startAll(kinds)
	c.exchange(1, large)
	c.gather(1, large)
	c.send(0, small, large, 0, 50_000)
	c.send(2, large, small)
	c.delivered(c.nodes...)
	c.request(0, 2, large)
}

// A clique that is too large to link every pair relays its Exchange.
func dense(t *testing.T, kinds string) {
	c := newCluster(t, len(kinds), clique).startAll(kinds)
	c.useAll(1)
	time.Sleep(10 * time.Second) // spare links close
	c.useAll(2)
	c.exchange(3, 5000)

	kindOf := make(map[string]byte)
	for _, m := range c.nodes {
		kindOf[m.ID()] = m.kind
	}
	var forOld, forToday bool
	for _, m := range c.nodes {
		for _, via := range m.Relays() {
			forOld = forOld || m.kind == old && kindOf[via] == today
			forToday = forToday || m.kind == today && kindOf[via] == old
		}
	}
	if !forOld || !forToday {
		t.Errorf("each kind must relay for the other: today's did %t, and the release's %t", forOld, forToday)
	}

	// The trees are mended around one node of each kind.
	c.start(0, today)
	c.start(1, old)
	c.exchange(4, small)
	c.gather(4, small)
}

// Two peers that cannot reach each other do everything through the third.
func firewall(t *testing.T, kinds string) {
	c := newCluster(t, 3, clique)
	c.setCut(0, 2, true)
	c.startAll(kinds).useAll(1)
	c.exchange(2, 200_000)
	if via := c.nodes[0].Relays()[id(2)]; via != id(1) {
		t.Errorf("the relay is %q", via)
	}
}

func certificates(t *testing.T, kinds string) {
	ca := testca.New(t)
	c := newCluster(t, 3, line)
	c.adjust = func(config *adapter.Config) { config.TLS = ca.Config(config.ID) }
	c.startAll(kinds).useAll(1)
}

// A node that has never broadcast is found, if no released node on the way is more than a
// hop from it.
func search(t *testing.T, kinds string) {
	c := newCluster(t, len(kinds), line).startAll(kinds)
	c.waitReady()
	c.request(0, len(kinds)-1, small)
}

// A request's failures, and the caller's giving up, cross a relay.
func requestErrors(t *testing.T, kinds string) {
	c := newCluster(t, 3, line).startAll(kinds)
	c.useAll(1)
	caller, server := c.nodes[0], c.nodes[2]
	check(t, server.Handle("fail", func(context.Context, string, []byte) ([]byte, error) { return nil, errors.New("no luck") }))
	for service, want := range map[string]string{"fail": "handler failed: no luck", "absent": "no handler"} {
		if _, err := caller.Request(c.step(), server.ID(), service, nil); caller.Explain(err) != want {
			t.Errorf("service %q: got %q, want %q", service, caller.Explain(err), want)
		}
	}

	// The caller cancels once the handler runs, so no deadline can end the handler.
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	defer time.AfterFunc(patience, cancel).Stop()
	ended := make(chan struct{})
	check(t, server.Handle("wait", func(ctx context.Context, _ string, _ []byte) ([]byte, error) {
		cancel()
		<-ctx.Done()
		close(ended)
		return nil, nil
	}))
	if _, err := caller.Request(ctx, server.ID(), "wait", nil); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled request returned %v", err)
	}
	select {
	case <-ended:
	case <-time.After(time.Second):
		t.Error("the handler was not told that its caller gave up")
	}
}

// A node that restarts far behind learns which round the other has reached.
func roundGone(t *testing.T, kinds string) {
	const rounds = 70
	c := newCluster(t, 2, line).startAll(kinds)
	for round := range uint64(rounds) {
		c.exchange(round+1, small)
		c.gather(round+1, small)
	}
	m := c.start(0, kinds[0])
	for name, call := range map[string]roundFunc{"Exchange": adapter.Node.Exchange, "Gather": adapter.Node.Gather} {
		_, err := call(m.Node, c.step(), name, 1, nil)
		if got, want := m.Explain(err), fmt.Sprint("gone, now at ", rounds); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
	c.exchange(rounds+1, small)
	c.gather(rounds+1, small)
}

// A subscriber that was away for too long gets a gap for exactly what it missed.
func gap(t *testing.T, kinds string) {
	const count = 40
	c := newCluster(t, 3, line)
	c.adjust = func(config *adapter.Config) { config.Retention = 1 << 20 }
	c.startAll(kinds).send(0, small)
	c.delivered(c.nodes...)
	c.setCut(1, 2, true)
	time.Sleep(10 * time.Second)
	c.send(0, slices.Repeat([]int{40_000}, count-1)...)
	c.delivered(c.nodes[:2]...)
	c.setCut(1, 2, false)
	c.eventually(func() error {
		if got, missed, _ := c.nodes[2].inbox.counts(); got+missed != count || missed == 0 || got < 2 {
			return fmt.Errorf("%d messages came and %d were in gaps, of %d", got, missed, count)
		}
		return nil
	})
}

// A sender crashes and comes back, as each kind. A subscriber gets all its runs,
// though it was cut off for two of them.
func senderRestarts(t *testing.T, kinds string) {
	c := newCluster(t, 3, line).startAll(kinds)
	for i, kind := range []byte{old, today, kinds[0]} {
		c.send(0, small, 50_000, small)
		c.delivered(c.nodes[1])
		if i == 0 {
			c.delivered(c.nodes[2])
			c.setCut(1, 2, true)
		}
		c.start(0, kind)
	}
	c.send(0, small)
	c.setCut(1, 2, false)
	c.delivered(c.nodes[1:]...)
	if _, _, runs := c.nodes[2].inbox.counts(); runs != 4 {
		t.Errorf("the subscriber told %d runs apart, of 4", runs)
	}
	c.request(2, 0, small)
}

// A node that starts late gets the retained broadcasts, and a whole copy of the
// map through a relay.
func lateJoiner(t *testing.T, kinds string) {
	c := newCluster(t, 3, line).startAll(kinds[:2])
	want, first := newModel(), c.openMap(0, "")
	for i := range 300 {
		check(t, want.set(c.step(), first, fmt.Sprint("key", i), payload(fmt.Sprint(i), small)))
	}
	check(t, first.WaitReady(c.step()))
	c.send(0, small, 200_000, small)
	c.send(1, small)
	time.Sleep(20 * time.Second)

	c.start(2, kinds[2])
	late := c.openMap(2, "")
	check(t, late.WaitReady(c.step()))
	c.converge(want, late)
	c.delivered(c.nodes...)
	c.useAll(1)
}

// Two replicas work through a node that has none. They take each other's writes,
// and repair those that Broadcast could not retain through a partition.
func replicas(t *testing.T, kinds string) {
	c := newCluster(t, 3, line)
	c.adjust = func(config *adapter.Config) { config.Retention = 64 << 10 }
	c.startAll(kinds)
	want, a, b := newModel(), c.openMap(0, ""), c.openMap(2, "")
	for i, r := range []adapter.Map{a, b} {
		check(t, r.WaitReady(c.step()))
		check(t, want.set(c.step(), r, "shared", payload(fmt.Sprint(i), small)))
		check(t, want.set(c.step(), r, fmt.Sprint("doomed", i), nil))
		check(t, r.Flush(c.step()))
		c.converge(want, a, b)
	}

	c.setCut(1, 2, true)
	time.Sleep(10 * time.Second)
	for i, r := range []adapter.Map{b, a} {
		time.Sleep(time.Second) // the later write wins
		check(t, want.set(c.step(), r, "shared", payload(fmt.Sprint("apart", i), small)))
		check(t, want.delete(c.step(), r, fmt.Sprint("doomed", i)))
		for k := range 200 {
			key := fmt.Sprint("key", k, "of", i)
			check(t, want.set(c.step(), r, key, payload(key, 1000)))
		}
	}
	check(t, want.set(c.step(), a, "large", payload("large", large)))
	c.setCut(1, 2, false)
	c.converge(want, a, b)
	check(t, errors.Join(a.Flush(c.step()), b.Flush(c.step())))
}

// Each kind of node confirms the other's rounds when that one shuts down.
func shutdownAfterRounds(t *testing.T, kinds string) {
	c := newCluster(t, len(kinds), line).startAll(kinds)
	c.exchange(1, 200_000)
	c.gather(1, 200_000)
	began := time.Now()
	check(t, c.nodes[1].Shutdown(c.step()))
	if took := time.Since(began); took > 2*time.Second {
		t.Errorf("Shutdown took %v", took)
	}
}
