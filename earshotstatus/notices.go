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
		for _, c := range mapConditions(s.Maps[name]) {
			note(c.Notice != "", "maps", "The map “"+name+"” "+c.Notice)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.Tables)) {
		for _, c := range tableConditions(s.Tables[name]) {
			note(c.Notice != "", "tables", "The table “"+name+"” "+c.Notice)
		}
	}
	if len(s.Refusals) > 0 {
		last := s.Refusals[len(s.Refusals)-1]
		note(time.Since(last.Last) < recently, "refusals", "A connection from "+last.Addr+" was turned away "+ago(last.Last))
	}
	if len(all) > maxNotices {
		first := all[maxNotices-1] // of those that are left out
		return append(all[:maxNotices-1], notice{first.Anchor, fmt.Sprintf("and %d more warnings", len(all)-maxNotices+1)})
	}
	return all
}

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
