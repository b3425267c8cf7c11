package sim

import (
	"math"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
)

const (
	// packet is the most bytes of frames in one packet.
	packet = 1200
	// ackDelay is how long a receiver may sit on an acknowledgement.
	ackDelay = 25 * time.Millisecond
	// maxLosses is how many times in a row a packet can be lost. To lose all is a cut.
	maxLosses = 8
)

// A Path is the way from one node to another. The way back is a path of its own.
type Path struct {
	// Delay is the least one-way delay. Each transmission takes up to Jitter more.
	Delay, Jitter time.Duration
	// Loss is the share of packets that are lost and have to be sent again.
	Loss float64
	// Bandwidth and Queue are those of a [Bottleneck] that the path has to itself.
	Bandwidth int
	Queue     time.Duration
	// Via has the bottlenecks that the path shares with others.
	Via []*Bottleneck
}

// A Bottleneck is a line that sends one packet at a time, such as a node's uplink
// or the line between two regions. Its fields may change during a run.
type Bottleneck struct {
	// Bandwidth is in bytes a second, or 0 for no limit.
	Bandwidth int
	// Queue is the size of its queue, as the time that it takes to empty.
	Queue time.Duration

	freeAt  proto.Time
	senders int // the links that have more to send through it
}

// Path returns the path from one node to another, as it is at present.
func (s *Sim) Path(from, to int) Path {
	if len(s.paths) > 0 {
		if p, ok := s.paths[[2]int{from, to}]; ok {
			return p
		}
	}
	if s.Paths != nil {
		return s.Paths(from, to)
	}
	return Path{Delay: s.Delay, Jitter: s.Jitter, Bandwidth: s.Bandwidth}
}

// SetPath changes the path from one node to another. What is already on its way
// arrives as it would have.
func (s *Sim) SetPath(from, to int, p Path) { s.paths[[2]int{from, to}] = p }

// Rate returns the most bytes a second that a link gets from one node to another
// when it has the path to itself, or 0 if only the window limits it.
func (s *Sim) Rate(from, to int) int {
	p := s.Path(from, to)
	rate := p.ownRate(s.Path(to, from))
	for _, b := range p.Via {
		rate = narrower(rate, b.Bandwidth)
	}
	return rate
}

// ownRate is the path's bandwidth, or less if loss holds the sender back. The
// formula is from Mathis, Semke, Mahdavi and Ott, "The Macroscopic Behavior of the
// TCP Congestion Avoidance Algorithm".
func (p Path) ownRate(back Path) int {
	if p.Loss <= 0 {
		return p.Bandwidth
	}
	trip := max(p.Delay+back.Delay, time.Millisecond)
	return narrower(p.Bandwidth, max(1, int(packet*math.Sqrt(1.5/p.Loss)/trip.Seconds())))
}

func narrower(a, b int) int {
	if a <= 0 || b <= 0 {
		return max(a, b, 0)
	}
	return min(a, b)
}

// plain reports whether the path carries any amount at once.
func (p Path) plain() bool {
	for _, b := range p.Via {
		if b.Bandwidth > 0 {
			return false
		}
	}
	return p.Bandwidth <= 0 && p.Loss <= 0
}

// queued returns how long a packet would wait in the path's shared queues.
func (p Path) queued(now proto.Time) (wait time.Duration) {
	for _, b := range p.Via {
		wait = max(wait, b.freeAt-now)
	}
	return wait
}

// carry queues bytes, and returns when they have left and whether they found the
// queue full.
func (b *Bottleneck) carry(now proto.Time, bytes int) (left proto.Time, full bool) {
	if b.Bandwidth <= 0 {
		return now, false
	}
	full = b.freeAt-now > max(b.Queue, b.takes(packet))
	b.freeAt = max(b.freeAt, now) + b.takes(bytes)
	return b.freeAt, full
}

func (b *Bottleneck) takes(bytes int) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(b.Bandwidth)
}

func (b *Bottleneck) carries(d time.Duration) int { return int(float64(b.Bandwidth) * d.Seconds()) }

// travel draws the time that bytes take on a path, once they have left its queues.
func (s *Sim) travel(p, back Path, bytes int) time.Duration {
	d := p.Delay
	if p.Jitter > 0 {
		d += time.Duration(s.rand.Int64N(int64(p.Jitter) + 1))
	}
	if p.Loss > 0 {
		chance := 1 - math.Pow(1-min(p.Loss, 1), float64(packets(bytes)))
		for n := 0; n < maxLosses && s.rand.Float64() < chance; n, chance = n+1, p.Loss {
			d += p.resend(back)
		}
	}
	return d
}

// resend is how long it takes to notice that a packet is lost.
func (p Path) resend(back Path) time.Duration { return p.Delay + back.Delay + ackDelay }

func packets(bytes int) int { return (bytes + packet - 1) / packet }

// delay draws the time that a packet of a handshake or a reset takes.
func (s *Sim) delay(from, to *Node) time.Duration {
	p := s.Path(from.Index, to.Index)
	return p.queued(s.now) + s.travel(p, s.Path(to.Index, from.Index), 1)
}
