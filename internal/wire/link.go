package wire

const (
	kindLinkHello Kind = kindsLink + iota
	kindLinkChosen
	kindLinkProbe
	kindLinkGoodbye
)

// maxProof bounds a hello's proof and a probe's padding.
const maxProof = 64

func newLinkFrame(k Kind) Frame {
	switch k {
	case kindLinkHello:
		return new(LinkHello)
	case kindLinkChosen:
		return new(LinkChosen)
	case kindLinkProbe:
		return new(LinkProbe)
	case kindLinkGoodbye:
		return new(LinkGoodbye)
	}
	return nil
}

// LinkHello is the first frame from each end of a connection, dialler first.
type LinkHello struct {
	// An empty To asks only for the listener's hello, and makes no link.
	From, To    string
	Incarnation uint64
	// Proof shows that the sender knows the cluster's secret. It is empty
	// where certificates are used.
	Proof []byte
}

// Kind implements Frame.
func (*LinkHello) Kind() Kind { return kindLinkHello }

func (f *LinkHello) fields(c *coder) {
	c.string(&f.From, MaxID)
	c.string(&f.To, MaxID)
	number(c, &f.Incarnation)
	c.bytes(&f.Proof, maxProof)
}

// LinkChosen follows the hello of the end with the lesser ID, and makes the
// connection the pair's link.
type LinkChosen struct {
	// Serial grows with each choice that one incarnation makes.
	Serial uint64
}

// Kind implements Frame.
func (*LinkChosen) Kind() Kind { return kindLinkChosen }

func (f *LinkChosen) fields(c *coder) { number(c, &f.Serial) }

// LinkProbe asks whether the other end still holds the link, or says so.
type LinkProbe struct {
	Reply bool
	// Padding makes the packet long enough to draw a stateless reset.
	Padding []byte
}

// Kind implements Frame.
func (*LinkProbe) Kind() Kind { return kindLinkProbe }

func (f *LinkProbe) fields(c *coder) {
	c.bool(&f.Reply)
	c.bytes(&f.Padding, maxProof)
}

// LinkGoodbye is the last frame from a node that shuts down. The receiver
// acknowledges it by closing the connection once it has read every lane.
type LinkGoodbye struct {
	// Streams is how many lanes the sender opened, the control lane aside.
	Streams uint8
}

// Kind implements Frame.
func (*LinkGoodbye) Kind() Kind { return kindLinkGoodbye }

func (f *LinkGoodbye) fields(c *coder) { number(c, &f.Streams) }
