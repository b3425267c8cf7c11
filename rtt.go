package earshot

import "time"

func (e effects) RTT(id string) time.Duration { return e.n.links[id].RTT() }
