package transport

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// maxStreams bounds the peer's open streams, with room for later lanes.
	maxStreams = 16
	// firstChunk is the most that a length alone can make us allocate.
	firstChunk = 32 << 10
)

// readBuffers are held only for reads that cannot block.
var readBuffers = sync.Pool{New: func() any { return new([batchSize]byte) }}

// chunks hold small frames whose end has yet to come.
var chunks = sync.Pool{New: func() any { return new([firstChunk]byte) }}

// A receiveStream is the receiving half of a QUIC stream of either kind.
type receiveStream interface {
	io.Reader
	Peek(b []byte) (int, error)
}

// readLane reads a stream that the peer opened.
func (l *Link) readLane(stream receiveStream) {
	var first [1]byte
	if _, err := io.ReadFull(stream, first[:]); err != nil {
		l.Close(explain(err))
		return
	}
	switch lane := wire.Lane(first[0]); {
	case lane >= wire.Lanes:
		// A later release's lane. Unread, it would fill the connection's window.
		l.pace(lane, discardCost, 0)
		if _, err := io.Copy(discard{l}, stream); err == nil {
			l.acknowledgeGoodbye(1)
		}
	case !l.beginReading(lane):
		l.Close(violation(fmt.Errorf("lane %d was opened twice", lane)))
	case l.read(stream, lane):
		l.acknowledgeGoodbye(1)
	}
}

func (l *Link) beginReading(lane wire.Lane) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	fresh := !l.lanes[lane].reading
	l.lanes[lane].reading = true
	return fresh
}

// read hands on a lane's frames. It reports whether the stream came to a clean
// end, and otherwise closes the link.
func (l *Link) read(stream receiveStream, lane wire.Lane) bool {
	d := &deframer{lane: lane}
	for l.ctx.Err() == nil {
		n, err := d.readFrom(stream)
		l.t.received.Add(uint64(n))
		if err := l.deliver(d.frames); err != nil {
			l.Close(violation(err))
			return false
		}
		d.forget()
		d.paced = l.pace(lane, d.least, d.took)
		d.least, d.took = 0, 0
		switch {
		case err == nil:
			if lane == wire.LaneControl {
				l.acknowledgeGoodbye(0)
			}
		case !errors.Is(err, io.EOF):
			l.Close(explain(err))
		case d.got > 0:
			l.Close(violation(fmt.Errorf("lane %d ended inside a frame", lane)))
		default:
			return true
		}
	}
	return false
}

func (l *Link) deliver(frames []wire.Frame) error {
	theirs := frames[:0]
	for _, f := range frames {
		if !l.intercept(f) {
			theirs = append(theirs, f)
		}
	}
	if len(theirs) == 0 || l.ctx.Err() != nil {
		return nil
	}
	return l.t.handler.Receive(l, theirs)
}

// A deframer cuts a lane's bytes into frames. A large frame gets an allocation of
// its own, which its payload then keeps. A small one has its fields copied out.
type deframer struct {
	lane   wire.Lane
	header [headerSize]byte
	got    int               // bytes of the header at hand
	size   int               // of the current frame, once the header is whole
	body   []byte            // what has come of it
	chunk  *[firstChunk]byte // behind body, if the frame is small
	proven int               // size of the largest whole frame so far
	peek   [1]byte
	frames []wire.Frame

	least, took time.Duration // what those count for, and the time spent on them
	paced       bool          // the last read was followed by a pause
}

// readFrom waits for bytes, and adds the frames that they complete to d.frames.
func (d *deframer) readFrom(stream receiveStream) (int, error) {
	if d.got == headerSize && d.size-len(d.body) >= firstChunk/4 {
		// Much is still to come, so spare it the copy.
		n, err := stream.Read(d.room())
		defer d.timeSince(time.Now())
		return n, cmp.Or(d.advance(n), err)
	}
	// Waiting in Peek means that an idle lane holds no buffer.
	if n, err := stream.Peek(d.peek[:]); n == 0 {
		return 0, err
	}
	buf, _ := readBuffers.Get().(*[batchSize]byte)
	defer readBuffers.Put(buf)
	size := batchSize
	if d.paced {
		size = pacedRead
	}
	n, err := stream.Read(buf[:size])
	defer d.timeSince(time.Now())
	return n, cmp.Or(d.feed(buf[:n]), err)
}

func (d *deframer) timeSince(start time.Time) { d.took += time.Since(start) }

func (d *deframer) feed(b []byte) error {
	for len(b) > 0 {
		if d.got < headerSize {
			n := copy(d.header[d.got:], b)
			b = b[n:]
			if d.got += n; d.got < headerSize {
				return nil
			}
			size := uint64(binary.BigEndian.Uint32(d.header[:]))
			if size > uint64(d.lane.MaxFrame()) {
				return errTooLarge(d.lane, size)
			}
			if d.size = int(size); d.size <= len(b) {
				if err := d.finish(wire.DecodeCopy(b[:d.size])); err != nil {
					return err
				}
				b = b[d.size:]
				continue
			}
		}
		n := copy(d.room(), b)
		b = b[n:]
		if err := d.advance(n); err != nil {
			return err
		}
	}
	return nil
}

// room returns where the frame's next bytes go. Memory is given in proportion
// to what has really arrived: in this frame, or in an earlier one, so that a
// run of large frames is not copied as it grows.
func (d *deframer) room() []byte {
	switch {
	case d.body == nil && d.size <= firstChunk:
		d.chunk, _ = chunks.Get().(*[firstChunk]byte)
		d.body = d.chunk[:0:d.size]
	case len(d.body) == cap(d.body):
		grown := make([]byte, len(d.body), min(d.size, max(firstChunk, 4*len(d.body), 2*d.proven)))
		copy(grown, d.body)
		d.body = grown
	}
	return d.body[len(d.body):cap(d.body)]
}

// advance counts n bytes put into room, and decodes the frame if it is whole.
func (d *deframer) advance(n int) error {
	if d.body = d.body[:len(d.body)+n]; len(d.body) < d.size {
		return nil
	}
	if d.chunk == nil {
		return d.finish(wire.Decode(d.body))
	}
	defer chunks.Put(d.chunk)
	d.chunk = nil
	return d.finish(wire.DecodeCopy(d.body))
}

// finish takes the outcome of decoding the current frame.
func (d *deframer) finish(f wire.Frame, err error) error {
	d.got, d.body, d.proven = 0, nil, max(d.proven, d.size)
	if err != nil || d.lane == wire.LaneControl || isOwn(f) {
		d.least += rareFrameCost
	} else {
		d.least += frameCost
	}
	switch {
	case err == nil:
		d.frames = append(d.frames, f)
	case !errors.Is(err, wire.ErrUnknownKind):
		// Not wrapped: an io.EOF from the decoder is not the end of the stream.
		return violation(errors.New(err.Error()))
	}
	return nil
}

// forget drops the frames that were delivered, and the room that a burst took.
func (d *deframer) forget() {
	clear(d.frames)
	if d.frames = d.frames[:0]; cap(d.frames) > 16 {
		d.frames = nil
	}
}
