package sim

import "github.com/earshot-go/earshot/internal/proto"

// A phase orders the events of one instant. A node takes in all that arrives
// before it ticks and sends, as a busy process does.
type phase uint64

const (
	arrival phase = iota << 62
	departure
)

type event struct {
	at    proto.Time
	order uint64
	do    func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

func (s *Sim) at(at proto.Time, p phase, do func()) {
	s.order++
	s.events.push(event{at, uint64(p) | s.order, do})
}

// An agenda is a binary heap of events. Every frame passes through it three
// times, which makes the indirect calls of container/heap a tenth of a run.
type agenda []event

func (a *agenda) push(e event) {
	*a = append(*a, e)
	q, i := *a, len(*a)-1
	for ; i > 0 && e.before(&q[(i-1)/2]); i = (i - 1) / 2 {
		q[i] = q[(i-1)/2]
	}
	q[i] = e
}

func (a *agenda) pop() event {
	q, n := *a, len(*a)-1
	first, last, i := q[0], q[n], 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && q[child+1].before(&q[child]) {
			child++
		}
		if last.before(&q[child]) {
			break
		}
		q[i] = q[child]
	}
	q[i], q[n] = last, event{}
	*a = q[:n]
	return first
}
