package earshotstatus

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/earshot-go/earshot"
)

// The headline has to fit a screen. The table of peers has the rest.
const (
	maxTroubles = 6
	maxNamed    = 6 // peers for each trouble
	maxNotices  = 8
)

// headline says how many peers are fine, and why the others are not.
type headline struct {
	Text     string
	Tone     string    // good, mixed, bad or quiet
	States   []tally   // of the peers
	Troubles []trouble // the commonest reason for each state, and then the others
	Others   int       // peers whose troubles did not fit
}

type tally struct {
	State earshot.PeerState
	Count int
}

// trouble is the peers that are in one state for one reason.
type trouble struct {
	tally
	Reason  string
	Named   []peer
	Unnamed int
}

// rank puts the states that need attention first.
func rank(state earshot.PeerState) int {
	return slices.Index([]earshot.PeerState{
		earshot.PeerRefused, earshot.PeerOneSided, earshot.PeerDown,
		earshot.PeerConnecting, earshot.PeerLinked, earshot.PeerRelayed,
	}, state)
}

func fine(state earshot.PeerState) bool {
	return state == earshot.PeerLinked || state == earshot.PeerRelayed
}

// newHeadline takes peers that are sorted by rank.
func newHeadline(peers []peer) headline {
	h := headline{Troubles: troubles(peers)}
	if len(h.Troubles) > maxTroubles {
		for _, t := range h.Troubles[maxTroubles:] {
			h.Others += t.Count
		}
		h.Troubles = h.Troubles[:maxTroubles]
	}
	good := 0
	for i, p := range peers {
		if i == 0 || p.State != peers[i-1].State {
			h.States = append(h.States, tally{State: p.State})
		}
		h.States[len(h.States)-1].Count++
		if fine(p.State) {
			good++
		}
	}
	h.Text, h.Tone = verdict(good, len(peers))
	return h
}

func verdict(good, all int) (text, tone string) {
	switch {
	case all == 0:
		return "This node lists no peers", "quiet"
	case all == 1 && good == 1:
		return "The one peer is fine", "good"
	case all == 1:
		return "The one peer is out of reach", "bad"
	case good == all:
		return fmt.Sprintf("All %d peers are fine", all), "good"
	case good == 0:
		return fmt.Sprintf("All %d peers are out of reach", all), "bad"
	case good == 1:
		return fmt.Sprintf("1 of %d peers is fine", all), "mixed"
	}
	return fmt.Sprintf("%d of %d peers are fine", good, all), "mixed"
}

func troubles(peers []peer) []trouble {
	var all []trouble
	index := map[[2]string]int{}
	for _, p := range peers {
		if fine(p.State) {
			continue
		}
		key := [2]string{string(p.State), why(p.PeerStats)}
		if _, known := index[key]; !known {
			index[key] = len(all)
			all = append(all, trouble{tally: tally{State: p.State}, Reason: key[1]})
		}
		t := &all[index[key]]
		if t.Count++; t.Count <= maxNamed {
			t.Named = append(t.Named, p)
		} else {
			t.Unnamed++
		}
	}
	slices.SortStableFunc(all, func(a, b trouble) int {
		return cmp.Or(cmp.Compare(rank(a.State), rank(b.State)), cmp.Compare(b.Count, a.Count))
	})
	// Every state gets a line before any gets a second, or one kind of trouble could hide another.
	var first, rest []trouble
	for i, t := range all {
		if i == 0 || t.State != all[i-1].State {
			first = append(first, t)
		} else {
			rest = append(rest, t)
		}
	}
	return append(first, rest...)
}

// why leaves out the peer's address, so that peers with one cause have one reason.
func why(p earshot.PeerStats) string {
	switch {
	case p.Reason != "":
		return strings.TrimPrefix(strings.TrimPrefix(p.Reason, "dial "+p.Addr+": "), string(p.State)+": ")
	case p.Addr == "":
		return "it has no address, and has not dialled this node"
	}
	return "there is no link or route yet"
}
