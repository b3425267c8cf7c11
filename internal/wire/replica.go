package wire

import "fmt"

// Limits on what replicas of a map send each other and store.
const (
	MaxMapKey   = 1 << 10 // bytes in a key
	MaxMapValue = 1 << 20 // bytes in a value
	MaxMapList  = 1 << 16 // elements in any list
	MapSumSize  = 16      // bytes in a fingerprint

	// A range may start just after a key, at that key plus one byte.
	maxBound = MaxMapKey + 1
)

// A MapMessage travels as a payload or rests in a store, rather than being a frame
// of its own. It has a frame's layout without the kind, and gains fields in the
// same way.
type MapMessage interface{ record }

// Marshal appends the encoding of m to b.
func Marshal(b []byte, m MapMessage) []byte {
	c := newCoder(b, true)
	defer c.release()
	c.array(func() { m.fields(c) })
	return c.buf.b
}

// Unmarshal decodes the message that fills b. Its byte fields point into b.
func Unmarshal(b []byte, m MapMessage) error {
	err := check(b)
	if err == nil {
		c := newCoder(b, false)
		defer c.release()
		c.array(func() { m.fields(c) })
		err = c.err
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return nil
}

// nested codes one record as a field of another.
func nested(c *coder, r record) {
	if c.writing() || c.reading() {
		c.array(func() { r.fields(c) })
	}
}

// A MapSum is the fingerprint of a set: the exclusive or of its members' hashes.
type MapSum [MapSumSize]byte

func (s *MapSum) code(c *coder) {
	b := s[:]
	c.bytes(&b, MapSumSize)
	if !c.encoding {
		if len(b) != MapSumSize {
			c.fail(fmt.Errorf("a fingerprint of %d bytes", len(b)))
		}
		copy(s[:], b)
	}
}

// A MapDot names one write: a replica, from Open to Close, and its count of writes.
type MapDot struct{ Writer, Seq uint64 }

func (d *MapDot) fields(c *coder) {
	number(c, &d.Writer)
	number(c, &d.Seq)
}

// A MapVersion is what one write made of a key.
type MapVersion struct {
	Dot     MapDot
	Stamp   uint64 // the hybrid logical clock, in microseconds
	Deleted bool
	Value   []byte
}

func (v *MapVersion) fields(c *coder) {
	v.Dot.fields(c)
	number(c, &v.Stamp)
	c.bool(&v.Deleted)
	c.bytes(&v.Value, MaxMapValue)
}

// MapVersions are all that a replica holds for one key, oldest first.
type MapVersions []MapVersion

func (v *MapVersions) fields(c *coder) { records(c, (*[]MapVersion)(v), MaxMapList) }

// A MapRow is a key and its encoded MapVersions.
type MapRow struct {
	Key  string
	Data []byte
	// Size is set, and Data is not, if the data is to be read in pieces.
	Size uint64
}

func (r *MapRow) fields(c *coder) {
	c.string(&r.Key, MaxMapKey)
	c.bytes(&r.Data, MaxPayload)
	number(c, &r.Size)
}

// A MapRun is a writer's writes from First to Last inclusive.
type MapRun struct{ First, Last uint64 }

func (r *MapRun) fields(c *coder) {
	number(c, &r.First)
	number(c, &r.Last)
}

// A MapHistory lists the writes of one writer that a replica has seen.
type MapHistory struct {
	Writer uint64
	Runs   []MapRun
}

func (h *MapHistory) fields(c *coder) {
	number(c, &h.Writer)
	records(c, &h.Runs, MaxMapList)
}

// A MapHeader is stored with every batch, and vouches for the rest of the store.
type MapHeader struct {
	Format  uint64
	Name    string
	Clock   uint64
	Rows    MapSum
	History MapSum
	// The first release wrote none of the rest.
	Marks  MapMarks
	Keys   uint64 // the sum of the checksums of the rows' keys
	Wall   uint64 // the wall clock when Clock was read
	Serial uint64 // counts the batches, so that no two have the same header
}

// MapMarks are what a header says of its store.
type MapMarks uint32

// The marks of a store.
const (
	MapSealed    MapMarks = 1 << iota // every record has a checksum
	MapMerges                         // it was written with a merge function
	MapWrote                          // it holds writes that its own replica made
	MapWhole                          // its replica has been ready
	MapPartial                        // a copy into it began, and did not end
	MapInherited                      // the first release wrote it, and kept no marks
	MapUnsure                         // Rows is wrong, since damaged rows could not be counted
)

func (h *MapHeader) fields(c *coder) {
	number(c, &h.Format)
	c.string(&h.Name, MaxName)
	number(c, &h.Clock)
	h.Rows.code(c)
	h.History.code(c)
	number(c, &h.Marks)
	number(c, &h.Keys)
	number(c, &h.Wall)
	number(c, &h.Serial)
}

// A MapSummary is where a replica stands.
type MapSummary struct {
	Writer  uint64 // tells this replica from an earlier one on the same node
	Clock   uint64
	Horizon uint64 // it has collected the tombstones stamped before this
	Sum     MapSum // of its rows and its histories
	Ready   bool
	// Wall is its own wall clock in microseconds, right or wrong. The first release
	// sends 0.
	Wall  uint64
	State MapState
}

// MapState is what a summary says of its replica, besides whether it is ready.
type MapState uint8

// The states of a replica, which may hold together.
const (
	MapHello   MapState = 1 << iota // it asks who else has the map
	MapWaiting                      // it knows of data, or of a node that may have some, and lacks it
	// MapLoading is a replica that is still reading its store. Its beacon also says
	// Ready, which keeps a newcomer of the first release waiting.
	MapLoading
	MapDamaged // it has rows that it cannot read
)

func (s *MapSummary) fields(c *coder) {
	number(c, &s.Writer)
	number(c, &s.Clock)
	number(c, &s.Horizon)
	s.Sum.code(c)
	c.bool(&s.Ready)
	number(c, &s.Wall)
	number(c, &s.State)
}

// A MapNote is a broadcast on a map's topic: one write, or else a beacon.
type MapNote struct {
	Merges   bool // the sender has a merge function
	Rows     []MapRow
	Replaces []MapDot // versions that the write has merged into itself
	Beacons  []MapSummary
	// Urgent says that the sender has writes that it did not broadcast.
	Urgent bool
	// Early says that the sender of a write was not ready.
	Early bool
}

func (n *MapNote) fields(c *coder) {
	c.bool(&n.Merges)
	records(c, &n.Rows, 1)
	records(c, &n.Replaces, MaxMapList)
	records(c, &n.Beacons, 1)
	c.bool(&n.Urgent)
	c.bool(&n.Early)
}

// A MapBound is a key, given by how it differs from the bound before it.
type MapBound struct {
	Shared uint16
	Suffix string
}

func (b *MapBound) fields(c *coder) {
	number(c, &b.Shared)
	c.string(&b.Suffix, maxBound)
}

// A MapQuery asks about the keys from Low up to but not including High. An empty
// High is the end of the keys.
type MapQuery struct {
	Low, High MapBound
	// Fetch asks for rows rather than for fingerprints of the range's parts.
	Fetch bool
	// Have holds the hashes of the asker's rows in the range, end to end.
	Have []byte
}

func (q *MapQuery) fields(c *coder) {
	nested(c, &q.Low)
	nested(c, &q.High)
	c.bool(&q.Fetch)
	c.bytes(&q.Have, MaxMapList*MapSumSize)
}

// A MapPart of a range starts at Low, and ends where the next part starts.
type MapPart struct {
	Low   MapBound
	Count uint64
	Sum   MapSum
}

func (p *MapPart) fields(c *coder) {
	p.Low.fields(c)
	number(c, &p.Count)
	p.Sum.code(c)
}

// An MapAnswer answers a MapQuery, with Parts or with the rest.
type MapAnswer struct {
	Parts []MapPart
	Rows  []MapRow // those that the asker does not have
	Held  []byte   // one bit for each hash of Have, set if the row is here too
	// Resume, unless empty, is the first key that the answer does not cover.
	Resume string
	// Unread has the rows that belong in Rows and could not be read, without data.
	Unread []MapRow
}

func (a *MapAnswer) fields(c *coder) {
	records(c, &a.Parts, MaxMapList)
	records(c, &a.Rows, MaxMapList)
	c.bytes(&a.Held, MaxMapList/8)
	c.string(&a.Resume, maxBound)
	records(c, &a.Unread, MaxMapList)
}

// A MapAsk is a request from one replica to another. Each list may be empty.
type MapAsk struct {
	Merges bool
	// Check holds the asker's summary, and asks for the other's.
	Check []MapSummary
	// Invite asks the other to pull in its turn, if the summaries differ.
	Invite bool
	// Groups asks for histories. Writers are grouped by their remainder, and
	// these are the fingerprints of the asker's groups.
	Groups  []uint64
	Queries []MapQuery
	Budget  uint32 // roughly how many bytes of rows to send
	// Piece asks for the data of a row from Offset on.
	Piece  string
	Offset uint64
	// Skips says that the asker understands [MapAnswer.Unread].
	Skips bool
	// Deflate says that the path is slow enough to be worth compressing for.
	Deflate bool
}

func (a *MapAsk) fields(c *coder) {
	c.bool(&a.Merges)
	records(c, &a.Check, 1)
	c.bool(&a.Invite)
	packed(c, &a.Groups)
	records(c, &a.Queries, MaxMapList)
	number(c, &a.Budget)
	c.string(&a.Piece, MaxMapKey)
	number(c, &a.Offset)
	c.bool(&a.Skips)
	c.bool(&a.Deflate)
}

// A MapReply answers a MapAsk.
type MapReply struct {
	Summary   MapSummary
	Groups    []uint64     // the indexes of the groups that differ
	Histories []MapHistory // all of those groups' writers
	Answers   []MapAnswer  // to the first so many queries
	Piece     []byte
	PieceOf   []byte // the hash of the row that the piece is of
	Spent     uint64 // the microseconds that it took to make the reply
	// Deflated, if set, is the whole reply, compressed as in RFC 1951. Only an asker
	// that sets Deflate is sent it.
	Deflated []byte
}

func (r *MapReply) fields(c *coder) {
	nested(c, &r.Summary)
	packed(c, &r.Groups)
	records(c, &r.Histories, MaxMapList)
	records(c, &r.Answers, MaxMapList)
	c.bytes(&r.Piece, MaxRequest)
	c.bytes(&r.PieceOf, MapSumSize)
	number(c, &r.Spent)
	c.bytes(&r.Deflated, MaxRequest)
}
