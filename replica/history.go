package replica

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"slices"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// A replica remembers which writes it has seen, as runs of each writer's
// sequence numbers. That is what keeps a delete deleted once its tombstone has
// gone: a version that a replica has seen and no longer holds was superseded,
// and one that it has not seen is news. This is the causal context of an
// observed-remove set.
//
// Forgetting a run can let an old version back in, and never loses one. So the
// oldest writers are forgotten once there are more than maxRuns.
const maxRuns = mapwire.MaxList

// newWriter names a replica from Open to Close. A new name each time makes a
// restored or copied store safe. It starts with the day, so that all replicas
// agree on which writers are the oldest, and goes on with 48 random bits.
func newWriter(now time.Time) uint64 {
	var random [8]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	day := uint64(min(max(now.Unix()/(24*60*60), 1), 1<<16-1))
	return day<<48 | binary.BigEndian.Uint64(random[:])>>16
}

// runs are sorted and do not touch. They are never changed in place.
type runs []mapwire.Run

func (rs runs) has(seq uint64) bool {
	i, _ := slices.BinarySearchFunc(rs, seq, func(r mapwire.Run, seq uint64) int { return cmp.Compare(r.Last, seq) })
	return i < len(rs) && rs[i].First <= seq
}

// union accepts more in any order.
func (rs runs) union(more runs) runs {
	all := slices.Concat(rs, more)
	slices.SortFunc(all, func(a, b mapwire.Run) int { return cmp.Compare(a.First, b.First) })
	out := all[:0]
	for _, r := range all {
		if n := len(out); n > 0 && r.First-1 <= out[n-1].Last {
			out[n-1].Last = max(out[n-1].Last, r.Last)
		} else {
			out = append(out, r)
		}
	}
	return slices.Clone(out)
}

// covers reports whether rs has every write of others.
func (rs runs) covers(others runs) bool {
	return slices.Equal(rs.union(others), rs)
}

func (rs runs) check() error {
	for i, r := range rs {
		if r.First == 0 || r.Last < r.First || i > 0 && r.First-1 <= rs[i-1].Last {
			return malformed("runs out of order")
		}
	}
	return nil
}

// record returns nil for no runs, which is how a Change removes them.
func (rs runs) record(writer uint64) []byte {
	if len(rs) == 0 {
		return nil
	}
	return seal(historyKey(writer), mapwire.Marshal(nil, &mapwire.History{Writer: writer, Runs: rs}))
}

// hash is zero for no runs.
func (rs runs) hash(writer uint64) sum {
	if len(rs) == 0 {
		return sum{}
	}
	b := binary.BigEndian.AppendUint64(make([]byte, 0, 64), writer)
	for _, r := range rs {
		b = binary.BigEndian.AppendUint64(b, r.First)
		b = binary.BigEndian.AppendUint64(b, r.Last)
	}
	return hash(b)
}

// A history is the writes that one replica has seen, by writer.
type history map[uint64]runs

func (h history) has(d dot) bool { return h[d.Writer].has(d.Seq) }

// covers reports whether h has every write of other.
func (h history) covers(other history) bool {
	for writer, rs := range other {
		if !h[writer].covers(rs) {
			return false
		}
	}
	return true
}

// writersPerGroup sets the grain at which histories are compared.
const writersPerGroup = 16

// question returns the fingerprints with which to ask for another replica's history.
func (h history) question() []uint64 { return h.groups(len(h)/writersPerGroup + 1) }

// answered returns the history of a replica that has replied to h's question.
func (h history) answered(reply *mapwire.Reply) (history, error) {
	groups, differs := uint64(len(h)/writersPerGroup+1), make(map[uint64]bool)
	for _, i := range reply.Groups {
		differs[i] = true
	}
	theirs := make(history, len(h))
	for writer, rs := range h {
		if !differs[writer%groups] {
			theirs[writer] = rs
		}
	}
	for _, more := range reply.Histories {
		if err := runs(more.Runs).check(); err != nil {
			return nil, err
		}
		theirs[more.Writer] = more.Runs
	}
	return theirs, nil
}

// groups returns a fingerprint for each of n groups of writers. With them two
// replicas trade only the part of a long history that differs.
func (h history) groups(n int) []uint64 {
	sums := make([]uint64, n)
	for writer, rs := range h {
		s := rs.hash(writer)
		sums[writer%uint64(n)] ^= binary.BigEndian.Uint64(s[:])
	}
	return sums
}
