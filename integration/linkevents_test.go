package integration

import (
	"context"
	"iter"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

func TestLinkEventsTellALostLinkFromAClosedOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		c := earshottest.New(t, "path:2")
		if err := c.WaitReady(ctx); err != nil {
			t.Fatal(err)
		}
		next, stop := iter.Pull(c.Node("0").LinkEvents(ctx))
		defer stop()
		expect := func(up, lost bool) {
			t.Helper()
			want := earshot.LinkEvent{ID: "1", Incarnation: c.Node("1").Incarnation(), Up: up, Lost: lost}
			if got, _ := next(); got != want {
				t.Fatalf("got %+v, want %+v", got, want)
			}
		}
		expect(true, false)
		c.Kill("1")
		expect(false, true)
		c.Restart("1")
		expect(true, false)

		// A reader that looks away for two restarts gets the latest run only.
		for range 2 {
			c.Restart("1")
			time.Sleep(10 * time.Second)
		}
		expect(true, false)

		if err := c.Node("1").SetPeers(); err != nil {
			t.Fatal(err)
		}
		expect(false, false)
		c.Kill("0")
		if got, ok := next(); ok {
			t.Fatalf("a closed node yields %+v", got)
		}
	})
}
