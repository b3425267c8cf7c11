package integration

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
)

func TestANodeThatExpectsPeersIsNotReadyWithoutThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := earshottest.FromEdges(t, [][2]string{{"a", "a"}}).Node("a")
		n.ExpectPeers(true)
		err := n.WaitReady(endsAfter(t, time.Minute))
		if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "yet to find a peer") || n.Stats().Schedule.Ready {
			t.Errorf("while it looks: %v", err)
		}
		time.AfterFunc(time.Second, func() { n.ExpectPeers(false) })
		if err := n.WaitReady(endsAfter(t, 2*time.Second)); err != nil || !n.Stats().Schedule.Ready {
			t.Errorf("once it is alone: %v", err)
		}
	})
}

func TestShutdownWaitsForAPeerThatIsExpected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "clique:2")
		n := c.Node("0")
		sub, err := c.Node("1").Subscribe("t")
		n.ExpectPeers(true)
		if err = errors.Join(err, n.SetPeers()); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Minute)
		time.AfterFunc(time.Second, func() { _ = n.SetPeers(c.Peers("0")...) })
		if err := errors.Join(n.Broadcast(t.Context(), "t", nil), n.Shutdown(endsAfter(t, time.Minute))); err != nil {
			t.Fatal(err)
		}
		if _, err := sub.Next(endsAfter(t, time.Second)); err != nil {
			t.Error(err)
		}
	})
}
