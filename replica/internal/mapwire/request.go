//nolint:revive // every Fields method is that of wire.Record
package mapwire

import "github.com/earshot-go/earshot/internal/wire"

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
	// Sketch, unless empty, asks for rows too. It is of the same hashes, as in package riblt.
	Sketch []byte
	// Omit says to leave out the rows whose versions are all in [Ask.Seen].
	Omit bool
}

func (q *Query) Fields(c *wire.Coder) {
	c.Nested(&q.Low)
	c.Nested(&q.High)
	c.Bool(&q.Fetch)
	c.Bytes(&q.Have, MaxList*SumSize)
	c.Bytes(&q.Sketch, MaxReply)
	c.Bool(&q.Omit)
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

// An Answer answers a Query, with Parts or with rows. A sketch that cannot be decoded
// gets Parts.
type Answer struct {
	Parts []Part
	Rows  []Row  // those that the asker does not have
	Held  []byte // one bit for each hash of Have, set if the row is here too
	// Resume, unless empty, is the first key that the answer does not cover.
	Resume string
	// Unread has the rows that belong in Rows and could not be read, without data.
	Unread []Row
	// Omitted says that the asker has seen some rows, which are left out.
	Omitted bool

	// The rest answer a sketch.
	Differ uint32  // how many hashes differ, exactly or about, or 0 if that is not known
	Next   uint32  // the length of a sketch that is likely to decode, or 0 if none is wanted
	Lacks  []byte  // the hashes that only the asker has, end to end
	More   []Bound // the keys that belong in Rows and found no room, in order
}

func (a *Answer) Fields(c *wire.Coder) {
	wire.List(c, &a.Parts, MaxList)
	wire.List(c, &a.Rows, MaxList)
	c.Bytes(&a.Held, MaxList/8)
	c.String(&a.Resume, maxBound)
	wire.List(c, &a.Unread, MaxList)
	c.Bool(&a.Omitted)
	wire.Number(c, &a.Differ)
	wire.Number(c, &a.Next)
	c.Bytes(&a.Lacks, MaxList*SumSize)
	wire.List(c, &a.More, 2*MaxList)
}

// Findings are what a pull has learned, so that the pull which it invites need not.
type Findings struct {
	Differ    uint32 // about how many hashes differed, or 0 if there are no findings
	RoundTrip uint64 // in microseconds
}

func (f *Findings) Fields(c *wire.Coder) {
	wire.Number(c, &f.Differ)
	wire.Number(c, &f.RoundTrip)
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
	// Await, unless zero, asks the other to wait a moment before it replies, until it has
	// stored this write and all earlier ones of its writer.
	Await Dot
	// Seen holds some runs of the asker's history, one in each element.
	Seen     []History
	Findings Findings // with Invite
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
	c.Nested(&a.Await)
	wire.List(c, &a.Seen, MaxSeen)
	c.Nested(&a.Findings)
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
