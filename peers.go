package earshot

import (
	"context"
	"errors"
	"fmt"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

// A Peer is a node that this one may talk to. Addr is its UDP host:port, or empty
// for a peer that can only dial us.
type Peer struct{ ID, Addr string }

// SetPeers replaces the node's peers, at any time. An edge exists once both ends
// list each other. The node's own ID is ignored, so every node can be given the
// same list. Calls that wait for a removed peer stop waiting for it. If the list
// is invalid, nothing changes.
//
// If a peer's address changes and another process answers at the new one, that
// process takes over, and the old one is refused from then on.
func (n *Node) SetPeers(peers ...Peer) error {
	checked, err := checkPeers(n.id, peers)
	if err != nil {
		return fmt.Errorf("earshot: %w", err)
	}
	return n.do(func(now proto.Time) error {
		before := n.eng.Peers()
		n.eng.SetPeers(now, checked)
		n.followMoves(before)
		return nil
	})
}

// ExpectPeers says what it means for the node to list no peers. By default it is then
// alone. If it expects peers, it has yet to find them, and is like a node whose peers are
// all down: it is not ready, [Node.Shutdown] waits for a peer to take its broadcasts, and
// package replica does not take a map for new. Exchange and Gather go by the list alone.
//
// Packages members and dnspeers call it. Code that finds peers in another way calls it with
// true before it looks, and with false if it learns that there are none.
func (n *Node) ExpectPeers(expect bool) {
	n.ifOpen(func() {
		n.eng.ExpectPeers(expect)
		for w := range n.watchers {
			chans.Signal(w.wake)
		}
	})
}

// Peers returns the node's peers, sorted by ID.
func (n *Node) Peers() []Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	peers := make([]Peer, len(n.eng.Peers()))
	for i, p := range n.eng.Peers() {
		peers[i] = Peer{p.ID, p.Addr}
	}
	return peers
}

// Identify returns the ID of the node of this cluster that answers at a UDP host:port, for
// an address that comes without one. That node need not list this one, and may be this one.
// It takes one handshake, leaves no link and disturbs none.
//
// It fails if the two do not accept each other's credentials, if another node has this one's
// ID, or after a few seconds with no answer. Of a name with several addresses, the first to
// answer counts.
func (n *Node) Identify(ctx context.Context, addr string) (id string, err error) {
	if ctx == nil {
		return "", errNilContext
	}
	switch id, err = n.transport.Identify(ctx, addr); {
	case err == nil:
		return id, nil
	case n.life.Err() != nil:
		return "", n.closedError()
	case ctx.Err() != nil:
		err = fmt.Errorf("dial %s: %w", addr, contextError(ctx))
	}
	return "", fmt.Errorf("earshot: identify: %w", err)
}

func checkID(id string) error {
	switch {
	case id == "":
		return errors.New("the ID is empty")
	case len(id) > wire.MaxID:
		return fmt.Errorf("the ID has %d bytes, over the limit of %d", len(id), wire.MaxID)
	}
	return nil
}

func checkPeers(self string, peers []Peer) ([]proto.Peer, error) {
	checked := make([]proto.Peer, 0, len(peers))
	seen := make(map[wire.Key]string, len(peers)+1)
	seen[wire.KeyOf(self)] = self
	for i, p := range peers {
		if p.ID == self {
			continue
		}
		if err := checkID(p.ID); err != nil {
			return nil, fmt.Errorf("peer %d: %w", i+1, err)
		}
		key := wire.KeyOf(p.ID)
		if other, taken := seen[key]; other == p.ID {
			return nil, fmt.Errorf("duplicate peer ID %q", p.ID)
		} else if taken {
			return nil, fmt.Errorf("the IDs %q and %q have the same 64-bit hash; rename one", p.ID, other)
		}
		if p.Addr != "" {
			if err := transport.CheckAddr(p.Addr); err != nil {
				return nil, fmt.Errorf("peer %q: %w", p.ID, err)
			}
		}
		seen[key] = p.ID
		checked = append(checked, proto.Peer{ID: p.ID, Key: key, Addr: p.Addr})
	}
	if len(checked) >= wire.MaxKeys {
		return nil, fmt.Errorf("%d peers are over the limit of %d", len(checked), wire.MaxKeys-1)
	}
	return checked, nil
}
