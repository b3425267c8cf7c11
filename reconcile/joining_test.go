package reconcile_test

import (
	"errors"
	"testing"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

func TestSyncWaitsForPeersThatAreExpected(t *testing.T) {
	run(t, "clique:2", func(t *testing.T, w world) {
		n := w.Node("0")
		must(t, n.SetPeers())
		time.Sleep(time.Minute)
		a, _ := w.pair()
		began := time.Now()
		if err := a.Sync(t.Context()); !errors.Is(err, reconcile.ErrNoCopy) || time.Since(began) > time.Second {
			t.Errorf("alone, it took %v: %v", time.Since(began), err)
		}
		n.ExpectPeers(true)
		time.AfterFunc(2*time.Second, func() { _ = n.SetPeers(w.Peers("0")...) })
		must(t, a.Sync(t.Context()))
	})
}
