package rumor

import (
	"container/heap"
	"math"

	"github.com/earshot-go/earshot/internal/proto"
)

// Any room admits one message, so with enough senders the windows alone bound
// nothing. A store or a subscription that is crowdedAt bytes beyond twice the
// retention therefore refuses messages. At maxExcess it drops them after all,
// which takes a peer that breaks the rules, or payloads of tens of MiB.
const (
	crowdedAt = 128 << 20
	maxExcess = 256 << 20
)

// A store accounts for the logs of all origins, and finds the oldest message.
type store struct {
	// oldest orders the origins by their first retained message. One whose
	// first message a link still waits for is parked outside it.
	oldest          originHeap
	bytes, messages int
	// A crowded store still takes an origin whose key is less than that of every
	// origin that it holds. So the least key in the cluster always moves, and
	// nodes that are crowded with each other's messages do not wait for ever.
	crowded  bool
	firstKey uint64
}

func (s *store) add(o *origin, m *message) {
	o.log.push(m)
	s.bytes += m.cost()
	s.messages++
	s.unpark(o)
}

// unpark puts the origin up for eviction, and reports whether it was parked.
func (s *store) unpark(o *origin) bool {
	parked := o.parked()
	if parked {
		heap.Push(&s.oldest, o)
	}
	return parked
}

// drop evicts the origin's first message.
func (s *store) drop(o *origin) {
	m := o.log.pop()
	o.floor, o.start = m.seq, m.end
	o.dropped.add(m)
	if !proto.Expendable(m.topic, m.payload) {
		o.droppedVital = m.seq
	}
	s.bytes -= m.cost()
	s.messages--
	switch {
	case o.heapIndex < 0:
	case o.log.len() == 0:
		heap.Remove(&s.oldest, o.heapIndex)
	default:
		heap.Fix(&s.oldest, o.heapIndex)
	}
}

func (s *store) empty(o *origin) {
	for o.log.len() > 0 {
		s.drop(o)
	}
}

// trim evicts what is over the retention, oldest first. The last one left may
// stay whatever its size, or one larger than the retention could never wait for
// a link.
func (b *Broadcast) trim(now proto.Time) {
	s := &b.store
	for len(s.oldest) > 0 {
		o := s.oldest[0]
		m := o.log.at(0)
		if now-m.born < b.keep.Age && (s.bytes <= b.keep.Bytes || len(s.oldest) == 1 && o.log.len() == 1) {
			break
		}
		if m.seq > b.released(o) && s.bytes-b.keep.Bytes <= b.keep.Bytes+maxExcess {
			heap.Pop(&s.oldest)
			b.activate(now, o)
			b.prompt(o)
			continue
		}
		s.drop(o)
	}
	if s.crowded = s.bytes-b.keep.Bytes > b.keep.Bytes+crowdedAt; s.crowded {
		s.firstKey = math.MaxUint64
		for _, o := range b.active {
			if o.parked() {
				s.firstKey = min(s.firstKey, o.key)
			}
		}
	}
}

// An originHeap implements heap.Interface.
type originHeap []*origin

func (h *originHeap) Len() int { return len(*h) }

func (h *originHeap) Less(i, j int) bool { return (*h)[i].log.at(0).born < (*h)[j].log.at(0).born }

func (h *originHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].heapIndex, s[j].heapIndex = i, j
}

func (h *originHeap) Push(x any) {
	if o, ok := x.(*origin); ok {
		o.heapIndex = len(*h)
		*h = append(*h, o)
	}
}

func (h *originHeap) Pop() any {
	last := len(*h) - 1
	o := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	o.heapIndex = -1
	return o
}
