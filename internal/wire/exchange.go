package wire

const (
	kindFollow = kindsExchange + iota
	kindNodeInfos
	kindPeerListRequest
	kindPeerList
	kindFetch
	kindPayloads
	kindReceipt
	kindPositions
)

// MaxItems is the most node infos, payloads or positions that one frame holds.
const MaxItems = 4096

func newExchangeFrame(k Kind) Frame {
	switch k {
	case kindFollow:
		return new(Follow)
	case kindNodeInfos:
		return new(NodeInfos)
	case kindPeerListRequest:
		return new(PeerListRequest)
	case kindPeerList:
		return new(PeerList)
	case kindFetch:
		return new(Fetch)
	case kindPayloads:
		return new(Payloads)
	case kindReceipt:
		return new(Receipt)
	case kindPositions:
		return new(Positions)
	}
	return nil
}

// Follow starts and stops the flow of some nodes' Exchange payloads from the
// receiver to the sender.
type Follow struct {
	Start, Stop []Key
}

// Kind implements [Frame].
func (*Follow) Kind() Kind { return kindFollow }

func (f *Follow) fields(c *coder) {
	packed(c, &f.Start)
	packed(c, &f.Stop)
}

// A NodeInfo introduces a followed node. It comes before that node's payloads, and
// again whenever it changes or the flow may have had a hole.
type NodeInfo struct {
	Node        Key
	ID          string
	Incarnation uint64
	Version     uint64 // grows when the node's peers change
	Digest      uint64 // of the node's peer list
}

func (f *NodeInfo) fields(c *coder) {
	number(c, &f.Node)
	c.string(&f.ID, MaxID)
	number(c, &f.Incarnation)
	number(c, &f.Version)
	number(c, &f.Digest)
}

// NodeInfos is a batch of node infos.
type NodeInfos struct {
	Infos []NodeInfo
	// Guest says that the sender does not list the receiver, in spite of their link.
	Guest bool
}

// Kind implements [Frame].
func (*NodeInfos) Kind() Kind { return kindNodeInfos }

func (f *NodeInfos) fields(c *coder) {
	records(c, &f.Infos, MaxItems)
	c.bool(&f.Guest)
}

// PeerListRequest asks for the peer list behind a followed node's node info.
type PeerListRequest struct {
	Node Key
}

// Kind implements [Frame].
func (*PeerListRequest) Kind() Kind { return kindPeerListRequest }

func (f *PeerListRequest) fields(c *coder) { number(c, &f.Node) }

// A PeerList lists a node and its peers, sorted. Its digest says whose it is.
type PeerList struct {
	Nodes []Key
}

// Kind implements [Frame].
func (*PeerList) Kind() Kind { return kindPeerList }

func (f *PeerList) fields(c *coder) { packed(c, &f.Nodes) }

// Fetch asks for payloads that may have passed before the sender followed.
type Fetch struct {
	Name  string
	Round uint64
	Nodes []Key
	Again bool // send even those that this link has already carried
}

// Kind implements [Frame].
func (*Fetch) Kind() Kind { return kindFetch }

func (f *Fetch) fields(c *coder) {
	c.string(&f.Name, MaxName)
	number(c, &f.Round)
	packed(c, &f.Nodes)
	c.bool(&f.Again)
}

// An Item is one node's payload for a round, or its word that the round is gone.
type Item struct {
	Node    Key
	Payload []byte
	Fetched bool   // it answers a Fetch, so relays do not hold it for a batch
	Gone    bool   // the node no longer keeps the round
	Current uint64 // with Fetched, a round that the node is known to have reached
}

func (f *Item) fields(c *coder) {
	number(c, &f.Node)
	c.bytes(&f.Payload, MaxPayload)
	c.bool(&f.Fetched)
	c.bool(&f.Gone)
	number(c, &f.Current)
}

// Payloads is a batch of items for one round.
type Payloads struct {
	Name  string
	Round uint64
	Items []Item
}

// Kind implements [Frame].
func (*Payloads) Kind() Kind { return kindPayloads }

func (f *Payloads) fields(c *coder) {
	c.string(&f.Name, MaxName)
	number(c, &f.Round)
	records(c, &f.Items, MaxItems)
}

// A Receipt confirms that all before the one that asked for it has been read. Only
// links to released nodes carry it: others use [Drain] and [Drained].
type Receipt struct {
	Ask bool
}

// Kind implements [Frame].
func (*Receipt) Kind() Kind { return kindReceipt }

func (f *Receipt) fields(c *coder) { c.bool(&f.Ask) }

// A Position is the highest round of a name that a node has started.
type Position struct {
	Node  Key
	Round uint64
}

func (f *Position) fields(c *coder) {
	number(c, &f.Node)
	number(c, &f.Round)
}

// Positions says where followed nodes are, to a link that followed them too late
// to get their latest payloads.
type Positions struct {
	Name      string
	Positions []Position
}

// Kind implements [Frame].
func (*Positions) Kind() Kind { return kindPositions }

func (f *Positions) fields(c *coder) {
	c.string(&f.Name, MaxName)
	records(c, &f.Positions, MaxItems)
}
