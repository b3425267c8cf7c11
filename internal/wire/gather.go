package wire

const kindGather = kindsGather

func newGatherFrame(k Kind) Frame {
	if k == kindGather {
		return new(Gather)
	}
	return nil
}

// Limits on a Gather frame.
const (
	MaxParts  = 64   // parts in a frame
	MaxShares = 2048 // shares in a part, and lists in a frame
)

// Gather carries its sender's place in the spanning tree, and payloads.
type Gather struct {
	Term  uint64 // with Root, names the tree; 0 for none
	Root  Key
	Depth uint32
	Child bool // the receiver is the sender's parent, or the sender is leaving

	// Each direction of a link has a table of lists. Reset empties it, and then
	// Lists are appended. A list is a node and its peers: their IDs in order,
	// each after a byte with its length.
	Reset bool
	Lists [][]byte
	Parts []Part

	// Only links to released nodes use these two: others use [Drain] and [Drained].
	Ask    bool // the receiver should confirm that it has read this far
	Answer bool // this confirms it

	Price uint64 // of the way to the root, beside its depth; 0 from a released node
}

// Kind implements Frame.
func (*Gather) Kind() Kind { return kindGather }

func (f *Gather) fields(c *coder) {
	number(c, &f.Term)
	number(c, &f.Root)
	number(c, &f.Depth)
	c.bool(&f.Child)
	c.bool(&f.Reset)
	each(c, &f.Lists, MaxShares, func(list *[]byte) { c.bytes(list, maxList) })
	records(c, &f.Parts, MaxParts)
	c.bool(&f.Ask)
	c.bool(&f.Answer)
	number(c, &f.Price)
}

const maxList = (MaxKeys + 1) * (MaxID + 1)

// A Part is what a Gather frame has to say about one round.
type Part struct {
	Name   string
	Round  uint64
	Step   PartStep
	Have   []uint64 // with PartOpen, the tags of the shares that the sender has
	Wanted bool     // some node has a call that waits for the round
	Shares []Share
}

// A PartStep is where a Part stands in the exchange of a round over one link.
type PartStep uint8

// The steps of a round on a link.
const (
	PartMore   PartStep = iota
	PartOpen            // the first; it asks for every share that the receiver has or gets
	PartForget          // the sender has dropped the round
)

func (p *Part) fields(c *coder) {
	c.string(&p.Name, MaxName)
	number(c, &p.Round)
	number(c, &p.Step)
	packed(c, &p.Have)
	c.bool(&p.Wanted)
	records(c, &p.Shares, MaxShares)
}

// A Share is one node's contribution to a round.
type Share struct {
	ID      string
	Version uint32 // a higher one replaces it
	Tag     uint64 // tells it from every other share of the round
	List    uint32 // the node's peers, as an index into the link's table
	Payload []byte
	Gone    bool // the node no longer keeps its payload
	// Current is, with Gone, the round that the node has reached. Otherwise it is
	// one more than how far the node is past this round, or 0 if it does not say.
	Current  uint64
	FailFast bool   // the node wants to hear who is down
	Down     []byte // its peers that are missing and down, in the form of a list
}

func (s *Share) fields(c *coder) {
	c.string(&s.ID, MaxID)
	number(c, &s.Version)
	number(c, &s.Tag)
	number(c, &s.List)
	c.bytes(&s.Payload, MaxPayload)
	c.bool(&s.Gone)
	number(c, &s.Current)
	c.bool(&s.FailFast)
	c.bytes(&s.Down, maxList)
}
