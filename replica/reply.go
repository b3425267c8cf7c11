package replica

import (
	"bytes"
	"compress/flate"
	"errors"
	"io"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// leastDeflated is the size of the smallest reply that is worth compressing.
const leastDeflated = 1 << 10

// encodeReply compresses a reply if that is wanted, and helps. Even if the values do
// not compress, the rows' keys and versions do, which are most of a small row.
func encodeReply(reply *mapwire.Reply, deflate bool) []byte {
	plain := mapwire.Marshal(make([]byte, 0, replySize(reply)), reply)
	if !deflate || len(plain) < leastDeflated || len(plain) > mapwire.MaxReply {
		return plain
	}
	var packed bytes.Buffer
	w, err := flate.NewWriter(&packed, flate.DefaultCompression)
	if err == nil {
		_, err = w.Write(plain)
		err = errors.Join(err, w.Close())
	}
	if err != nil || packed.Len() > len(plain)-len(plain)/16 {
		return plain
	}
	return mapwire.Marshal(nil, &mapwire.Reply{Deflated: packed.Bytes()})
}

// decodeReply leaves Deflated set in a reply that came compressed.
func decodeReply(payload []byte) (*mapwire.Reply, error) {
	reply := new(mapwire.Reply)
	if err := mapwire.Unmarshal(payload, reply); err != nil || len(reply.Deflated) == 0 {
		return reply, err
	}
	packed := reply.Deflated
	plain, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(packed)), mapwire.MaxReply+1))
	if err != nil || len(plain) > mapwire.MaxReply {
		return nil, malformed("a reply that does not inflate, or not within the limit")
	}
	reply = new(mapwire.Reply)
	err = mapwire.Unmarshal(plain, reply)
	reply.Deflated = packed
	return reply, err
}

// replySize is a good guess at the size of a reply's encoding.
func replySize(reply *mapwire.Reply) int {
	size := 128 + len(reply.Piece)
	for _, h := range reply.Histories {
		size += 12 + 8*len(h.Runs)
	}
	for _, a := range reply.Answers {
		size += 22 + len(a.Held) + 32*len(a.Parts) + len(a.Lacks)
		for _, key := range a.More {
			size += 4 + len(key.Suffix)
		}
		for _, r := range a.Rows {
			size += 10 + len(r.Key) + len(r.Data)
		}
	}
	return size
}
