package overlay

import (
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// No route leads over the link to a guest, in either direction, so Exchange never depends
// on one. A guest is told no routes. It cannot know that before it has sent its own, so
// those are put aside in case it becomes a peer.

// putAside keeps a guest's routes.
func (c *cursor) putAside(f *wire.Routes) {
	if f.Reset || c.aside == nil {
		c.aside = map[wire.Key]Metric{}
	}
	for i, key := range f.Nodes {
		delete(c.aside, key)
		if offer := offerIn(f, i); offer != none && len(c.aside) < wire.MaxKeys {
			c.aside[key] = offer
		}
	}
}

// Promote takes up the routes of a guest that has become a peer.
func (t *Routes) Promote(now proto.Time, l *Link) {
	t.now = now
	c := t.links.Of(l)
	for _, key := range slices.Sorted(maps.Keys(c.aside)) {
		t.take(l, key, c.aside[key])
	}
	c.aside = nil
}
