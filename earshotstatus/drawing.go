package earshotstatus

import (
	"cmp"
	"slices"

	"github.com/earshot-go/earshot"
)

// With over maxLabelled peers, a branch of over maxLeaves has dots with no labels.
const (
	maxLabelled = 256
	maxLeaves   = 12
)

// A branch is one row of the drawing, which is a tree with the node at its root. It is a link
// and the peers that are relayed through it, or else all other peers in one state, or the guests.
//
// The drawing is HTML and gives no text a position. Only the browser knows how wide a
// name is, and it wraps them to fit any screen.
type branch struct {
	State  earshot.PeerState
	Link   *peer // may be nil
	Leaves []peer
	Guests bool
	Dots   bool
}

// draw takes peers that are sorted by rank, and puts their branches in that order too.
func draw(peers, guests []peer) []branch {
	linked, behind := map[string]bool{}, map[string][]peer{}
	for _, p := range peers {
		linked[p.ID] = p.State == earshot.PeerLinked
	}
	var roots []peer
	for _, p := range peers {
		if p.State == earshot.PeerRelayed && linked[p.Via] {
			behind[p.Via] = append(behind[p.Via], p)
		} else {
			roots = append(roots, p)
		}
	}
	var groups, relays []branch
	for _, p := range roots {
		switch last := len(groups) - 1; {
		case len(behind[p.ID]) > 0:
			relays = append(relays, branch{State: p.State, Link: &p, Leaves: behind[p.ID]})
		case last >= 0 && groups[last].State == p.State:
			groups[last].Leaves = append(groups[last].Leaves, p)
		default:
			groups = append(groups, branch{State: p.State, Leaves: []peer{p}})
		}
	}
	slices.SortStableFunc(relays, func(a, b branch) int { return cmp.Compare(len(b.Leaves), len(a.Leaves)) })
	all := slices.Concat(groups, relays)
	if len(guests) > 0 {
		all = append(all, branch{State: earshot.PeerLinked, Leaves: guests, Guests: true})
	}
	for i := range all {
		all[i].Dots = len(peers)+len(guests) > maxLabelled && len(all[i].Leaves) > maxLeaves
	}
	return all
}
