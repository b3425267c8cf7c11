// Package seed tells the first node of a cluster, whose seeds are only itself, from one that
// has yet to find the others.
package seed

import (
	"net/netip"
	"slices"
)

// An Addr is one address of a name, and what was found there. Both flags are false if that is
// another node, or is not known yet.
type Addr struct {
	IP     netip.Addr
	Self   bool // it is this node's
	Silent bool // it has been tried in vain
}

// OnlySelf reports whether a name stands for this node and no other. A silent address may be
// that of a node which is down. It is passed over only if this node has none of that family,
// since a name such as localhost has addresses of both, of which a node may hear one.
func OnlySelf(addrs []Addr) bool {
	own := map[bool]bool{} // by whether it is IPv4
	for _, a := range addrs {
		if a.Self {
			own[a.IP.Unmap().Is4()] = true
		}
	}
	return len(own) > 0 && !slices.ContainsFunc(addrs, func(a Addr) bool {
		return !a.Self && (!a.Silent || own[a.IP.Unmap().Is4()])
	})
}
