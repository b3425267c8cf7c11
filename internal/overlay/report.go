package overlay

import "github.com/earshot-go/earshot/internal/wire"

// What is here is for operators to read. No route depends on it.

// Sent is the bytes of packets that have left by near and by far links.
type Sent struct{ Near, Far uint64 }

// CountSent adds what a link has sent since it was last counted. It is called at every
// Check, so bytes go down as what the link was at the time, and before the link closes.
func (o *Overlay) CountSent(l *Link) {
	sent, _ := o.meters.Traffic(l.ID)
	total := &o.sent.Near
	if l.Far() {
		total = &o.sent.Far
	}
	*total, l.counted = *total+sent-l.counted, sent
}

// Sent returns the totals of all links, open or closed.
func (o *Overlay) Sent() Sent {
	for l := range o.links {
		o.CountSent(l)
	}
	return o.sent
}

// A Region is equal for nodes that seem to be in one place. This node's own is the zero value.
type Region struct {
	link *Link  // a far link that ends there
	rank Metric // or else the delay and the gateways, which all routes to one region share
	far  bool
}

// RegionOf returns where a node that is within reach seems to be.
func (o *Overlay) RegionOf(node wire.Key) Region {
	if !o.Reach(node).Far {
		return Region{}
	}
	r := o.Routes.byKey[node]
	for l := range o.links {
		if _, there := o.Routes.Direct(l, r); there && l.Far() {
			return Region{link: l, far: true}
		}
	}
	_, metric := o.Routes.nextHop(r)
	return Region{rank: (metric &^ troubled).rank(), far: true}
}
