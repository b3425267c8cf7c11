package faults

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

var topics = [...]string{"news", "weather"}

// overhead is what a message is documented to count beyond its topic and payload.
const overhead = 128

// A message is one broadcast. Its number is its place in life.sent, from 1.
type message struct {
	topic   int
	payload []byte
	at      moment
	when    time.Duration
}

func (m message) cost() int { return len(topics[m.topic]) + len(m.payload) + overhead }

// A receipt is what became of one message at one life of a node.
type receipt struct {
	// arrived says that the payload came over a link, though the node may have
	// thrown it away. Once it is delivered, the node has certainly held it.
	arrived, delivered     bool
	arrivedAt, deliveredAt time.Duration
	from                   int // the node that it last came from
}

// A ledger is what one life knows of the messages of another, or of its own.
type ledger struct {
	receipts []receipt
	idle     time.Duration // how long the next message has been late with no excuse
}

func (l *life) ledger(origin *life) *ledger {
	if short := origin.index + 1 - len(l.ledgers); short > 0 {
		l.ledgers = append(l.ledgers, make([]ledger, short)...)
	}
	return &l.ledgers[origin.index]
}

func (l *life) receipt(origin *life, seq uint64) *receipt {
	book := l.ledger(origin)
	if short := len(origin.sent) - len(book.receipts); short > 0 {
		book.receipts = append(book.receipts, make([]receipt, short)...)
	}
	return &book.receipts[seq-1]
}

// heard reports whether the life's subscribers have had the message or a gap for it.
func (l *life) heard(origin *life, seq uint64) bool {
	return l.witnesses[origin.sent[seq-1].topic].read(origin) >= seq
}

// noteArrival records the payloads in a frame that a node is about to be given.
func (w *world) noteArrival(from int, l *life, f *wire.Rumor) {
	for _, run := range f.Runs {
		origin, seq := w.origins[run.Origin], run.After
		if len(run.Gap) > 0 {
			seq = run.Gap[0].To
		}
		for range run.Messages {
			if seq++; origin == nil || seq > uint64(len(origin.sent)) {
				break
			}
			if got := l.receipt(origin, seq); !got.delivered {
				got.arrived, got.arrivedAt, got.from = true, w.now(), from
			}
		}
	}
}

// retains reports whether a life that had the message must have it still. It
// takes every message that could look younger as younger.
func (w *world) retains(l, origin *life, seq uint64) bool {
	m := origin.sent[seq-1]
	if w.now()-m.when+w.jumpedSince(m.when)+holdSlack >= l.node.retainFor() {
		return false
	}
	bytes, jumped := 0, len(w.jumps) > 0
	for i, book := range l.ledgers {
		for j, got := range book.receipts {
			if got.arrived && (jumped || got.arrivedAt >= m.when-w.grace()) {
				bytes += w.senders[i].sent[j].cost()
			}
		}
	}
	return bytes <= l.node.retainBytes()
}

func (w *world) burst(n *node, rng *rand.Rand) {
	count, size := pick(rng, 1, 1, 3, 10, 40), pick(rng, -1, 0, 0, 0, 300, 300, 3<<10)
	if count <= 3 && chance(rng, 10) {
		size = 70 << 10
	}
	w.sendMany(n, count, size, pick(rng, 0, 0, time.Second), rng)
}

// flood sends the step's bytes, in messages that may each exceed the retention.
func (w *world) flood(s Step, rng *rand.Rand) {
	size := min(s.Bytes, pick(rng, 2<<10, 8<<10, 8<<10, 30<<10, 100<<10))
	w.sendMany(w.nodes[s.Node], s.Bytes/size, size, s.For, rng)
}

func (w *world) sendMany(n *node, count, size int, spread time.Duration, rng *rand.Rand) {
	for i := 0; i < count && n.Up(); i++ {
		l, topic := n.life, pick(rng, 0, 0, 1)
		w.later(l, between(rng, 0, min(spread, w.left())), func() { w.send(l, topic, size) })
	}
}

// send broadcasts a message, after any that wait already.
func (w *world) send(l *life, topic, size int) {
	if l.leaving() {
		return
	}
	m := message{topic: topic}
	if size >= 0 {
		m.payload = fmt.Appendf(make([]byte, 0, size+16), "%v #%d", l, len(l.sent)+len(l.unsent)+1)
		m.payload = append(m.payload, make([]byte, size)...)
	}
	if l.unsent = append(l.unsent, m); len(l.unsent) == 1 {
		w.publish(l)
	}
}

// publish tries the waiting messages. Like a caller, it tries again only when woken.
func (w *world) publish(l *life) {
	l.node.Do(func(now proto.Time, e *engine.Engine) {
		for len(l.unsent) > 0 {
			m := l.unsent[0]
			if w.plant.refuse != nil && w.plant.refuse(l, w.now()) || !e.Broadcast().Publish(now, topics[m.topic], m.payload) {
				w.Waits++
				return
			}
			m.at, m.when = w.stamp(), w.now()
			l.sent, l.unsent, l.wait.idle = append(l.sent, m), l.unsent[1:], 0
			l.lastOn[m.topic] = uint64(len(l.sent))
			w.largest, w.sentBytes, w.undelivered = max(w.largest, len(m.payload)), w.sentBytes+m.cost(), true
			w.logf("%v broadcasts #%d on %s, of %d bytes", l, len(l.sent), topics[m.topic], len(m.payload))
			if len(l.sent) == 1 {
				l.index, w.senders = len(w.senders), append(w.senders, l)
				w.learnIncarnation(l, now, e)
			}
			*l.receipt(l, uint64(len(l.sent))) = receipt{arrived: true, arrivedAt: m.when, from: l.node.Index}
		}
	})
}

// learnIncarnation reads a life's first message back, for the opaque number that
// tells its messages and gaps from those of the node's other lives.
func (w *world) learnIncarnation(l *life, now proto.Time, e *engine.Engine) {
	sub, err := e.Broadcast().Subscribe(now, topics[l.sent[0].topic], false, func() {})
	if err != nil {
		w.fail(Complete, "node %d cannot subscribe: %v", l.node.Index, err)
		return
	}
	defer sub.Close(now)
	for d, ok := sub.Next(now); ok; d, ok = sub.Next(now) {
		if d.Origin == l.node.ID && w.origins[d.Incarnation] == nil {
			w.origins[d.Incarnation] = l
			return
		}
	}
	w.fail(Complete, "node %d does not get its own first message as that of a new incarnation", l.node.Index)
}
