package integration

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// wantCounts compares all but the times.
func wantCounts(t *testing.T, what string, got []earshot.ServiceStats, want ...earshot.ServiceStats) {
	t.Helper()
	for i := range got {
		got[i].Time, got[i].Within = 0, nil
	}
	if len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func hang(ctx context.Context, _ string, _ []byte) ([]byte, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestRequestsAreCountedAtBothEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := requestCluster(t, "path:3", earshottest.WithDelay(10*time.Millisecond, 0))
		a, relay, b := c.Node("0"), c.Node("1"), c.Node("2")
		offerService(t, b, "echo", echoService)
		offerService(t, b, "hang", hang)
		offerService(t, b, "fail", func(context.Context, string, []byte) ([]byte, error) {
			time.Sleep(2 * time.Second)
			return nil, errors.New("no")
		})
		for _, service := range []string{"echo", "echo", "fail", "absent", "earshot/alive"} {
			_, _ = a.Request(t.Context(), "2", service, nil)
		}
		_, _ = a.Request(t.Context(), "nobody", "echo", nil)
		_, _ = a.Request(t.Context(), "", "malformed", nil)
		late, stop := context.WithTimeout(t.Context(), time.Second)
		defer stop()
		_, _ = a.Request(late, "2", "hang", nil)
		unwanted, giveUp := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, giveUp)
		_, _ = a.Request(unwanted, "2", "hang", nil)
		go func() { _, _ = a.Request(t.Context(), "2", "hang", nil) }()
		time.Sleep(time.Second)

		sent, served := a.Stats().Requests.Sent, b.Stats().Requests.Served
		if s := sent[3]; s.Time < 2040*time.Millisecond || s.Time > 2100*time.Millisecond || s.Within[time.Second] != 0 || s.Within[30*time.Second] != 1 {
			t.Errorf("2 s of work and 40 ms of travel are counted as %+v", s)
		}
		if s := served[2]; s.Time != 2*time.Second || s.Within[time.Second] != 0 || s.Within[2500*time.Millisecond] != 1 {
			t.Errorf("2 s of work are counted as %+v", s)
		}
		type counts = earshot.ServiceStats
		wantCounts(t, "sent", sent, counts{Service: "absent", NoHandler: 1}, counts{Service: "earshot/alive", NoHandler: 1},
			counts{Service: "echo", OK: 2, Unreachable: 1}, counts{Service: "fail", Failed: 1},
			counts{Service: "hang", InFlight: 1, TimedOut: 1, Canceled: 1})
		wantCounts(t, "served", served, counts{NoHandler: 1}, counts{Service: "echo", OK: 2}, counts{Service: "fail", Failed: 1},
			counts{Service: "hang", InFlight: 1, Canceled: 2})
		wantCounts(t, "the relay", append(relay.Stats().Requests.Sent, relay.Stats().Requests.Served...))

		_, _ = a.Close(), b.Close()
		synctest.Wait()
		wantCounts(t, "sent, after Close", a.Stats().Requests.Sent[4:], counts{Service: "hang", TimedOut: 1, Canceled: 2})
		wantCounts(t, "served, after Close", b.Stats().Requests.Served[3:], counts{Service: "hang", Canceled: 3})
	})
}

func TestRequestsThatNoHandlerSeesAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := requestCluster(t, "path:2")
		a, b := c.Node("0"), c.Node("1")
		offerService(t, b, "hang", hang)
		const room = 64 + 1024 // running and waiting
		for range room {
			go func() { _, _ = b.Request(t.Context(), "1", "hang", nil) }()
		}
		synctest.Wait()
		_, _ = a.Request(t.Context(), "1", "hang", nil)
		wantCounts(t, "sent", a.Stats().Requests.Sent, earshot.ServiceStats{Service: "hang", Busy: 1})
		wantCounts(t, "served", b.Stats().Requests.Served, earshot.ServiceStats{Service: "hang", InFlight: room, Busy: 1})
		_ = b.Close()
		wantCounts(t, "after Close", b.Stats().Requests.Served, earshot.ServiceStats{Service: "hang", Canceled: room, Busy: 1})
	})
}

func TestCountedServicesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := requestCluster(t, "path:2")
		for i := range 100 {
			_, _ = c.Node("0").Request(t.Context(), "1", fmt.Sprint("made-up-", i), nil)
		}
		wantCounts(t, "served", c.Node("1").Stats().Requests.Served, earshot.ServiceStats{NoHandler: 100})
		if sent := c.Node("0").Stats().Requests.Sent; len(sent) != 65 || sent[0].Service != "" || sent[0].NoHandler != 36 {
			t.Errorf("100 services are counted as %d, the first as %+v", len(sent), sent[0])
		}
	})
}
