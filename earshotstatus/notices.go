package earshotstatus

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot"
)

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
	if m := s.Members; m != nil {
		note(len(m.Missing) > 0, "members", count(len(m.Missing), "member")+" failed in the last five minutes: "+some(m.Missing))
		note(len(m.Suspects) > 0, "members", count(len(m.Suspects), "member")+" may be about to fail: "+some(m.Suspects))
	}
	var hosts []string
	for _, p := range s.Peers {
		if p.State == earshot.PeerLinked && p.Reason != "" {
			hosts = append(hosts, p.ID)
		}
	}
	note(len(hosts) > 0, "peers", "This node is only a guest of "+count(len(hosts), "peer")+", which Exchange and Gather will lack: "+some(hosts))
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

// some lists the first few of the IDs.
func some(ids []string) string {
	if len(ids) > maxNamed {
		return fmt.Sprintf("%s and %d more", strings.Join(ids[:maxNamed], ", "), len(ids)-maxNamed)
	}
	return strings.Join(ids, ", ")
}
