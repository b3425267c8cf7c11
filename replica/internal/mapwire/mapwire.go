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
	MaxSeen  = 256     // runs in an Ask
	SumSize  = 16      // bytes in a fingerprint
	MaxReply = wire.MaxRequest
	MaxID    = wire.MaxID

	// A range may start just after a key, at that key plus one byte.
	maxBound = MaxKey + 1
)

// ErrMalformed is matched by every error about a message's bytes.
var ErrMalformed = wire.ErrMalformed

// Marshal is [wire.Marshal]. It leaves out a Note's Batch if that is empty, since
// a beacon has to fit in the 64 bytes that are the least payload of a map's node.
func Marshal(b []byte, m wire.Record) []byte {
	if n, ok := m.(*Note); ok && len(n.Batch) == 0 {
		m = (*shortNote)(n)
	}
	return wire.Marshal(b, m)
}

// Unmarshal is [wire.Unmarshal].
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
	// Sketches is a replica that understands sketches. It is the last state: another
	// would make a beacon a byte too long.
	Sketches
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

// A Write is a key and its encoded Versions, as a write has left them.
type Write struct {
	Key      string
	Data     []byte
	Replaces []Dot // versions that it has merged into itself
}

func (w *Write) Fields(c *wire.Coder) {
	c.String(&w.Key, MaxKey)
	c.Bytes(&w.Data, wire.MaxPayload)
	wire.List(c, &w.Replaces, MaxList)
}

// A Note is a broadcast on a map's topic: one write, a batch of them, or else a beacon.
type Note struct {
	Merges   bool // the sender has a merge function
	Rows     []Row
	Replaces []Dot // versions that the write has merged into itself
	Beacons  []Summary
	// Urgent says that the sender has writes that it did not broadcast.
	Urgent bool
	// Early says that the sender of a write was not ready.
	Early bool
	// Batch holds writes to store together. It comes with an urgent beacon, which is
	// only for replicas that do not know this field.
	Batch []Write
}

func (n *Note) Fields(c *wire.Coder) {
	(*shortNote)(n).Fields(c)
	wire.List(c, &n.Batch, MaxList)
}

type shortNote Note

func (n *shortNote) Fields(c *wire.Coder) {
	c.Bool(&n.Merges)
	wire.List(c, &n.Rows, 1)
	wire.List(c, &n.Replaces, MaxList)
	wire.List(c, &n.Beacons, 1)
	c.Bool(&n.Urgent)
	c.Bool(&n.Early)
}
