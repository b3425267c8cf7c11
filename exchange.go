package earshot

import (
	"context"

	"github.com/earshot-go/earshot/internal/proto"
)

// Exchange gives payload to every neighbour, and returns theirs for the same name
// and round, by ID. With no peers it returns an empty map.
//
// Nodes may call it at different times. One that has returned still serves slower
// neighbours, from its latest 64 rounds of the name (fewer if its own payloads
// pass 128 MiB), and one that has not called yet still relays. Several names and
// rounds may be in progress at once.
//
// A nil error means that every neighbour's payload is there. Otherwise the partial
// map comes with an [*IncompleteError]: when the context ends, when the node
// closes, or when the round is too old ([*RoundGoneError]). Calling again with the
// same payload resumes the round; another payload fails with [ErrPayloadChanged].
// The error's Reached says which round each missing neighbour is at, so that nodes
// that restart at different rounds can find each other.
//
// The caller may reuse payload once the call returns, and owns the result.
func (n *Node) Exchange(ctx context.Context, name string, round uint64, payload []byte, opts ...RoundOption) (map[string][]byte, error) {
	return n.runRound(ctx, name, round, payload, opts, func(now proto.Time, req proto.Request) (proto.Call, error) {
		return n.eng.Exchange(now, req)
	})
}
