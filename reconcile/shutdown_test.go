package reconcile_test

import (
	"context"
	"testing"
	"time"
)

func TestTheLastCopyShutsDownCleanlyAfterACrash(t *testing.T) {
	run(t, "clique:2", func(t *testing.T, w world) {
		w.pair()
		time.Sleep(time.Minute)
		w.Kill("1")
		time.Sleep(30 * time.Second) // it sends beacons until the link times out
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		must(t, w.Node("0").Shutdown(ctx))
	})
}
