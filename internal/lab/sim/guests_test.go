package sim

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/rumor"
)

// heardEverywhere has each of the nodes broadcast, and returns how long it takes until every
// node that is up has all of that.
func heardEverywhere(t *testing.T, s *Sim, topic string, senders ...*Node) time.Duration {
	t.Helper()
	began, due := s.Now(), 0
	for _, n := range s.Nodes {
		if !n.Up() {
			continue
		}
		due += len(senders)
		if err := n.Subscribe(topic, func(rumor.Delivery) { due-- }); err != nil {
			t.Fatal(err)
		}
	}
	for _, n := range senders {
		n.Publish(topic, nil)
	}
	if !s.RunUntil(time.Minute, func() bool { return due == 0 }) {
		t.Fatalf("seed %d: %d deliveries are missing", s.Seed, due)
	}
	return s.Now() - began
}

func TestManyNodesJoinByOneSeed(t *testing.T) {
	s := New(Config{Graph: graphtest.Load(t, "star:62"), Seed: 1})
	seed, first, last := s.Nodes[0], s.Nodes[:61], s.Nodes[61]
	seed.SetPeers(nil)
	for _, n := range first {
		n.TakesGuests = true
		n.Start()
	}
	together := heardEverywhere(t, s, "together", first...)

	// Each node is given the whole list, at its own moment.
	for i, n := range first {
		s.After(time.Duration(i%20)*time.Millisecond, func() { n.SetPeers(others(len(first), i)) })
	}
	s.Run(20 * time.Millisecond)
	measure(t, s, 1)
	s.Run(20 * time.Second)
	settle(t, s)
	mean, most := linksPerNode(s)

	last.Start()
	alone := heardEverywhere(t, s, "alone", last)
	t.Logf("60 are heard in %v, and one more in %v; %d links were made, and a node keeps %.1f, at most %d", together, alone, s.Links, mean, most)
	if together > 50*s.Delay || alone > 20*s.Delay || s.Links > 12*len(first) || most > 24 {
		t.Errorf("seed %d: that is too slow, or too many", s.Seed)
	}
}

func TestRoutesOfAGuestServeOnlyOnceItIsListed(t *testing.T) {
	s := New(Config{Graph: graphtest.Load(t, "clique:20"), Seed: 1})
	host, guest := s.Nodes[0], s.Nodes[1]
	host.TakesGuests = true
	host.SetPeers(nil)
	for _, n := range s.Nodes[2:] {
		n.SetPeers(others(20, 0, n.Index))
	}
	for _, n := range s.Nodes {
		n.Start()
	}
	settle(t, s)
	if routes := host.Engine.Plan().Routes; routes != 0 || !host.Engine.IsGuest(guest.ID) {
		t.Fatalf("the host has %d routes, and the guests %v", routes, host.Engine.Guests())
	}
	host.SetPeers([]int{guest.Index})
	if routes := host.Engine.Plan().Routes; routes != 19 {
		t.Errorf("the host has %d routes by way of its new peer, want 19", routes)
	}
}
