package memnet

import "time"

// maxBacklog is how long a packet may wait for a pipe. A longer queue drops it.
const maxBacklog = 100 * time.Millisecond

// A Pipe is a bottleneck with a drop-tail queue. Several paths of one network
// may share it.
type Pipe struct {
	bitsPerSecond int64
	free          time.Time // when the queue is empty; guarded by Network.mu
}

// NewPipe returns an empty pipe. The rate must be positive.
func NewPipe(bitsPerSecond int64) *Pipe { return &Pipe{bitsPerSecond: bitsPerSecond} }

// pass queues a packet and returns how long it takes to get through, or false
// if the queue is full.
func (p *Pipe) pass(now time.Time, size int) (time.Duration, bool) {
	wait := max(p.free.Sub(now), 0)
	if wait > maxBacklog {
		return 0, false
	}
	wait += time.Duration(int64(size) * 8 * int64(time.Second) / p.bitsPerSecond)
	p.free = now.Add(wait)
	return wait, true
}
