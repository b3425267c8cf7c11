// Package mapwire defines what the replicas of a map send each other and store.
//
//nolint:revive // every Fields method is that of wire.Record
package mapwire

import "github.com/earshot-go/earshot/internal/wire"

// Limits on what a message may hold.
const (
	MaxKey   = 1 << 10 // bytes in a key
	MaxValue = 1 << 20 // bytes in a value
	MaxList  = 1 << 16 // elements in any list
	SumSize  = 16      // bytes in a fingerprint
	MaxReply = wire.MaxRequest

	// A range may start just after a key, at that key plus one byte.
	maxBound = MaxKey + 1
)

// ErrMalformed is matched by every error about a message's bytes.
var ErrMalformed = wire.ErrMalformed

// Marshal and Unmarshal are [wire.Marshal] and [wire.Unmarshal].
func Marshal(b []byte, m wire.Record) []byte  { return wire.Marshal(b, m) }
func Unmarshal(b []byte, m wire.Record) error { return wire.Unmarshal(b, m) }

// A Sum is the fingerprint of a set: the exclusive or of its members' hashes.
type Sum [SumSize]byte

// A Dot names one write: a replica, from Open to Close, and its count of writes.
type Dot struct{ Writer, Seq uint64 }

func (d *Dot) Fields(c *wire.Coder) {
	wire.Number(c, &d.Writer)
	wire.Number(c, &d.Seq)
}

// A Version is what one write made of a key.
type Version struct {
	Dot     Dot
	Stamp   uint64 // the hybrid logical clock, in microseconds
	Deleted bool
	Value   []byte
}

func (v *Version) Fields(c *wire.Coder) {
	v.Dot.Fields(c)
	wire.Number(c, &v.Stamp)
	c.Bool(&v.Deleted)
	c.Bytes(&v.Value, MaxValue)
}

// Versions are all that a replica holds for one key, oldest first.
type Versions []Version

func (v *Versions) Fields(c *wire.Coder) { wire.List(c, (*[]Version)(v), MaxList) }

// A Row is a key and its encoded Versions.
type Row struct {
	Key  string
	Data []byte
	// Size is set, and Data is not, if the data is to be read in pieces.
	Size uint64
}

func (r *Row) Fields(c *wire.Coder) {
	c.String(&r.Key, MaxKey)
	c.Bytes(&r.Data, wire.MaxPayload)
	wire.Number(c, &r.Size)
}

// A Run is a writer's writes from First to Last inclusive.
type Run struct{ First, Last uint64 }

func (r *Run) Fields(c *wire.Coder) {
	wire.Number(c, &r.First)
	wire.Number(c, &r.Last)
}

// A History lists the writes of one writer that a replica has seen.
type History struct {
	Writer uint64
	Runs   []Run
}

func (h *History) Fields(c *wire.Coder) {
	wire.Number(c, &h.Writer)
	wire.List(c, &h.Runs, MaxList)
}

// A Header is stored with every batch, and vouches for the rest of the store.
type Header struct {
	Format  uint64
	Name    string
	Clock   uint64
	Rows    Sum
	History Sum
	// The first release wrote none of the rest.
	Marks  Marks
	Keys   uint64 // the sum of the checksums of the rows' keys
	Wall   uint64 // the wall clock when Clock was read
	Serial uint64 // counts the batches, so that no two have the same header
}

// Marks are what a header says of its store.
type Marks uint32

// The marks of a store.
const (
	Sealed    Marks = 1 << iota // every record has a checksum
	Merges                      // it was written with a merge function
	Wrote                       // it holds writes that its own replica made
	Whole                       // its replica has been ready
	Partial                     // a copy into it began, and did not end
	Inherited                   // the first release wrote it, and kept no marks
	Unsure                      // Rows is wrong, since damaged rows could not be counted
)

func (h *Header) Fields(c *wire.Coder) {
	wire.Number(c, &h.Format)
	c.String(&h.Name, wire.MaxName)
	wire.Number(c, &h.Clock)
	c.Fixed(h.Rows[:])
	c.Fixed(h.History[:])
	wire.Number(c, &h.Marks)
	wire.Number(c, &h.Keys)
	wire.Number(c, &h.Wall)
	wire.Number(c, &h.Serial)
}

// A Summary is where a replica stands.
type Summary struct {
	Writer  uint64 // tells this replica from an earlier one on the same node
	Clock   uint64
	Horizon uint64 // it has collected the tombstones stamped before this
	Sum     Sum    // of its rows and its histories
	Ready   bool
	// Wall is its own wall clock in microseconds, right or wrong. The first release
	// sends 0.
	Wall  uint64
	State State
}

// State is what a summary says of its replica, besides whether it is ready.
type State uint8

// The states of a replica, which may hold together.
const (
	Hello   State = 1 << iota // it asks who else has the map
	Waiting                   // it knows of data, or of a node that may have some, and lacks it
	// Loading is a replica that is still reading its store. Its beacon also says
	// Ready, which keeps a newcomer of the first release waiting.
	Loading
	Damaged // it has rows that it cannot read
	// Fetching is a replica that is pulling from another and getting on, or is about
	// to. Those near it do better to wait for it. Only a reply says this or the next.
	Fetching
	Stalled // its pull is not getting on, or its last one failed
)

func (s *Summary) Fields(c *wire.Coder) {
	wire.Number(c, &s.Writer)
	wire.Number(c, &s.Clock)
	wire.Number(c, &s.Horizon)
	c.Fixed(s.Sum[:])
	c.Bool(&s.Ready)
	wire.Number(c, &s.Wall)
	wire.Number(c, &s.State)
}

// A Note is a broadcast on a map's topic: one write, or else a beacon.
type Note struct {
	Merges   bool // the sender has a merge function
	Rows     []Row
	Replaces []Dot // versions that the write has merged into itself
	Beacons  []Summary
	// Urgent says that the sender has writes that it did not broadcast.
	Urgent bool
	// Early says that the sender of a write was not ready.
	Early bool
}

func (n *Note) Fields(c *wire.Coder) {
	c.Bool(&n.Merges)
	wire.List(c, &n.Rows, 1)
	wire.List(c, &n.Replaces, MaxList)
	wire.List(c, &n.Beacons, 1)
	c.Bool(&n.Urgent)
	c.Bool(&n.Early)
}

// A Bound is a key, given by how it differs from the bound before it.
type Bound struct {
	Shared uint16
	Suffix string
}

func (b *Bound) Fields(c *wire.Coder) {
	wire.Number(c, &b.Shared)
	c.String(&b.Suffix, maxBound)
}

// A Query asks about the keys from Low up to but not including High. An empty
// High is the end of the keys.
type Query struct {
	Low, High Bound
	// Fetch asks for rows rather than for fingerprints of the range's parts.
	Fetch bool
	// Have holds the hashes of the asker's rows in the range, end to end.
	Have []byte
}

func (q *Query) Fields(c *wire.Coder) {
	c.Nested(&q.Low)
	c.Nested(&q.High)
	c.Bool(&q.Fetch)
	c.Bytes(&q.Have, MaxList*SumSize)
}

// A Part of a range starts at Low, and ends where the next part starts.
type Part struct {
	Low   Bound
	Count uint64
	Sum   Sum
}

func (p *Part) Fields(c *wire.Coder) {
	p.Low.Fields(c)
	wire.Number(c, &p.Count)
	c.Fixed(p.Sum[:])
}

// An Answer answers a Query, with Parts or with the rest.
type Answer struct {
	Parts []Part
	Rows  []Row  // those that the asker does not have
	Held  []byte // one bit for each hash of Have, set if the row is here too
	// Resume, unless empty, is the first key that the answer does not cover.
	Resume string
	// Unread has the rows that belong in Rows and could not be read, without data.
	Unread []Row
}

func (a *Answer) Fields(c *wire.Coder) {
	wire.List(c, &a.Parts, MaxList)
	wire.List(c, &a.Rows, MaxList)
	c.Bytes(&a.Held, MaxList/8)
	c.String(&a.Resume, maxBound)
	wire.List(c, &a.Unread, MaxList)
}

// An Ask is a request from one replica to another. Each list may be empty.
type Ask struct {
	Merges bool
	// Check holds the asker's summary, and asks for the other's.
	Check []Summary
	// Invite asks the other to pull in its turn, if the summaries differ.
	Invite bool
	// Groups asks for histories. Writers are grouped by their remainder, and
	// these are the fingerprints of the asker's groups.
	Groups  []uint64
	Queries []Query
	Budget  uint32 // roughly how many bytes of rows to send
	// Piece asks for the data of a row from Offset on.
	Piece  string
	Offset uint64
	// Skips says that the asker understands [Answer.Unread].
	Skips bool
	// Deflate says that the path is slow enough to be worth compressing for.
	Deflate bool
	// Errand asks the other to pull from this node, which is far from both.
	Errand string
}

func (a *Ask) Fields(c *wire.Coder) {
	c.Bool(&a.Merges)
	wire.List(c, &a.Check, 1)
	c.Bool(&a.Invite)
	wire.Packed(c, &a.Groups)
	wire.List(c, &a.Queries, MaxList)
	wire.Number(c, &a.Budget)
	c.String(&a.Piece, MaxKey)
	wire.Number(c, &a.Offset)
	c.Bool(&a.Skips)
	c.Bool(&a.Deflate)
	c.String(&a.Errand, wire.MaxID)
}

// A Reply answers an Ask.
type Reply struct {
	Summary   Summary
	Groups    []uint64  // the indexes of the groups that differ
	Histories []History // all of those groups' writers
	Answers   []Answer  // to the first so many queries
	Piece     []byte
	PieceOf   []byte // the hash of the row that the piece is of
	Spent     uint64 // the microseconds that it took to make the reply
	// Deflated, if set, is the whole reply, compressed as in RFC 1951. Only an asker
	// that sets Deflate is sent it.
	Deflated []byte
}

func (r *Reply) Fields(c *wire.Coder) {
	c.Nested(&r.Summary)
	wire.Packed(c, &r.Groups)
	wire.List(c, &r.Histories, MaxList)
	wire.List(c, &r.Answers, MaxList)
	c.Bytes(&r.Piece, MaxReply)
	c.Bytes(&r.PieceOf, SumSize)
	wire.Number(c, &r.Spent)
	c.Bytes(&r.Deflated, MaxReply)
}
