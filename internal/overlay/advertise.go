package overlay

import (
	"slices"

	"github.com/earshot-go/earshot/internal/wire"
)

// withdrawn is the hop count of no route, on the wire.
const withdrawn = 255

// record logs a change that the links are to be told of.
func (t *Routes) record(r *Route) {
	if len(t.log) >= 2*len(t.byKey)+64 {
		t.compact()
	}
	r.place = t.base + len(t.log)
	t.log = append(t.log, r)
}

// compact drops the older half of the log. A link that has not read that far gets the
// whole table again, which is no longer than what it missed.
func (t *Routes) compact() {
	half := len(t.log) / 2
	t.base += half
	t.log = slices.Delete(t.log, 0, half)
	for c := range t.links.All() {
		c.synced = c.synced && c.read >= t.base
	}
}

// Pending reports whether a link has yet to be told something.
func (t *Routes) Pending(l *Link) bool {
	c := t.links.Of(l)
	return !t.Quiet && !l.Guest && (!c.synced || c.read < t.base+len(t.log))
}

// Next returns what a link has not yet been told, or nil.
func (t *Routes) Next(l *Link) *wire.Routes {
	if !t.Pending(l) {
		return nil
	}
	// The whole table fits a frame, and changes need not.
	c := t.links.Of(l)
	c.synced = c.synced && t.base+len(t.log)-c.read <= wire.MaxKeys
	f := &wire.Routes{Reset: !c.synced && c.read > 0, Priced: true}
	most := t.reachable + 1
	if c.synced {
		most = t.base + len(t.log) - c.read
	}
	f.Nodes, f.Hops = make([]wire.Key, 0, most), make([]byte, 0, most)
	add := func(r *Route) {
		m, length := r.metric, byte(withdrawn)
		if r.via != l && m.within(horizon-1) {
			length = advertised(l, r, r == t.self)
		}
		if r.key == l.Key || !c.synced && length == withdrawn || len(f.Nodes) == wire.MaxKeys {
			return
		}
		if plain := Metric(0).Price(); f.Prices != nil || length != withdrawn && m.Price() != plain {
			f.Prices = append(append(f.Prices, slices.Repeat([]uint64{plain}, len(f.Nodes)-len(f.Prices))...), m.Price())
		}
		f.Nodes, f.Hops = append(f.Nodes, r.key), append(f.Hops, length)
	}
	if c.synced {
		for i, r := range t.log[c.read-t.base:] {
			if r.place == c.read+i {
				add(r)
			}
		}
	} else {
		add(t.self)
		for _, key := range t.within(horizon - 1) {
			add(t.byKey[key])
		}
	}
	c.synced, c.read = true, t.base+len(t.log)
	if len(f.Nodes) == 0 && !f.Reset {
		return nil
	}
	f.Moving = t.moving.among(f.Nodes)
	return f
}
