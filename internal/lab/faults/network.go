package faults

import (
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// retireFor is how long the link to a node that was dropped may go on ending the
// requests that were open on it.
const retireFor = 12*time.Second + tick

func (n *node) retires(peer int, now time.Duration) bool {
	return n.retiring[peer] != nil && now <= max(n.retiring[peer].to, n.thawsAt)
}

// endsRequests reports whether a frame only serves to end requests or their link.
func endsRequests(f wire.Frame) bool {
	switch f.(type) {
	case *wire.Response, *wire.Cancel, *wire.Found, *wire.Drain, *wire.Drained, *wire.Heartbeat:
		return true
	}
	return false
}

// watch checks what a node does on the network.
func (w *world) watch(e sim.Event) {
	n, peer := w.nodes[e.Node], w.nodes[e.Peer]
	if w.Log != nil && !isHeartbeat(e.Frame) {
		fmt.Fprintf(w.Log, "%.5f %s\n", w.now().Seconds(), w.describe(e))
	}
	allowed := e.Act == sim.LinkedDown || n.lists(e.Peer) || n.Host && e.Act != sim.Dialled || n.retires(e.Peer, w.now()) && endsRequests(e.Frame)
	if !allowed {
		w.fail(PeersOnly, "node %s, which it does not list", w.describe(e))
	}
	switch e.Act {
	case sim.LinkedUp, sim.LinkedDown:
		w.linkChanged(n, e.Peer, e.Act == sim.LinkedUp, e.Err)
		n.carrying[e.Peer] = 0
		if e.Act == sim.LinkedUp && !n.lists(e.Peer) {
			w.Guests++
		}
		if errors.Is(e.Err, proto.ErrProtocol) {
			w.fail(Exact, "node %s, though both are honest", w.describe(e))
		}
	case sim.Dialled:
		if !w.linkable(n, peer) && !w.visits(n, peer) {
			// A dial that cannot succeed goes on for good, at a bounded rate.
			w.dials[[2]int{e.Node, e.Peer}]++
			return
		}
	case sim.Sent:
		if isHeartbeat(e.Frame) {
			return
		}
		if hasBroadcasts(e.Frame) {
			n.carrying[e.Peer]++
		}
	}
	w.busyAt, w.busyWith = w.now(), e
	clear(w.dials)
}

// tap checks a frame as it is delivered.
func (w *world) tap(from, to int, f wire.Frame, _ int) wire.Frame {
	if !w.nodes[to].lists(from) && !w.nodes[to].Host && !w.nodes[to].retires(from, w.now()) {
		w.fail(PeersOnly, "node %d takes a %T from %d, which it does not list", to, f, from)
	}
	if w.Trace != nil {
		w.buffer = binary.AppendVarint(w.buffer[:0], int64(w.now()))
		w.buffer = wire.Append(append(w.buffer, byte(from), byte(to)), f)
		w.Trace.Write(w.buffer)
	}
	if carrying := &w.nodes[from].carrying[to]; hasBroadcasts(f) {
		*carrying = max(0, *carrying-1)
	}
	if w.plant.frame != nil {
		f = w.plant.frame(from, to, f)
	}
	if r, ok := f.(*wire.Rumor); ok && (w.nodes[to].lists(from) || w.nodes[to].hosts(w.nodes[from])) {
		w.noteArrival(from, w.nodes[to].life, r)
	}
	return f
}

func hasBroadcasts(f wire.Frame) bool {
	r, ok := f.(*wire.Rumor)
	return ok && slices.ContainsFunc(r.Runs, func(run wire.Run) bool { return len(run.Messages) > 0 })
}

func isHeartbeat(f wire.Frame) bool {
	beat, ok := f.(*wire.Heartbeat)
	return ok && !beat.Echo
}

var (
	longNumber = regexp.MustCompile(`\d{15,}`)
	longBytes  = regexp.MustCompile(`Payload:\[[\d ]+\]`)
)

// describe puts an event into words, with nodes in place of their keys.
func (w *world) describe(e sim.Event) string {
	text := fmt.Sprintf("%d %s %d", e.Node, e.Act, e.Peer)
	if e.Err != nil {
		return text + ": " + e.Err.Error()
	}
	if e.Frame == nil {
		return text
	}
	frame := longBytes.ReplaceAllString(fmt.Sprintf(" %T%+v", e.Frame, e.Frame), "Payload")
	return text + longNumber.ReplaceAllStringFunc(frame, func(digits string) string {
		for _, n := range w.nodes {
			if strconv.FormatUint(uint64(n.Key), 10) == digits {
				return "#" + strconv.Itoa(n.Index)
			}
		}
		return digits[:5] + "~"
	})
}
