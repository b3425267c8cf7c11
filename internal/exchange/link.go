package exchange

import (
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// frameBytes is where a batch of payloads is cut.
	frameBytes = 256 << 10
	// queueOverhead is charged for each thing queued, beside its bytes.
	queueOverhead = 128
	// openFrames is how many of a queue's last frames can still be added to.
	openFrames = 4
	// A queue of more than longQueue frames is searched only once in [timers.QueueSearch].
	longQueue = 1024
)

// A link is what this node owes one linked peer.
type link struct {
	*overlay.Link
	closed bool
	// listing is whether the peer lists this node, by its latest NodeInfos.
	listing Listing
	// follows has the nodes whose payloads the peer wants, and since when.
	follows map[wire.Key]uint64

	// followDirty has the nodes whose flow from the peer is to change, and
	// whether the peer was last told to start it.
	followDirty    map[wire.Key]bool
	infoDirty      map[wire.Key]struct{}
	queue          []queued
	queuedBytes    int
	searchAt       proto.Time // when a long queue may next be searched
	awake, delayed bool
	carried        bool // it has been sent a payload
}

type queued struct {
	frame wire.Frame
	bytes int
}

// Next implements [proto.Machine]. NodeInfos go before the queue, so that no payload
// overtakes the news that its origin has dropped a peer.
func (m *Machine) Next(_ proto.Time, peer string, _ wire.Lane) wire.Frame {
	l := m.links.Get(peer)
	switch {
	case len(l.followDirty) > 0:
		frame := new(wire.Follow)
		for _, key := range takeKeys(&l.followDirty, wire.MaxKeys) {
			if o := m.origins[key]; o != nil && o.parent == l {
				frame.Start = append(frame.Start, key)
			} else {
				frame.Stop = append(frame.Stop, key)
			}
		}
		return frame
	case len(l.infoDirty) > 0:
		keys := takeKeys(&l.infoDirty, wire.MaxItems)
		frame := &wire.NodeInfos{Infos: make([]wire.NodeInfo, len(keys)), Guest: l.Guest}
		for i, key := range keys {
			frame.Infos[i] = m.origins[key].info
		}
		return frame
	case len(l.queue) > 0:
		head := l.queue[0]
		if l.queue[0], l.queuedBytes = (queued{}), l.queuedBytes-head.bytes; len(l.queue) == 1 && cap(l.queue) <= openFrames {
			l.queue = l.queue[:0] // the next round needs as much
		} else {
			l.queue = l.queue[1:]
		}
		return head.frame
	}
	l.awake = false
	return nil
}

// Queued returns the bytes waiting for a link.
func (m *Machine) Queued(peer string) int {
	if l := m.links.Get(peer); l != nil {
		return l.queuedBytes
	}
	return 0
}

func (m *Machine) wake(l *link) {
	if !l.awake {
		l.awake = true
		m.env.Wake(l.ID, wire.LaneExchange)
	}
}

// wakeSoon wakes the link at the next paced Tick, so that what is queued until then leaves
// in one batch. Only a payload that nobody has fetched is sent at once.
func (m *Machine) wakeSoon(l *link) {
	if !l.delayed {
		l.delayed = true
		m.delayed = append(m.delayed, l)
	}
}

func (m *Machine) wakeDelayed() {
	for _, l := range m.delayed {
		if l.delayed = false; !l.closed {
			m.wake(l)
		}
	}
	m.delayed = m.delayed[:0]
}

// takes reports whether a link has room. What it has no room for is dropped,
// and whoever waits for that asks again.
func (m *Machine) takes(l *link) bool {
	return l != nil && !l.closed && int64(l.queuedBytes) < m.store.cache.Limit
}

func (m *Machine) enqueue(l *link, f wire.Frame, bytes int) {
	if m.takes(l) {
		l.queue = append(l.queue, queued{frame: f})
		l.charge(len(l.queue)-1, bytes)
		m.wakeSoon(l)
	}
}

func (l *link) charge(i, bytes int) {
	l.queue[i].bytes += bytes + queueOverhead
	l.queuedBytes += bytes + queueOverhead
}

// batchFor returns a frame near the end of the queue that matches and has room
// for that many more bytes, or else a new one, and charges for them.
func batchFor[F wire.Frame](l *link, id rounds.ID, bytes int, matches func(F) bool, create func() F) F {
	for i := len(l.queue) - 1; i >= max(0, len(l.queue)-openFrames); i-- {
		if f, ok := l.queue[i].frame.(F); ok && matches(f) && l.queue[i].bytes+bytes < frameBytes {
			l.charge(i, bytes)
			return f
		}
	}
	f := create()
	l.queue = append(l.queue, queued{frame: f})
	l.charge(len(l.queue)-1, len(id.Name)+bytes)
	return f
}

func (m *Machine) sendItem(l *link, id rounds.ID, item wire.Item) {
	if !m.takes(l) {
		return
	}
	f := batchFor(l, id, len(item.Payload),
		func(f *wire.Payloads) bool { return id == rounds.At(f.Name, f.Round) },
		func() *wire.Payloads { return &wire.Payloads{Name: id.Name, Round: id.Number} })
	l.carried = true
	if f.Items = append(f.Items, item); item.Fetched {
		m.wakeSoon(l)
	} else {
		m.wake(l)
	}
}

func (m *Machine) sendFetch(l *link, id rounds.ID, node wire.Key, again bool) {
	if !m.takes(l) {
		return
	}
	f := batchFor(l, id, 0,
		func(f *wire.Fetch) bool { return id == rounds.At(f.Name, f.Round) && f.Again == again },
		func() *wire.Fetch { return &wire.Fetch{Name: id.Name, Round: id.Number, Again: again} })
	f.Nodes = append(f.Nodes, node)
	m.wakeSoon(l)
}

// maySearch reports whether a repeated fetch may search the queue now. If not, nothing
// is sent a second time: the link is far behind, and its peer will ask again.
func (l *link) maySearch(now proto.Time) bool {
	if len(l.queue) > longQueue {
		if now < l.searchAt {
			return false
		}
		l.searchAt = now + timers.QueueSearch
	}
	return true
}

// waiting returns the nodes whose payloads for a round are in the queue.
func (l *link) waiting(id rounds.ID) map[wire.Key]struct{} {
	var nodes map[wire.Key]struct{}
	for _, q := range l.queue {
		if f, ok := q.frame.(*wire.Payloads); ok && id == rounds.At(f.Name, f.Round) {
			for _, item := range f.Items {
				nodes = mark(nodes, item.Node)
			}
		}
	}
	return nodes
}

// recall takes some nodes' payloads out of the queue, because the NodeInfo that had to go
// before them will not be sent.
func (l *link) recall(nodes map[wire.Key]struct{}) {
	for i := 0; len(nodes) > 0 && i < len(l.queue); i++ {
		if f, ok := l.queue[i].frame.(*wire.Payloads); ok {
			f.Items = slices.DeleteFunc(f.Items, func(item wire.Item) bool {
				_, recalled := nodes[item.Node]
				return recalled
			})
		}
	}
}

func mark(set map[wire.Key]struct{}, key wire.Key) map[wire.Key]struct{} {
	if set == nil {
		set = map[wire.Key]struct{}{}
	}
	set[key] = struct{}{}
	return set
}

// takeKeys takes up to limit keys out of a set, in order.
func takeKeys[V any](set *map[wire.Key]V, limit int) []wire.Key {
	keys := sortedKeys(*set)
	if len(keys) <= limit {
		*set = nil
		return keys
	}
	for _, key := range keys[:limit] {
		delete(*set, key)
	}
	return keys[:limit]
}

func sortedKeys[V any](set map[wire.Key]V) []wire.Key {
	keys := slices.AppendSeq(make([]wire.Key, 0, len(set)), maps.Keys(set))
	slices.Sort(keys)
	return keys
}
