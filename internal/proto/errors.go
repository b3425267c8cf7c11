package proto

import "errors"

// Why a link could not be made, or ended. The transport and the simulator wrap
// these, and the engine turns them into a peer's state.
var (
	// ErrNotListed says that the other end is a member, but does not list us.
	ErrNotListed = errors.New("it does not list this node as a peer")
	// ErrGuest says the same of a peer that is linked all the same.
	ErrGuest = errors.New("it does not list this node, and has it as a guest")
	// ErrRefused says that the other end answered, and one of the two refused
	// the other for any other reason, such as its credentials or version.
	ErrRefused = errors.New("refused")
	// ErrNoAnswer says that a dial met silence.
	ErrNoAnswer = errors.New("no answer")
	// ErrUnused says that the link was closed because neither end needs it.
	ErrUnused = errors.New("link no longer needed")
	// ErrPeerClosed says that the other end shut down.
	ErrPeerClosed = errors.New("peer shut down")
	// ErrReplaced says that a newer link to the same peer took over.
	ErrReplaced = errors.New("link replaced by a newer one")
	// ErrProtocol says that one end sent a frame that breaks the protocol.
	ErrProtocol = errors.New("protocol violation")
)

// Why this node refused another. An error that matches ErrRefused may match one of these
// too. They do not cross the wire.
var (
	ErrCredentials = errors.New("bad credentials")
	ErrWrongNode   = errors.New("another node is at the address")
	ErrDuplicateID = errors.New("duplicate ID")
	ErrVersion     = errors.New("unknown protocol version")
)

// A RivalError refuses a run of a peer, since another run has answered for its ID.
type RivalError struct {
	Run    uint64
	Detail string
}

func (e *RivalError) Error() string { return ErrDuplicateID.Error() + ": " + e.Detail }
func (e *RivalError) Unwrap() error { return ErrDuplicateID }

// Planned reports whether a link ended because one of its nodes chose to end it.
func Planned(reason error) bool {
	return errors.Is(reason, ErrUnused) || errors.Is(reason, ErrPeerClosed) || errors.Is(reason, ErrNotListed)
}
