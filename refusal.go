package earshot

import (
	"errors"
	"math/bits"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
)

// A Refusal is a connection that this node turned away.
type Refusal struct {
	ID     string    `json:"id,omitempty"` // may be empty, or merely claimed
	Addr   string    `json:"addr"`
	Reason string    `json:"reason"`
	Count  uint64    `json:"count"` // with this ID and reason
	Last   time.Time `json:"last"`
}

// RefusalTotals counts the connections that this node turned away, by the kind of reason.
type RefusalTotals struct {
	Credentials uint64 `json:"credentials"`  // a wrong secret, or a certificate that is not trusted
	NotListed   uint64 `json:"not_listed"`   // a node of the cluster that is neither a peer nor a guest
	WrongNode   uint64 `json:"wrong_node"`   // it wanted another node at this address
	DuplicateID uint64 `json:"duplicate_id"` // another live process has its ID
	Version     uint64 `json:"version"`      // no wire format or key exchange in common
	Protocol    uint64 `json:"protocol"`     // a malformed handshake
	Other       uint64 `json:"other"`
}

// count goes by what an error matches, since a stranger chooses part of its text.
func (s *RefusalTotals) count(err error) {
	switch {
	case errors.Is(err, proto.ErrCredentials):
		s.Credentials++
	case errors.Is(err, proto.ErrNotListed):
		s.NotListed++
	case errors.Is(err, proto.ErrWrongNode):
		s.WrongNode++
	case errors.Is(err, proto.ErrDuplicateID):
		s.DuplicateID++
	case errors.Is(err, proto.ErrVersion):
		s.Version++
	case errors.Is(err, proto.ErrProtocol):
		s.Protocol++
	default:
		s.Other++
	}
}

const (
	maxRefusals = 32
	// Anyone who can reach the port can be refused, so the log gets at most
	// maxRefusals lines in refusalWindow.
	refusalWindow = 10 * time.Second
)

type refusals struct {
	totals RefusalTotals
	latest []Refusal
	since  time.Time
	logged int
}

// add merges r with its earlier likes, and reports whether it is worth a line in
// the log: the first, second, fourth and so on of a kind are.
func (rs *refusals) add(r *Refusal) bool {
	rs.latest = slices.DeleteFunc(rs.latest, func(old Refusal) bool {
		same := old.ID == r.ID && old.Reason == r.Reason
		if same {
			r.Count += old.Count
		}
		return same
	})
	rs.latest = append(rs.latest[max(0, len(rs.latest)-maxRefusals+1):], *r)
	if r.Last.Sub(rs.since) >= refusalWindow {
		rs.since, rs.logged = r.Last, 0
	}
	if bits.OnesCount64(r.Count) != 1 || rs.logged == maxRefusals {
		return false
	}
	rs.logged++
	return true
}
