package wire

const kindRumor = kindsRumor

func newRumorFrame(k Kind) Frame {
	if k == kindRumor {
		return new(Rumor)
	}
	return nil
}

// Limits on a Rumor frame.
const (
	MaxReports     = 2048 // reports in a frame
	MaxRuns        = 128  // runs in a frame
	MaxRunMessages = 2048 // messages in a run
	MaxGapTopics   = 128  // topics that a gap tells apart
)

// Rumor carries all of Broadcast. Its reports apply before its runs. On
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
	Epoch  uint32 // of the route; only the origin raises it
	Depth  uint16 // 1 at the origin, one more each hop, 0 without a route
	Need   uint32 // the epoch that some node needs to regain a route
	Room   uint32 // with ProgressWant, the bytes that may be sent past Have
	Flags  ProgressFlags
}

// ProgressFlags are the yes-or-no parts of a Progress.
type ProgressFlags uint8

// The flags of a Progress.
const (
	ProgressWant    ProgressFlags = 1 << iota // the receiver is the sender's parent
	ProgressRewind                            // what was sent past Have was discarded
	ProgressAsk                               // the receiver should answer at once
	ProgressAnswer                            // this is such an answer
	ProgressLeaving                           // the sender is shutting down, and counts on the receiver
	ProgressPaced                             // the sender is behind because of a slow link or reader, and is not stuck
)

func (s *Progress) fields(c *coder) {
	number(c, &s.Origin)
	number(c, &s.Have)
	number(c, &s.Floor)
	number(c, &s.Epoch)
	number(c, &s.Depth)
	number(c, &s.Need)
	number(c, &s.Room)
	number(c, &s.Flags)
}

// A Run continues one origin's log from message After: first with a gap, if it
// has one, and then with consecutive messages.
type Run struct {
	Origin   uint64
	ID       string
	Guide    uint64 // with After 0, the origin whose tree to borrow, or 0 for none
	After    uint64
	Ack      bool  // the receiver should send its report at once
	Gap      []Gap // at most one
	Messages []Message
}

func (r *Run) fields(c *coder) {
	number(c, &r.Origin)
	c.string(&r.ID, MaxID)
	number(c, &r.Guide)
	number(c, &r.After)
	c.bool(&r.Ack)
	records(c, &r.Gap, 1)
	records(c, &r.Messages, MaxRunMessages)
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
}

func (g *Gap) fields(c *coder) {
	number(c, &g.To)
	number(c, &g.Age)
	number(c, &g.Others)
	records(c, &g.Topics, MaxGapTopics)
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
