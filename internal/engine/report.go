package engine

import "github.com/earshot-go/earshot/internal/overlay"

// Zone returns the node's zone.
func (e *Engine) Zone() string { return e.cfg.Zone }

// Sent returns the bytes that have left by near and by far links.
func (e *Engine) Sent() overlay.Sent { return e.overlay.Sent() }

// CountSent reads a link's meter for the last time. The host calls it before LinkDown.
func (e *Engine) CountSent(id string) { e.overlay.CountSent(e.links.Get(id).Link) }

// Regions returns the name of each peer's region, in the order of Peers, and "" for a peer
// that is out of reach. A region is named after the least ID in it, which outlasts changes
// of route, and is the same on all the nodes of a mesh.
func (e *Engine) Regions() []string {
	regions := make([]string, len(e.peers))
	names := map[overlay.Region]string{}
	for i, p := range e.peers {
		if !e.Status(p.Key).Usable() {
			continue
		}
		region := e.overlay.RegionOf(p.Key)
		if names[region] == "" {
			if names[region] = p.ID; region == (overlay.Region{}) {
				names[region] = min(p.ID, e.cfg.ID)
			}
		}
		regions[i] = names[region]
	}
	return regions
}
