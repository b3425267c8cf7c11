package rounds

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"

	"github.com/earshot-go/earshot/internal/wire"
)

// An IDList is IDs in order, each after a byte with its length.
type IDList []byte

// JoinIDs returns the list of some IDs.
func JoinIDs(ids []string) IDList {
	var list IDList
	for _, id := range ids {
		list = append(append(list, byte(len(id))), id...)
	}
	return list
}

// Check returns an error if a list from a peer is malformed or too long.
func (l IDList) Check() error {
	for count := 0; len(l) > 0; count++ {
		if count > wire.MaxKeys {
			return fmt.Errorf("a list names more than %d peers", wire.MaxKeys)
		}
		if l[0] == 0 || int(l[0]) >= len(l) {
			return errors.New("a list of IDs is malformed")
		}
		l = l[1+int(l[0]):]
	}
	return nil
}

// All yields the IDs of a list that is well formed.
func (l IDList) All() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := l; len(rest) > 0; {
			end := 1 + int(rest[0])
			if !yield(rest[1:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}

// Has reports whether the ID is in the list.
func (l IDList) Has(id string) bool {
	for listed := range l.All() {
		if string(listed) == id {
			return true
		}
	}
	return false
}

// A PeerList is a node and its peers, as Gather sends them. The nodes of a clique all
// have the same list, so a link carries it once, and a round looks through it once.
type PeerList struct {
	IDList
	Digest uint64
}

// NewPeerList returns a list with its digest.
func NewPeerList(ids IDList) *PeerList { return &PeerList{ids, Digest(ids)} }

// DigestKeys returns the digest of a node and its peers as Exchange sends them, which is
// by their sorted keys.
func DigestKeys(keys []wire.Key) uint64 {
	b := make([]byte, 0, 8*len(keys))
	for _, key := range keys {
		b = binary.BigEndian.AppendUint64(b, uint64(key))
	}
	return Digest(b)
}

// Digest returns the first 8 bytes of the SHA-256.
func Digest(b []byte) uint64 {
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint64(sum[:])
}
