// Package tablewire defines what the copies of a table send each other.
//
//nolint:revive // every Fields method is that of wire.Record
package tablewire

import (
	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/internal/wire"
)

// Limits on what a message may hold.
const (
	MaxKey     = 4 << 10  // bytes in a key
	MaxVersion = 4 << 10  // bytes in a version
	MaxValue   = 3 << 20  // bytes in a value
	MaxRows    = 2048     // rows, offers or keys in a list
	MaxCopies  = 4096     // IDs of nodes in a list
	MaxSchema  = 64 << 10 // bytes in a schema
	MaxText    = 1 << 10  // bytes in the text of a failure
	MaxIDs     = 1 << 16  // rows in a page of a listing
	maxKinds   = 32
)

// A Summary says where a copy stands. Every message has its sender's.
type Summary struct {
	Schema  uint64       // a hash of it
	Digest  riblt.Symbol // of all its rows, with their number
	Loading bool         // its first scan has not ended, so Digest means nothing
	Zone    string
}

func (s *Summary) Fields(c *wire.Coder) {
	wire.Number(c, &s.Schema)
	wire.Number(c, &s.Digest.Sum.Hi)
	wire.Number(c, &s.Digest.Sum.Lo)
	wire.Number(c, &s.Digest.Check)
	wire.Number(c, &s.Digest.Count)
	c.Bool(&s.Loading)
	c.String(&s.Zone, wire.MaxID)
}

// A Row is one record of a table.
type Row struct {
	Key            string
	Version, Value []byte
}

func (r *Row) Fields(c *wire.Coder) {
	c.String(&r.Key, MaxKey)
	c.Bytes(&r.Version, MaxVersion)
	// An application may tell a nil value from an empty one, as a delete from a row.
	empty := r.Value != nil && len(r.Value) == 0
	c.Bytes(&r.Value, MaxValue)
	if c.Bool(&empty); empty && r.Value == nil {
		r.Value = []byte{}
	}
}

// A Note is a broadcast. One with neither Rows nor Copies is a beacon.
type Note struct {
	Summary Summary
	Rows    []Row
	Hello   bool // the sender asks who else has the table
	Answer  bool // to a hello
	Urgent  bool // the sender has rows that no broadcast carried
	// Copies, unless it is 0, makes it a roll call. It is a hash of the copies that the sender
	// knows, and a receiver whose own hash differs sends it a Ping.
	Copies uint64
	Age    uint64 // milliseconds since the sender's Start
}

func (n *Note) Fields(c *wire.Coder) {
	c.Nested(&n.Summary)
	wire.List(c, &n.Rows, MaxRows)
	c.Bool(&n.Hello)
	c.Bool(&n.Answer)
	c.Bool(&n.Urgent)
	wire.Number(c, &n.Copies)
	wire.Number(c, &n.Age)
}

// An Op is what a request asks for.
type Op uint8

const (
	// Ping asks only for the summary. It names at most one node, to fetch from.
	Ping Op = iota
	// Compare asks for a short sketch, if the digests differ.
	Compare
	// Scan is like Compare, after a new scan of the table.
	Scan
	// Symbols asks for a sketch of Count symbols, of Part.
	Symbols
	// List asks for the IDs of the rows at Count positions of the index, starting at From.
	List
	// Dump asks for those rows themselves.
	Dump
	// Trade asks for an outcome for each offer.
	Trade
	// CatchUp asks the receiver to fetch from one of Nodes, if that is nearer than the sender.
	CatchUp
	// Done ends the sender's turn.
	Done
	// Invite does too, and says that the sender has rows for the receiver to fetch.
	Invite
)

// A Mode is what an offer asks of one row.
type Mode uint8

const (
	// Want asks for the row with Hash.
	Want Mode = iota
	// Weigh asks for the row with Hash, if it looks newer than Version.
	Weigh
	// Fetch asks for the row with Key, unless it has Version.
	Fetch
	// Give has the row merged, and is then like Fetch.
	Give
	// Take asks for the row with Key.
	Take
)

// An Offer is about one row that differs.
type Offer struct {
	Mode Mode
	Hash uint64 // of the key
	Row  Row
}

func (o *Offer) Fields(c *wire.Coder) {
	wire.Number(c, &o.Mode)
	wire.Number(c, &o.Hash)
	o.Row.Fields(c)
}

// The outcomes of an offer.
const (
	Later   byte = iota // the reply is full; a row that was given has been merged
	Same                // the receiver has that version
	Absent              // it has no such row
	Older               // its row does not look newer
	Sent                // its row is the next of Rows
	Several             // more than one key has that hash, and they are among Keys
	Failed              // plus the Kind of one of the reply's Failures
)

// A Name is a key, or the ID of a node.
type Name string

func (n *Name) Fields(c *wire.Coder) { c.String((*string)(n), MaxKey) }

// A Request goes from one copy to another.
type Request struct {
	Op      Op
	Summary Summary
	Sync    bool // it is part of a call of Sync
	// Copies is a hash of the copies that the sender knows. If it is not 0 and the receiver's
	// differs, the reply names those that the receiver knows.
	Copies      uint64
	Nodes       []Name
	Part        riblt.Part
	From, Count uint32
	Budget      uint32 // about how many bytes of rows the reply should have
	Offers      []Offer
}

func (r *Request) Fields(c *wire.Coder) {
	wire.Number(c, &r.Op)
	c.Nested(&r.Summary)
	c.Bool(&r.Sync)
	wire.Number(c, &r.Copies)
	wire.List(c, &r.Nodes, MaxCopies)
	wire.Number(c, &r.Part.Index)
	wire.Number(c, &r.Part.Of)
	wire.Number(c, &r.From)
	wire.Number(c, &r.Count)
	wire.Number(c, &r.Budget)
	wire.List(c, &r.Offers, MaxRows)
}

// A Failure is the first of its kind in a reply.
type Failure struct {
	Kind  uint8
	Text  string
	Early bool // the row has come ahead of one that it needs
}

func (f *Failure) Fields(c *wire.Coder) {
	wire.Number(c, &f.Kind)
	c.String(&f.Text, MaxText)
	c.Bool(&f.Early)
}

// A State is a set of facts about the sender of a reply.
type State uint32

const (
	// Refused says that it could not do what was asked, for the first of Failures.
	Refused State = 1 << iota
	// Busy says that it is another copy's turn with it, or that it is comparing by itself.
	Busy
	// Fetching says that it is getting many rows from another copy.
	Fetching
	// Pending says that it has a comparison to make, or is making one.
	Pending
	// Enclosed says that it knows each of its peers to have the table.
	Enclosed
	// Ailing says that its table hangs, or fails for every row.
	Ailing
)

// A Reply answers a Request.
type Reply struct {
	Summary  Summary
	State    State
	Schema   string // if the request's differs, in which case nothing was done
	Copies   []Name
	Data     []byte // a sketch, or IDs
	Extent   uint32 // the number of positions in the index
	Next     uint32 // the first position that a Dump has not covered
	Outcomes []byte
	Rows     []Row
	Keys     []Name // of rows that are to be asked for by key
	Failures []Failure
}

func (r *Reply) Fields(c *wire.Coder) {
	c.Nested(&r.Summary)
	wire.Number(c, &r.State)
	c.String(&r.Schema, MaxSchema)
	wire.List(c, &r.Copies, MaxCopies)
	c.Bytes(&r.Data, wire.MaxRequest)
	wire.Number(c, &r.Extent)
	wire.Number(c, &r.Next)
	c.Bytes(&r.Outcomes, MaxRows)
	wire.List(c, &r.Rows, MaxRows)
	wire.List(c, &r.Keys, MaxRows)
	wire.List(c, &r.Failures, maxKinds)
}
