package wire

const (
	kindRumor = kindsRumor + iota
	kindRetired
	kindStranded
)

func newRumorFrame(k Kind) Frame {
	switch k {
	case kindRumor:
		return new(Rumor)
	case kindRetired:
		return new(Retired)
	case kindStranded:
		return new(Stranded)
	}
	return nil
}

// Limits on the frames of Broadcast.
const (
	MaxReports     = 2048 // reports in a frame
	MaxRuns        = 128  // runs in a frame
	MaxRunMessages = 2048 // messages in a run
	MaxGapTopics   = 128  // topics that a gap tells apart
	MaxStranded    = 64   // IDs in a Stranded frame
)

// Rumor carries Broadcast's messages and reports. Its reports apply before its runs. On
// LaneBulk it has runs only, so that reports never overtake each other.
type Rumor struct {
	Reports []Progress
	Runs    []Run
}

// Kind implements Frame.
func (*Rumor) Kind() Kind { return kindRumor }

func (f *Rumor) fields(c *coder) {
	records(c, &f.Reports, MaxReports)
	records(c, &f.Runs, MaxRuns)
}

// Progress is a report of where its sender stands with one origin. It serves as
// announcement, acknowledgement, route and request.
type Progress struct {
	Origin uint64 // a digest of the origin's ID and incarnation
	Have   uint64 // the last message held, or given up
	Floor  uint64 // the last message no longer retained
	Seqno  uint32 // the sequence number of the route; only the origin raises it
	Depth  uint16 // 1 at the origin, one more each hop, 0 without a route
	Need   uint32 // the sequence number that some node needs to regain a route
	Room   uint32 // with ProgressWant, the bytes that may be sent past Have
	Flags  ProgressFlags
	Price  uint64 // of the route, beside its depth; 0 from a released node
}

// ProgressFlags are the yes-or-no parts of a Progress.
type ProgressFlags uint8

// The flags of a Progress.
const (
	ProgressWant     ProgressFlags = 1 << iota // the receiver is the sender's parent
	ProgressRewind                             // what was sent past Have was discarded
	ProgressAsk                                // the receiver should answer at once
	ProgressAnswer                             // this is such an answer
	ProgressLeaving                            // the sender is shutting down, and counts on the receiver
	ProgressPaced                              // the sender is behind because of a slow link or reader, and is not stuck
	ProgressOtherWay                           // the sender has no route, but may yet get the next message by another link
)

func (s *Progress) fields(c *coder) {
	number(c, &s.Origin)
	number(c, &s.Have)
	number(c, &s.Floor)
	number(c, &s.Seqno)
	number(c, &s.Depth)
	number(c, &s.Need)
	number(c, &s.Room)
	number(c, &s.Flags)
	number(c, &s.Price)
}

// A Run continues one origin's log from message After: first with a gap, if it
// has one, and then with consecutive messages. A run with neither only says
// whose the origin is.
type Run struct {
	Origin   uint64
	ID       string
	Lender   uint64 // with After 0, the origin whose tree to borrow, or 0 for none
	After    uint64
	Ack      bool  // the receiver should send its report at once
	Gap      []Gap // at most one
	Messages []Message
	// With After 0, these two order the incarnations of one ID.
	Prior  uint64 // the origin that came just before this one, or 0 if none is known
	Uptime uint64 // milliseconds since a time early in the incarnation's life, plus 1; 0 if unknown
}

func (r *Run) fields(c *coder) {
	number(c, &r.Origin)
	c.string(&r.ID, MaxID)
	number(c, &r.Lender)
	number(c, &r.After)
	c.bool(&r.Ack)
	records(c, &r.Gap, 1)
	records(c, &r.Messages, MaxRunMessages)
	number(c, &r.Prior)
	number(c, &r.Uptime)
}

// A Message is one broadcast.
type Message struct {
	Same    bool // its topic is that of the message before it, and is left out
	Topic   string
	Age     uint64 // milliseconds that it has spent at nodes so far
	Payload []byte
}

func (m *Message) fields(c *coder) {
	c.bool(&m.Same)
	c.string(&m.Topic, MaxName)
	number(c, &m.Age)
	c.bytes(&m.Payload, MaxPayload)
}

// A Gap stands for an origin's messages up to To, which are no longer retained.
type Gap struct {
	To     uint64
	Age    uint64      // of message To
	Others uint64      // no topic outside Topics has a message after this one
	Topics []TopicMark // by ascending Last
	// Forgot is the age, plus 1, of the latest message whose origin the sender has
	// had no room to remember. It is 0 if there is none.
	Forgot uint64
}

func (g *Gap) fields(c *coder) {
	number(c, &g.To)
	number(c, &g.Age)
	number(c, &g.Others)
	records(c, &g.Topics, MaxGapTopics)
	number(c, &g.Forgot)
}

// A TopicMark names the last message of a gap on one topic.
type TopicMark struct {
	Topic uint64 // a digest of its name
	Last  uint64
}

func (t *TopicMark) fields(c *coder) {
	number(c, &t.Topic)
	number(c, &t.Last)
}

// RetiredBuckets is the number of digests in a Retired frame.
const RetiredBuckets = 32

// Retired sums up the long-gone origins that its sender knows of, so that a new
// link need report only those on which its ends differ. It is sent at most once on
// a link, by a node that knows of any, or in answer.
type Retired struct {
	Digests []uint64 // each of the origins whose keys leave that remainder
}

// Kind implements Frame.
func (*Retired) Kind() Kind { return kindRetired }

func (f *Retired) fields(c *coder) { packed(c, &f.Digests) }

// Stranded comes from a node that is closing. It names nodes that still lack
// broadcasts, for which the receiver may be the last holder.
type Stranded struct {
	IDs []string
}

// Kind implements Frame.
func (*Stranded) Kind() Kind { return kindStranded }

func (f *Stranded) fields(c *coder) {
	each(c, &f.IDs, MaxStranded, func(id *string) { c.string(id, MaxID) })
}
