package rumor_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

const mib = 1 << 20

// A rig feeds one machine frames from the link "bad". Its other link, "deaf",
// never reads.
type rig struct {
	proto.Machine
	t    *testing.T
	now  proto.Time
	heap uint64
}

func liveHeap() uint64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}

func testEnv() proto.Env {
	return proto.Env{ID: "self", Wake: func(string, wire.Lane) {}, Counters: new(proto.Counters)}
}

func newRig(t *testing.T, m proto.Machine) *rig {
	m.LinkUp(0, "bad")
	m.LinkUp(0, "deaf")
	return &rig{Machine: m, t: t, heap: liveHeap()}
}

type noRoutes struct{}

func (noRoutes) Offers(string, wire.Key) bool { return false }
func (noRoutes) Plan() proto.Plan             { return proto.Plan{} }

func broadcastRig(t *testing.T) (*rig, *rumor.Broadcast) {
	b := rumor.NewBroadcast(testEnv(), rumor.Retention{Bytes: mib}, noRoutes{}, func() {})
	return newRig(t, b), b
}

func gatherRig(t *testing.T) (*rig, *rumor.Gather) {
	g := rumor.NewGather(testEnv(), mib, func(string) bool { return false })
	g.SetPeers(0, []proto.Peer{{ID: "bad"}, {ID: "deaf"}})
	return newRig(t, g), g
}

// feed passes a frame through the codec, with an unknown field of padding bytes.
func (r *rig) feed(f wire.Frame, padding int) error {
	r.t.Helper()
	b := wire.Append(nil, f)
	b[0]++
	b = append(binary.BigEndian.AppendUint32(append(b, 0xc6), uint32(padding)), make([]byte, padding)...)
	f, err := wire.Decode(b)
	if err != nil {
		r.t.Fatal(err)
	}
	if r.now += ms; r.Deadline() <= r.now {
		r.Tick(r.now)
	}
	return r.Receive(r.now, "bad", f)
}

func (r *rig) accepts(f wire.Frame, padding int) {
	r.t.Helper()
	if err := r.feed(f, padding); err != nil {
		r.t.Fatal(err)
	}
}

// refuses feeds up to limit frames, and wants one refused for the reason.
func (r *rig) refuses(reason string, limit int, frame func(i int) wire.Frame) {
	r.t.Helper()
	for i := range limit {
		if err := r.feed(frame(i), 0); err != nil {
			if !strings.Contains(err.Error(), reason) {
				r.t.Fatalf("refused with %q, want %q", err, reason)
			}
			return
		}
	}
	r.t.Fatalf("%d frames were accepted, want a refusal with %q", limit, reason)
}

func (r *rig) reconnect() {
	r.LinkDown(r.now, "bad")
	r.LinkUp(r.now, "bad")
}

func (r *rig) holdsAtMost(budget int) {
	r.t.Helper()
	grown := int(liveHeap() - r.heap)
	runtime.KeepAlive(r.Machine)
	if r.t.Logf("the heap grew by %.1f MiB", float64(grown)/mib); grown > budget {
		r.t.Fatalf("want at most %d MiB", budget/mib)
	}
}

func longName(i int) string { return fmt.Sprintf("%0255d", i) }

func run(origin, after uint64, messages ...wire.Message) *wire.Rumor {
	return &wire.Rumor{Runs: []wire.Run{{Origin: origin, ID: "bad", After: after, Messages: messages}}}
}

func (r *rig) fromDeaf(f wire.Frame) {
	r.t.Helper()
	if err := r.Receive(r.now, "deaf", f); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) subscribe(b *rumor.Broadcast) (next func() (rumor.Delivery, bool)) {
	r.t.Helper()
	sub, err := b.Subscribe(r.now, topic, false, func() {})
	if err != nil {
		r.t.Fatal(err)
	}
	return func() (rumor.Delivery, bool) { return sub.Next(r.now) }
}

func TestEndlessTopics(t *testing.T) {
	r, b := broadcastRig(t)
	r.fromDeaf(&wire.Rumor{Reports: []wire.Progress{{Origin: 1, Seqno: 1, Depth: 9}}}) // so it is not waited for
	for i := range 20_000 {
		r.accepts(run(1, uint64(i), wire.Message{Topic: longName(i)}), 0)
	}
	if s := b.Stats(); s.Messages < 2000 {
		t.Fatalf("it holds only %+v", s)
	}
	r.holdsAtMost(2 * mib)
}

func TestASenderThatIgnoresItsWindow(t *testing.T) {
	r, _ := broadcastRig(t)
	payload := make([]byte, mib)
	for i := range uint64(400) { // all within the time for which the deaf link is waited for
		r.accepts(run(1, i, wire.Message{Payload: payload}), 0)
	}
	r.holdsAtMost(262 * mib)
	for range 4000 {
		r.accepts(new(wire.Rumor), 0)
	}
	r.holdsAtMost(3 * mib)
}

func TestEndlessOrigins(t *testing.T) {
	r, b := broadcastRig(t)
	var topics []wire.TopicMark
	for i := range uint64(wire.MaxGapTopics) {
		topics = append(topics, wire.TopicMark{Topic: i, Last: 1})
	}
	origin := uint64(0)
	flood := func(int) wire.Frame {
		f := new(wire.Rumor)
		for range wire.MaxRuns {
			origin++
			f.Reports = append(f.Reports, wire.Progress{Origin: origin, Have: 1, Floor: 1, Seqno: 1, Depth: 1})
			f.Runs = append(f.Runs, wire.Run{Origin: origin, ID: longName(0), Gap: []wire.Gap{{To: 1, Topics: topics}}})
		}
		return f
	}
	for range 2 {
		r.refuses("16384 origins", 200, flood)
		r.holdsAtMost(56 * mib)
		r.reconnect()
		r.now += 10 * time.Second
	}
	if err := r.Receive(r.now, "deaf", run(math.MaxUint64, 0, wire.Message{})); err != nil || b.Stats().Origins != 1 {
		t.Fatalf("after the flood a new origin got %v, with %d tracked", err, b.Stats().Origins)
	}
	r.holdsAtMost(4 * mib)
}

// Gone origins are remembered up to a bound. Beyond it, an old message may
// be taken for a gap, but not for a new message.
func TestAForgottenOriginIsNotDeliveredAgain(t *testing.T) {
	r, b := broadcastRig(t)
	next := r.subscribe(b)
	r.accepts(run(1, 0, wire.Message{Topic: topic}), 0)
	for origin := range uint64(9000) {
		r.accepts(run(2+origin, 0, wire.Message{}), 0)
	}
	r.reconnect()
	for ; r.now < time.Hour; r.now += time.Second {
		r.Tick(r.now)
	}
	r.accepts(run(1, 0, wire.Message{Topic: topic, Age: uint64(r.now / ms)}, wire.Message{Same: true}), 0)
	got := spans(next)
	if want := "[[0 1] [1 1] [0 2]]"; fmt.Sprint(got) != want {
		t.Fatalf("got the gaps and messages %v, want %v", got, want)
	}
}

func TestFarSequenceNumbers(t *testing.T) {
	r, b := broadcastRig(t)
	next := r.subscribe(b)
	const far = 1 << 62
	r.accepts(&wire.Rumor{Reports: []wire.Progress{{
		Origin: 1, Have: far, Seqno: math.MaxUint32, Depth: math.MaxUint16, Need: math.MaxUint32, Room: math.MaxUint32, Flags: math.MaxUint8,
	}}}, 0)
	r.accepts(run(1, far, wire.Message{Topic: topic}), 0)
	if d, ok := next(); ok {
		t.Fatalf("a message out of order was delivered: %+v", d)
	}
	r.accepts(&wire.Rumor{Runs: []wire.Run{{Origin: 1, ID: "bad", Gap: []wire.Gap{{To: far, Others: far, Age: math.MaxUint64}}}}}, 0)
	if d, _ := next(); d.GapFrom != 1 || d.Seq != far {
		t.Fatalf("got %+v, want one gap", d)
	}
	r.holdsAtMost(mib)
}

func TestNonsenseIsRefused(t *testing.T) {
	share := func(s wire.Share, lists ...[]byte) wire.Frame {
		return &wire.Gather{Lists: lists, Parts: []wire.Part{{Step: wire.PartOpen, Shares: []wire.Share{s}}}}
	}
	for reason, f := range map[string]wire.Frame{
		"starts at message":     run(1, math.MaxUint64, wire.Message{}),
		"cannot have broadcast": run(0, 0, wire.Message{}),
		"has no ID":             &wire.Rumor{Runs: []wire.Run{{Origin: 1}}},
		"inconsistent gap":      &wire.Rumor{Runs: []wire.Run{{Origin: 1, ID: "bad", Gap: []wire.Gap{{To: 5}}}}},
		"a report retains":      &wire.Rumor{Reports: []wire.Progress{{Origin: 1, Have: math.MaxUint64}}},
		"too deep":              &wire.Gather{Depth: math.MaxUint32},
		"no list":               share(wire.Share{ID: "a", List: math.MaxUint32}),
		"malformed":             share(wire.Share{ID: "a"}, []byte{255, 'a'}),
		"more than 65536 peers": &wire.Gather{Lists: [][]byte{idList(0, wire.MaxKeys+2)}},
	} {
		t.Run(reason, func(t *testing.T) {
			r, _ := broadcastRig(t)
			if _, ok := f.(*wire.Gather); ok {
				r, _ = gatherRig(t)
			}
			r.refuses(reason, 1, func(int) wire.Frame { return f })
		})
	}
}

// idList returns count IDs of four bytes, in the form of a list.
func idList(from, count int) (list []byte) {
	for i := range count {
		list = binary.BigEndian.AppendUint32(append(list, 4), uint32(from+i))
	}
	return list
}

func openRound(name string, round uint64, list []byte, shares ...wire.Share) *wire.Gather {
	return &wire.Gather{
		Child: true, Reset: true, Lists: [][]byte{list},
		Parts: []wire.Part{{Name: name, Round: round, Step: wire.PartOpen, Shares: shares}},
	}
}

func TestAKeptPayloadDoesNotKeepItsFrame(t *testing.T) {
	payload := make([]byte, 4<<10)
	r, _ := broadcastRig(t)
	for i := range uint64(20) {
		r.accepts(run(1, i, wire.Message{Payload: payload}), mib)
	}
	r.holdsAtMost(mib)
	r, _ = gatherRig(t)
	for i := range uint64(20) {
		r.accepts(openRound("", i, nil, wire.Share{ID: "bad", Payload: payload}), mib)
	}
	r.holdsAtMost(mib)
}

func TestEndlessGatherNamesAndRounds(t *testing.T) {
	r, g := gatherRig(t)
	mine, err := g.Start(0, proto.Request{Name: "mine", From: map[string]bool{"bad": true}})
	if err != nil {
		t.Fatal(err)
	}
	payload := make([]byte, 16<<10)
	for i := range 15_000 {
		r.accepts(openRound(longName(i), math.MaxUint64-uint64(i), nil, wire.Share{ID: "bad", Payload: payload}), 0)
	}
	r.holdsAtMost(129 * mib)

	// Neither the flood nor a round far ahead has harmed the node's own.
	r.accepts(openRound("mine", math.MaxUint64, nil, wire.Share{ID: "bad"}), 0)
	r.accepts(openRound("mine", 0, []byte("\x03bad\x04self"), wire.Share{ID: "bad", Payload: []byte("x")}), 0)
	if done, out := mine.Done(), mine.End(); !done || string(out.Payloads["bad"]) != "x" {
		t.Fatalf("the node's own call is done: %t, with %+v", done, out)
	}
	r.reconnect()
	r.Tick(r.now + 2*time.Minute)
	r.holdsAtMost(2 * mib)
}

func TestOpeningRoundsWithoutReading(t *testing.T) {
	r, _ := gatherRig(t)
	r.refuses("does not read", 2000, func(i int) wire.Frame {
		f := new(wire.Gather)
		for j := range uint64(wire.MaxParts) {
			f.Parts = append(f.Parts, wire.Part{Name: longName(i), Round: j, Step: wire.PartOpen})
		}
		return f
	})
	r.holdsAtMost(48 * mib)
}

func TestEndlessGatherNodes(t *testing.T) {
	r, g := gatherRig(t)
	if _, err := g.Start(0, proto.Request{}); err != nil {
		t.Fatal(err)
	}
	r.refuses("65535 nodes", 40, func(i int) wire.Frame {
		shares := make([]wire.Share, wire.MaxShares)
		for j := range shares {
			shares[j].ID = fmt.Sprint(i, j)
		}
		return openRound("", 0, nil, shares...)
	})
	r.holdsAtMost(16 * mib)
}

func TestEndlessGatherLists(t *testing.T) {
	r, g := gatherRig(t)
	call, err := g.Start(0, proto.Request{})
	if err != nil {
		t.Fatal(err)
	}
	// A chain of invented members, each of which lists 60,000 more.
	for i, prev, id := 0, "self", "bad"; i < 20; i, prev, id = i+1, id, fmt.Sprintf("%04d", i) {
		list := fmt.Appendf(idList(i<<16, 60_000), "%c%s\x04%04d", len(prev), prev, i)
		r.accepts(openRound("", 0, list, wire.Share{ID: id}), 0)
	}
	if call.Done() {
		t.Fatal("the call ended, with nodes missing")
	}
	r.holdsAtMost(16 * mib)

	// The table of a link goes with it, though a share from it is kept.
	for i := range uint64(5) {
		r.accepts(openRound("", 1+i, nil, wire.Share{ID: "bad"}), 0)
		r.refuses("without a reset", 20, func(int) wire.Frame { return &wire.Gather{Lists: [][]byte{idList(0, 60_000)}} })
		r.reconnect()
	}
	r.holdsAtMost(16 * mib)
}
