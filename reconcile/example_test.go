package reconcile_test

import (
	"context"
	"fmt"
	"log"
	"maps"
	"strconv"
	"sync"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/reconcile"
)

// highScores stands for the application's database. The higher score wins, so it serves as the version.
type highScores struct {
	mu     sync.Mutex
	scores map[string]int
}

func (h *highScores) snapshot() map[string]int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.scores)
}

func (h *highScores) Scan(_ context.Context, visit func(key string, version []byte) error) error {
	for player, score := range h.snapshot() { // visit may sleep, so hold no lock
		if err := visit(player, []byte(strconv.Itoa(score))); err != nil {
			return err
		}
	}
	return nil
}

func (h *highScores) Get(_ context.Context, players []string) (rows []reconcile.Row, _ error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, player := range players {
		if score, ok := h.scores[player]; ok {
			rows = append(rows, reconcile.Row{Key: player, Version: []byte(strconv.Itoa(score))})
		}
	}
	return rows, nil
}

func (h *highScores) Merge(_ context.Context, rows []reconcile.Row) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range rows {
		score, err := strconv.Atoi(string(r.Version))
		if err != nil {
			return err
		}
		if old, ok := h.scores[r.Key]; !ok || score > old {
			h.scores[r.Key] = score
		}
	}
	return nil
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// twoNodes starts two nodes on loopback that are each other's peers.
func twoNodes() (a, b *earshot.Node) {
	var (
		nodes []*earshot.Node
		peers []earshot.Peer
	)
	for _, id := range []string{"a", "b"} {
		n, err := earshot.New(id, earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret([]byte("32 or more bytes that the cluster shares")))
		check(err)
		nodes, peers = append(nodes, n), append(peers, earshot.Peer{ID: id, Addr: n.Addr().String()})
	}
	for _, n := range nodes {
		check(n.SetPeers(peers...))
	}
	return nodes[0], nodes[1]
}

func Example() {
	a, b := twoNodes()
	defer a.Close()
	defer b.Close()
	here := &highScores{scores: map[string]int{"red": 70, "green": 20}}
	there := &highScores{scores: map[string]int{"red": 40, "blue": 90}}

	ours, err := reconcile.Start(a, "scores", here)
	check(err)
	defer ours.Close()
	theirs, err := reconcile.Start(b, "scores", there)
	check(err)
	defer theirs.Close()

	check(ours.Sync(context.Background())) // without it they converge a moment later
	fmt.Println(here.snapshot())
	fmt.Println(there.snapshot())
	// Output:
	// map[blue:90 green:20 red:70]
	// map[blue:90 green:20 red:70]
}
