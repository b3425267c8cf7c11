package overlay

// Balance moves routes from the links that have many to those that have few, where the
// metric is the same. Left alone, a route stays with the first link that offered it.
func (t *Routes) Balance() {
	slots := t.links.Slots()
	load := make([]int, len(slots))
	var relayed []*Route
	for _, key := range t.within(shortRoute) {
		if r := t.byKey[key]; r.direct == nil && r.heldUntil == 0 {
			relayed = append(relayed, r)
			load[r.via.Slot]++
		}
	}
	for moved := true; moved; {
		moved = false
		for _, r := range relayed {
			for slot, l := range slots {
				if l != nil && load[slot]+1 < load[r.via.Slot] && r.price(l) == r.metric {
					load[r.via.Slot]--
					load[slot]++
					t.choose(r, l, r.metric)
					moved = true
				}
			}
		}
	}
}
