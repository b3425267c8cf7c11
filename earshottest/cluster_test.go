package earshottest_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// heard runs a round everywhere, and returns whom each node heard, as in "a:bc".
func heard(t *testing.T, c *earshottest.Cluster, round uint64) string {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	results := make([]string, len(c.IDs()))
	var wg sync.WaitGroup
	for i, n := range c.Nodes() {
		wg.Go(func() {
			got, _ := n.Exchange(ctx, "test", round, nil)
			results[i] = n.ID() + ":" + strings.Join(slices.Sorted(maps.Keys(got)), "")
		})
	}
	wg.Wait()
	return strings.Join(results, " ")
}

func TestRealTime(t *testing.T) {
	c := earshottest.FromEdges(t, [][2]string{{"a", "b"}, {"b", "c"}, {"b", "a"}, {"d", "d"}})
	if err := c.WaitReady(t.Context()); err != nil {
		t.Fatal(err)
	}
	if got, want := heard(t, c, 1), "a:b b:ac c:b d:"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestFaults(t *testing.T) {
	const whole = "0:1 1:02 2:13 3:2"
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:4")
		for round, step := range []struct {
			do   func()
			want string
		}{
			{func() {}, whole},
			{func() { c.Cut("0", "1") }, "0: 1:2 2:13 3:2"},
			{func() { c.Heal("1", "0") }, whole},
			{func() { c.CutOneWay("3", "2") }, "0:1 1:02 2:1 3:2"},
			{func() { c.Partition("0", "1") }, "0:1 1:0 2: 3:"},
			{func() { c.Heal(earshottest.Any, earshottest.Any) }, whole},
			{func() { c.Loss("1", earshottest.Any, 1) }, "0: 1: 2:3 3:2"},
			{func() { c.Loss(earshottest.Any, earshottest.Any, 0) }, whole},
			{func() { c.Kill("2") }, "0:1 1:0 2: 3:"},
			{func() { c.Restart("2") }, whole},
			{func() { c.Restart("2") }, whole},
		} {
			step.do()
			if got := heard(t, c, uint64(round)); got != step.want {
				t.Errorf("step %d: got %q, want %q", round, got, step.want)
			}
		}
		c.Close()
		if err := c.Node("0").SetPeers(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	})
}

func TestDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2", earshottest.WithDelay(25*time.Millisecond, 0))
		for round, delay := range []time.Duration{25 * time.Millisecond, 100 * time.Millisecond} {
			time.Sleep(2500 * time.Millisecond)
			start := time.Now()
			heard(t, c, uint64(round))
			if took := time.Since(start); took < delay || took >= 2*delay {
				t.Errorf("a round took %v with a delay of %v", took, delay)
			}
			c.Delay("0", "1", 100*time.Millisecond, 0)
		}
	})
}

func TestNodeOptions(t *testing.T) {
	c := earshottest.New(t, "path:2",
		earshottest.WithOptions(earshot.WithMaxPayload(100)),
		earshottest.WithNodeOptions(func(id string) []earshot.Option {
			if id == "1" {
				return []earshot.Option{earshot.WithMaxPayload(200)}
			}
			return nil
		}))
	if a, b := c.Node("0").MaxPayload(), c.Restart("1").MaxPayload(); a != 100 || b != 200 {
		t.Errorf("the limits are %d and %d", a, b)
	}
}

// fatalRecorder catches a Fatalf.
type fatalRecorder struct {
	testing.TB
	message string
}

func (r *fatalRecorder) Fatalf(format string, args ...any) {
	r.message = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestMistakes(t *testing.T) {
	for words, mistake := range map[string]func(testing.TB){
		"nonsense":                   func(t testing.TB) { earshottest.New(t, "nonsense:3") },
		"ID is empty":                func(t testing.TB) { earshottest.FromEdges(t, [][2]string{{"a", ""}}) },
		`no node "9"`:                func(t testing.TB) { earshottest.New(t, "path:2").Cut("0", "9") },
		"from 0 to 1":                func(t testing.TB) { earshottest.New(t, "path:2", earshottest.WithLoss(20)) },
		"negative":                   func(t testing.TB) { earshottest.New(t, "path:2").Delay("0", "1", -1, 0) },
		"bit/s must not be negative": func(t testing.TB) { earshottest.New(t, "path:2").Bandwidth("0", "1", -1) },
		"two different ends":         func(t testing.TB) { twoRegions(t).Bandwidth("eu", "eu", 1e6) },
		`no node or region "asia"`:   func(t testing.TB) { twoRegions(t).Bytes("eu", "asia") },
		`no node or region "mars"`:   func(t testing.TB) { twoRegions(t, earshottest.WithDelayBetween("eu", "mars", 1, 0)) },
		`"eu" is a region`:           func(t testing.TB) { twoRegions(t).Freeze("eu") },
		"not Any":                    func(t testing.TB) { twoRegions(t).Partition(earshottest.Any) },
		"in two regions":             func(t testing.TB) { twoRegions(t, earshottest.WithRegion("asia", "0")) },
		"name of a node":             func(t testing.TB) { twoRegions(t, earshottest.WithRegion("1", "0")) },
		"name is empty":              func(t testing.TB) { twoRegions(t, earshottest.WithRegion("", "0")) },
		"has no nodes":               func(t testing.TB) { twoRegions(t, earshottest.WithRegion("asia")) },
		`no node "7"`:                func(t testing.TB) { twoRegions(t, earshottest.WithRegion("asia", "7")) },
		"has no regions":             func(t testing.TB) { earshottest.New(t, "path:2").BytesBetweenRegions() },
		"short": func(t testing.TB) {
			earshottest.New(t, "path:2", earshottest.WithOptions(earshot.WithSecret([]byte("x"))))
		},
	} {
		r := &fatalRecorder{TB: t}
		var wg sync.WaitGroup
		wg.Go(func() { mistake(r) })
		wg.Wait()
		if !strings.Contains(r.message, words) {
			t.Errorf("got %q, want %q", r.message, words)
		}
	}
}
