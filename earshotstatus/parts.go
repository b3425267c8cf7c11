package earshotstatus

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica"
)

// Parts are what runs on a node, for [HandlerFor] to show beside it. Any may be nil.
type Parts struct {
	Maps map[string]*replica.Map // by name
}

// snapshot is the JSON. With no parts it is the node's Stats alone.
type snapshot struct {
	earshot.Stats
	Maps map[string]replica.Stats `json:"maps,omitempty"`
}

func (p Parts) snapshot(n *earshot.Node) snapshot {
	return snapshot{Stats: n.Stats(), Maps: statsOf(p.Maps, (*replica.Map).Stats)}
}

func statsOf[P, S any](parts map[string]*P, stats func(*P) S) map[string]S {
	all := make(map[string]S, len(parts))
	for name, part := range parts {
		if part != nil {
			all[name] = stats(part)
		}
	}
	return all
}

// A notice is trouble other than a peer's, with the anchor of the table that says more.
type notice struct{ Anchor, Text string }

// recently is for how long a refusal is news, and for how long copies may go without agreeing.
const recently = 5 * time.Minute

func notices(s snapshot) []notice {
	var all []notice
	note := func(holds bool, anchor, text string) {
		if holds {
			all = append(all, notice{anchor, text})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.Maps)) {
		m, the := s.Maps[name], fmt.Sprintf("The map “%s” ", name)
		note(!m.Ready, "maps", the+"has not caught up")
		note(m.Damaged > 0, "maps", the+"has "+count(m.Damaged, "damaged key"))
		note(m.WrongClocks != "", "maps", the+"has found a wrong clock on "+m.WrongClocks)
		note(stale(m.LastAgreed), "maps", the+"last agreed with another replica "+ago(m.LastAgreed))
	}
	if len(s.Refusals) > 0 {
		last := s.Refusals[len(s.Refusals)-1]
		note(time.Since(last.Last) < recently, "refusals", "A connection from "+last.Addr+" was turned away "+ago(last.Last))
	}
	return all
}

func stale(agreed time.Time) bool { return !agreed.IsZero() && time.Since(agreed) > recently }

func ago(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return time.Since(t).Round(time.Second).String() + " ago"
}
