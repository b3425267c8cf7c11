package earshot

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

var (
	// ErrTooLarge is matched by the error for a payload over [Node.MaxPayload], a request
	// over [MaxRequest], or a value over a limit of one of the other packages.
	ErrTooLarge = errors.New("payload too large")
	// ErrPayloadChanged is matched by the error for a second call for a round
	// with a different payload.
	ErrPayloadChanged = proto.ErrPayloadChanged
	// ErrPeersDown is the cause of an [IncompleteError] from a call with [FailFast].
	ErrPeersDown = errors.New("all who are missing are down")

	errClosed     = fmt.Errorf("earshot: node is closed: %w", net.ErrClosed)
	errNilContext = errors.New("earshot: nil context")
)

// An IncompleteError comes with a partial result. It wraps the cause: the
// context's error, [net.ErrClosed], [ErrPeersDown] or a [*RoundGoneError].
type IncompleteError struct {
	// Missing has the IDs of the nodes not heard from, sorted.
	Missing []string
	// Reached has, by ID, the highest round of the call's name that a missing node
	// is known to have started. If one is past the call's round, it may never call
	// that round, as after a restart: carry on from the highest. A node is left out
	// if it has called no round, or cannot be asked.
	Reached map[string]uint64

	cause error
	notes map[string]string // what is known against a missing peer
}

// Error names the first few missing nodes, with what is known of each.
func (e *IncompleteError) Error() string {
	const shown = 8
	var names []string
	for _, id := range e.Missing[:min(shown, len(e.Missing))] {
		name := fmt.Sprintf("%q", id)
		note := e.notes[id]
		if round, known := e.Reached[id]; known {
			note = strings.TrimSuffix(fmt.Sprintf("at round %d; %s", round, note), "; ")
		}
		if note != "" {
			name += " (" + note + ")"
		}
		names = append(names, name)
	}
	if len(e.Missing) > shown {
		names = append(names, fmt.Sprintf("and %d more", len(e.Missing)-shown))
	}
	text := "earshot: incomplete"
	if len(names) > 0 {
		text += ", missing " + strings.Join(names, ", ")
	}
	if e.cause != nil {
		text += ": " + e.cause.Error()
	}
	return text
}

// Unwrap returns the cause.
func (e *IncompleteError) Unwrap() error { return e.cause }

// A RoundGoneError says that a round is too old to finish: a node keeps at most
// its latest 64 rounds of a name. A node that has restarted gets it, and carries
// on from Current.
type RoundGoneError struct {
	// Name and Round are those of the call.
	Name  string
	Round uint64
	// Current is the latest round of the slowest node that has moved on.
	Current uint64
}

// Error names the round that was asked for and the current one.
func (e *RoundGoneError) Error() string {
	return fmt.Sprintf("round %d of %q is no longer kept; the current round is %d", e.Round, e.Name, e.Current)
}

// incomplete returns the error for missing nodes. The node is locked.
func (n *Node) incomplete(missing []string, cause error) *IncompleteError {
	e := &IncompleteError{Missing: missing, cause: cause, notes: map[string]string{}}
	for _, id := range missing {
		if p, ok := n.eng.Peer(id); ok {
			if s := n.peerStats(p); s.State != PeerRelayed && (s.State != PeerLinked || s.Reason != "") {
				e.notes[id] = strings.TrimSuffix(string(s.State)+": "+s.Reason, ": ")
			}
		}
	}
	return e
}

// checkName checks an exchange's name, a topic or a service, as kind says.
func checkName(kind, name string) error {
	if len(name) > wire.MaxName {
		return fmt.Errorf("earshot: the %s has %d bytes, over the limit of %d", kind, len(name), wire.MaxName)
	}
	return nil
}

func (n *Node) checkPayload(payload []byte) error {
	if len(payload) > n.maxPayload {
		return fmt.Errorf("earshot: %w: %d bytes, over the limit of %d (see WithMaxPayload)", ErrTooLarge, len(payload), n.maxPayload)
	}
	return nil
}
