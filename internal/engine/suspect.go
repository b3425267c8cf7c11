package engine

import (
	"slices"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// The nodes that send to a frozen one find out first, but it is those that wait for it
// that have to find another way. So a node that suspects a link warns the nodes around,
// and each that has a link to the same peer tries its own.

// maxWarnings is how many nodes are warned about at a time. An overloaded cluster
// suspects many, and more frames would not help it.
const maxWarnings = 3

type warning struct {
	node wire.Key
	at   proto.Time
}

func (e *Engine) checkAnswers(now proto.Time) {
	e.overlay.CheckAnswers(now,
		func(l *overlay.Link) { e.send(e.links.Of(l), &wire.Heartbeat{Echo: true}) },
		func(l *overlay.Link) { e.onSuspect(now, e.links.Of(l), &wire.Suspect{Node: l.Key, Hops: newsHops}) })
}

// doubt asks the link's peer for a heartbeat, unless that has been done.
func (e *Engine) doubt(now proto.Time, l *link) {
	if e.overlay.Doubt(now, l.Link) {
		e.send(l, &wire.Heartbeat{Echo: true})
	}
}

func (e *Engine) onSuspect(now proto.Time, from *link, f *wire.Suspect) {
	e.warnings = slices.DeleteFunc(e.warnings, func(w warning) bool { return now-w.at >= timers.Warning })
	if len(e.warnings) == maxWarnings || slices.ContainsFunc(e.warnings, func(w warning) bool { return w.node == f.Node }) {
		return
	}
	e.warnings = append(e.warnings, warning{f.Node, now})
	news := &wire.Suspect{Node: f.Node, Hops: min(f.Hops, newsHops) - 1}
	if l := e.passOn(from, f.Node, f.Hops, news); l != nil {
		e.doubt(now, l)
	}
}

// repriced tells the schedule and the machines that a link's cost or health has changed.
func (e *Engine) repriced(now proto.Time, l *overlay.Link) {
	if l := e.links.Of(l); l != nil && l.attached {
		e.linkChanged(now, l)
	}
}
