package wire

// Limits on the frames of a request.
const (
	MaxRequest = 4 << 20 // bytes in the payload of a request or a response
	MaxReason  = 1 << 10 // bytes in the text of a failure
	MaxSought  = 128     // nodes in a Seek
)

const (
	kindRequest Kind = kindsRequest + iota
	kindResponse
	kindCancel
	kindSeek
	kindFound
)

func newRequestFrame(k Kind) Frame {
	switch k {
	case kindRequest:
		return new(Request)
	case kindResponse:
		return new(Response)
	case kindCancel:
		return new(Cancel)
	case kindSeek:
		return new(Seek)
	case kindFound:
		return new(Found)
	default:
		return nil
	}
}

// A Request asks a service on one node for an answer. Every link that it
// crosses carries exactly one Response back.
type Request struct {
	ID       uint64 // random, and the same on every hop
	From, To string
	Service  string
	Hops     uint16 // how many more links it may cross after this one
	Payload  []byte
	// Kept says that a node before this one has a copy, and can send it again.
	Kept bool
	Pact Pact // from the sender to the node that it asks
}

// A Pact is what one end of a request says to the other about a link of their own. Relays
// pass it on.
type Pact uint8

// The steps to a link. It is made when both ends say PactHeld.
const (
	PactNone Pact = iota
	PactOpen      // the two ask each other steadily, and this end has a place for a link
	PactHeld      // it has given the other that place
)

// Kind implements Frame.
func (*Request) Kind() Kind { return kindRequest }

func (f *Request) fields(c *coder) {
	number(c, &f.ID)
	c.string(&f.From, MaxID)
	c.string(&f.To, MaxID)
	c.string(&f.Service, MaxName)
	number(c, &f.Hops)
	c.bytes(&f.Payload, MaxRequest)
	c.bool(&f.Kept)
	number(c, &f.Pact)
}

// A ReplyStatus says how a request ended. One from a later release counts as
// ReplyFailed.
type ReplyStatus uint8

// The ways in which a request ends.
const (
	ReplyOK ReplyStatus = iota
	ReplyFailed
	ReplyUnreachable
	ReplyNoHandler
	ReplyBusy
	ReplyCanceled
)

// A Response ends a Request, and retraces its path.
type Response struct {
	ID      uint64
	Status  ReplyStatus
	Reason  string
	Payload []byte
	// Unserved says that the request never reached its node, so it may be sent
	// again. Moving adds that a link drains, so there may soon be another way.
	Unserved, Moving bool
	// Stalled adds that the only way known has a link that does not answer, but is not dead yet.
	Stalled bool
	Pact    Pact // from the node that was asked
}

// Kind implements Frame.
func (*Response) Kind() Kind { return kindResponse }

func (f *Response) fields(c *coder) {
	number(c, &f.ID)
	number(c, &f.Status)
	c.string(&f.Reason, MaxReason)
	c.bytes(&f.Payload, MaxRequest)
	c.bool(&f.Unserved)
	c.bool(&f.Moving)
	c.bool(&f.Stalled)
	number(c, &f.Pact)
}

// A Cancel follows a Request whose caller no longer waits.
type Cancel struct{ ID uint64 }

// Kind implements Frame.
func (*Cancel) Kind() Kind { return kindCancel }

func (f *Cancel) fields(c *coder) { number(c, &f.ID) }

// A Seek asks for ways to some nodes. It is flooded, and every link that it crosses
// carries back exactly one Found without More.
type Seek struct {
	ID   uint64 // random, and the same on every hop
	To   string
	Also []string // further nodes
}

// Kind implements Frame.
func (*Seek) Kind() Kind { return kindSeek }

func (f *Seek) fields(c *coder) {
	number(c, &f.ID)
	c.string(&f.To, MaxID)
	each(c, &f.Also, MaxSought-1, func(id *string) { c.string(id, MaxID) })
}

// Found answers a Seek.
type Found struct {
	ID   uint64
	Way  bool     // the sender leads to all the nodes
	Some []string // or else to these
	More bool     // it is still looking for the rest
	// Unsure says that the search has missed a part of the graph, or met one that is changing.
	Unsure bool
	Left   []string // those of the rest that are known to have shut down
}

// Kind implements Frame.
func (*Found) Kind() Kind { return kindFound }

func (f *Found) fields(c *coder) {
	number(c, &f.ID)
	c.bool(&f.Way)
	each(c, &f.Some, MaxSought, func(id *string) { c.string(id, MaxID) })
	c.bool(&f.More)
	c.bool(&f.Unsure)
	each(c, &f.Left, MaxSought, func(id *string) { c.string(id, MaxID) })
}
