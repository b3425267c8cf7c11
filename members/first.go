package members

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/earshot-go/earshot/internal/seed"
)

// A firstSearch lasts from Join until the node has met a member, or all its seeds have turned
// out to be itself. Meanwhile the node does not count as alone. The list's lock guards it.
type firstSearch struct {
	names [][]string        // the addresses of each seed; nil until they are looked up
	found map[string]string // who answered at each that was tried, or ""
	met   bool              // a member has been listed
}

func (f *finder) expectPeers() {
	if len(f.seeds) > 0 {
		f.first = &firstSearch{found: map[string]string{}}
		f.list.node.ExpectPeers(true)
	}
}

func (f *finder) seedsResolved(names [][]string) {
	if s := f.first; s != nil {
		all := slices.Concat(names...)
		maps.DeleteFunc(s.found, func(addr, _ string) bool { return !slices.Contains(all, addr) })
		s.names = names
		f.list.wake()
	}
}

func (f *finder) seedTried(addr, id string) {
	if f.first != nil {
		f.first.found[addr] = id
	}
}

// endFirstSearch ends it if it may. It waits for the node to be given its peers, or one that
// lists a member could count as alone.
func (f *finder) endFirstSearch() {
	s := f.first
	if s == nil {
		return
	}
	if s.met = s.met || len(f.list.listed) > 0; !f.changed && (s.met || s.names != nil && !slices.ContainsFunc(s.names, f.mayHideOthers)) {
		f.first = nil
		f.list.node.ExpectPeers(false)
	}
}

func (f *finder) mayHideOthers(name []string) bool {
	self, addrs := &f.list.self, make([]seed.Addr, len(name))
	for i, addr := range name {
		// A name that could not be looked up may have many addresses, of which its own answered first.
		parsed, err := netip.ParseAddrPort(addr)
		id, tried := f.first.found[addr]
		addrs[i] = seed.Addr{IP: parsed.Addr(), Self: addr == self.Profile.Addr || id == self.ID && err == nil, Silent: tried && id == ""}
	}
	return !seed.OnlySelf(addrs)
}
