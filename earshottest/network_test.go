package earshottest_test

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
)

const (
	anyone = earshottest.Any
	ms     = time.Millisecond
)

// twoRegions is a clique of 0 and 1 in "eu", 2 and 3 in "us", and 4 in neither.
func twoRegions(t testing.TB, opts ...earshottest.Option) *earshottest.Cluster {
	return earshottest.New(t, "clique:5", append([]earshottest.Option{
		earshottest.WithRegion("eu", "0", "1"),
		earshottest.WithRegion("us", "2"),
		earshottest.WithRegion("us", "3"),
	}, opts...)...)
}

// serve has every node answer requests, and lets the links settle.
func serve(t *testing.T, c *earshottest.Cluster) {
	for _, n := range c.Nodes() {
		if _, err := n.Handle("sink", func(context.Context, string, []byte) ([]byte, error) { return nil, nil }); err != nil {
			t.Fatal(err)
		}
	}
	time.Sleep(2500 * ms)
}

// push sends size bytes between each pair at once, and returns how long it took.
func push(t *testing.T, c *earshottest.Cluster, size int, pairs ...string) time.Duration {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	payload := make([]byte, size)
	rand.Read(payload)
	start := time.Now()
	var wg sync.WaitGroup
	for _, pair := range pairs {
		wg.Go(func() {
			if _, err := c.Node(pair[:1]).Request(ctx, pair[1:], "sink", payload); err != nil {
				t.Errorf("request %s: %v", pair, err)
			}
		})
	}
	wg.Wait()
	return time.Since(start)
}

func TestRegionDelays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := twoRegions(t,
			earshottest.WithDelayBetween("eu", anyone, 40*ms, 0),
			earshottest.WithDelayBetween("us", "us", 5*ms, 0),
			earshottest.WithDelayBetween("us", "4", 30*ms, 0),
			earshottest.WithDelay(2*ms, 0))
		start := time.Now()
		if err := c.Node("0").WaitReady(t.Context()); err != nil || time.Since(start) < 80*ms {
			t.Errorf("the first handshakes took %v: %v", time.Since(start), err)
		}
		serve(t, c)
		for pair, delay := range map[string]time.Duration{"01": 2 * ms, "23": 5 * ms, "02": 40 * ms, "31": 40 * ms, "40": 40 * ms, "43": 30 * ms} {
			if took := push(t, c, 1, pair); took < 2*delay || took >= 3*delay {
				t.Errorf("request %s took %v with a delay of %v", pair, took, delay)
			}
		}
		if got := c.Region("0") + "," + c.Region("3") + "," + c.Region("4"); got != "eu,us," {
			t.Errorf("the regions are %q", got)
		}
	})
}

func TestRegionsAsEnds(t *testing.T) {
	const apart = "0:1 1:0 2:34 3:24 4:23"
	for name, cut := range map[string]func(*earshottest.Cluster){
		"Cut":       func(c *earshottest.Cluster) { c.Cut(anyone, "eu") },
		"Partition": func(c *earshottest.Cluster) { c.Partition("us", "4") },
	} {
		synctest.Test(t, func(t *testing.T) {
			c := twoRegions(t, earshottest.WithDelayBetween("eu", anyone, 10*ms, 0))
			cut(c)
			if got := heard(t, c, 1); got != apart {
				t.Errorf("%s: got %q, want %q", name, got, apart)
			}
		})
	}
}

func TestBandwidth(t *testing.T) {
	const rate, size = 800_000, 100_000 // a second for each payload
	for _, tc := range []struct {
		name, a, b string
		pairs      []string
		seconds    int
	}{
		{"a path, both ways at once", "0", "1", []string{"01", "10"}, 1},
		{"beside a path", "0", "1", []string{"02", "31"}, 0},
		{"an uplink", "0", anyone, []string{"01", "02", "04"}, 3},
		{"a downlink", "0", anyone, []string{"10", "20"}, 2},
		{"a line between regions", "eu", "us", []string{"02", "13"}, 2},
		{"beside a line", "eu", "us", []string{"01", "24"}, 0},
		{"a region's uplink", "eu", anyone, []string{"02", "14"}, 2},
		{"a region's downlink", "eu", anyone, []string{"20", "41"}, 2},
		{"inside a region with an uplink", "eu", anyone, []string{"01"}, 0},
		{"a node to a region", "4", "us", []string{"42", "43"}, 2},
		{"a region to a node", "4", "us", []string{"24", "34"}, 2},
		{"every node's own", anyone, anyone, []string{"01", "23"}, 1},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := twoRegions(t)
				serve(t, c)
				c.Bandwidth(tc.a, tc.b, rate)
				want := time.Duration(tc.seconds) * time.Second
				if took := push(t, c, size, tc.pairs...); took < want || took > want+800*ms {
					t.Errorf("took %v, want about %v", took, want)
				}
				c.Bandwidth(tc.b, tc.a, 0)
				if took := push(t, c, size, tc.pairs...); took > 800*ms {
					t.Errorf("took %v with no bottleneck", took)
				}
			})
		})
	}
}

func TestBytes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 300_000
		c := twoRegions(t)
		serve(t, c)
		push(t, c, size, "01", "02", "31", "04")
		c.Restart("0")
		c.Close()
		for name, tc := range map[string]struct{ got, copies int64 }{
			"two nodes":        {c.Bytes("2", "0"), 1},
			"one way":          {c.BytesOneWay("0", "2"), 1},
			"the other way":    {c.BytesOneWay("2", "0"), 0},
			"a node":           {c.Bytes("0", anyone), 3},
			"into a node":      {c.BytesOneWay(anyone, "1"), 2},
			"inside a region":  {c.Bytes("eu", "eu"), 1},
			"two regions":      {c.Bytes("eu", "us"), 2},
			"out of a region":  {c.BytesOneWay("eu", anyone), 2},
			"between regions":  {c.BytesBetweenRegions(), 3},
			"the whole of it":  {c.Bytes(anyone, anyone), 4},
			"a node to itself": {c.Bytes("0", "0"), 0},
		} {
			if tc.got/size != tc.copies {
				t.Errorf("%s: %d bytes, want %d copies of %d", name, tc.got, tc.copies, size)
			}
		}
	})
}

func TestFreeze(t *testing.T) {
	for _, pause := range []time.Duration{500 * ms, 30 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			c := earshottest.New(t, "path:2")
			sub, err := c.Node("1").Subscribe("news")
			if err != nil {
				t.Fatal(err)
			}
			next := func(limit time.Duration) error {
				ctx, cancel := context.WithTimeout(t.Context(), limit)
				defer cancel()
				_, err := sub.Next(ctx)
				return err
			}
			time.Sleep(2500 * ms)

			c.Freeze("1")
			synctest.Wait()
			sent := c.BytesOneWay("1", anyone)
			if err := c.Node("0").Broadcast(t.Context(), "news", nil); err != nil {
				t.Fatal(err)
			}
			if err := next(pause); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("a frozen node's Next returned %v", err)
			}
			if more := c.BytesOneWay("1", anyone) - sent; more != 0 {
				t.Errorf("a frozen node sent %d bytes", more)
			}

			c.Thaw("1")
			limit := 20 * time.Second
			if pause < time.Second {
				limit = ms / 2 // too short for anything but a packet that waited
			}
			if err := next(limit); err != nil {
				t.Errorf("after a freeze of %v: %v", pause, err)
			}

			c.Freeze("1")
			c.Restart("1")
			if got := heard(t, c, 1); got != "0:1 1:0" {
				t.Errorf("after the restart of a frozen node: %q", got)
			}
			c.Freeze("0") // and is closed so
		})
	}
}
