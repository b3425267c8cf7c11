package earshot

import (
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
)

// A PeerState is how a peer stands with this node.
type PeerState string

// The states of a peer.
const (
	// PeerConnecting has no link or route yet, and nothing has failed.
	PeerConnecting = PeerState(engine.Connecting)
	// PeerLinked has a QUIC connection to this node.
	PeerLinked = PeerState(engine.Linked)
	// PeerRelayed is reached through other nodes.
	PeerRelayed = PeerState(engine.Relayed)
	// PeerDown has lost its link, or does not answer, and there is no route to it.
	PeerDown = PeerState(engine.Down)
	// PeerRefused answers, but one end does not accept the other.
	PeerRefused = PeerState(engine.Refused)
	// PeerOneSided belongs to the cluster, but does not list this node.
	PeerOneSided = PeerState(engine.OneSided)
	// PeerRemoved is no longer listed. Only [Node.PeerEvents] reports it.
	PeerRemoved PeerState = "removed"
)

// Stats is a snapshot of a node. Its counts are totals since [New].
type Stats struct {
	ID    string      `json:"id"`
	Zone  string      `json:"zone,omitempty"` // from [WithZone]
	Peers []PeerStats `json:"peers"`          // sorted by ID
	// Guests are the nodes that are linked and not listed, sorted by ID. See [WithGuests].
	Guests []PeerStats `json:"guests"`
	// Refusals are the latest 32 kinds of connection that this node turned away.
	Refusals  []Refusal      `json:"refusals"`
	Schedule  ScheduleStats  `json:"schedule"`
	Exchange  ExchangeStats  `json:"exchange"`
	Broadcast BroadcastStats `json:"broadcast"`
	Gather    GatherStats    `json:"gather"`
	Requests  RequestStats   `json:"requests"`
	// RefusalTotals counts every connection that was turned away, where Refusals has the latest.
	RefusalTotals RefusalTotals `json:"refusal_totals"`

	Calls          uint64 `json:"calls"`        // made to find or repair the schedule
	Dials          uint64 `json:"dials"`        // connection attempts
	LinksOpened    uint64 `json:"links_opened"` // by either end
	FramesSent     uint64 `json:"frames_sent"`
	FramesReceived uint64 `json:"frames_received"`
	BytesSent      uint64 `json:"bytes_sent"` // of frames, without QUIC's overhead
	BytesReceived  uint64 `json:"bytes_received"`
	// NearBytesSent and FarBytesSent are the bytes of QUIC packets sent by links within this
	// node's region and zone, and by links that leave either. They include QUIC's overhead, as
	// a bill does, so their sum is over BytesSent. A link is near until it is found to be far.
	NearBytesSent uint64 `json:"near_bytes_sent"`
	FarBytesSent  uint64 `json:"far_bytes_sent"`
}

// PeerStats describes one peer, or a guest.
type PeerStats struct {
	ID    string    `json:"id"`
	Addr  string    `json:"addr"` // as listed, or where a guest's packets come from
	State PeerState `json:"state"`
	// Guest says that this node does not list it.
	Guest bool `json:"guest,omitempty"`
	// Reason says why the peer is down, refused or one-sided. For a relayed one
	// it says why a direct link failed, if one was tried. A linked one has a reason
	// only if it has this node as a guest, so that Exchange and Gather lack it.
	Reason string `json:"reason,omitempty"`
	// Via is the linked peer through which a relayed one is reached.
	Via  string `json:"via,omitempty"`
	Hops int    `json:"hops"` // 1 if linked, 0 if unreachable
	// RTT is the round-trip time of the link, and 0 if there is none.
	RTT time.Duration `json:"rtt_ns"`
	// Cost is what a round trip to the peer is expected to take, by its link or its route,
	// with no queues on the way. It is 0 if there is neither.
	Cost time.Duration `json:"cost_ns"`
	// Far says that the peer is in another region or zone.
	Far bool `json:"far"`
	// Region is the same for peers that seem to be in one region and zone: the least ID there,
	// among this node and its peers. It is empty for a peer with no link or route, and in
	// [Node.PeerEvents].
	Region string `json:"region,omitempty"`
	// QueuedBytes of Exchange traffic wait for the link.
	QueuedBytes int `json:"queued_bytes"`
}

// ScheduleStats describes the cached schedule.
type ScheduleStats struct {
	Strategy string `json:"strategy"`
	// Ready says that discovery has ended, and every peer is linked or relayed. With
	// no peers, it says that the node is alone: see [Node.ExpectPeers].
	Ready bool `json:"ready"`
	// Direct says that the node wants a link to every peer. Otherwise it is in the
	// dense core, and uses relays.
	Direct bool `json:"direct"`
	Links  int  `json:"links"`  // with those of guests
	Routes int  `json:"routes"` // to nodes nearby, peers or not
	// CacheHits counts Exchange calls that found the schedule ready, and
	// CacheMisses the others.
	CacheHits   uint64 `json:"cache_hits"`
	CacheMisses uint64 `json:"cache_misses"`
}

// ExchangeStats describes Exchange traffic.
type ExchangeStats struct {
	Received      uint64 `json:"received"`   // payloads, for this node or to relay
	Duplicates    uint64 `json:"duplicates"` // of those, the ones already held
	Rounds        int    `json:"rounds"`     // kept now
	RetainedBytes int    `json:"retained_bytes"`
}

// Stats returns a snapshot of the node. It works after Close too.
func (n *Node) Stats() Stats {
	n.mu.Lock()
	defer n.mu.Unlock()
	c, plan := n.eng.Counters(), n.eng.Plan()
	s := Stats{
		ID: n.id, Zone: n.eng.Zone(), Peers: make([]PeerStats, len(n.eng.Peers())), Refusals: append([]Refusal{}, n.refusals.latest...),
		Schedule: ScheduleStats{
			Strategy: n.eng.Strategy().String(), Ready: n.eng.Ready(), Direct: plan.Peeled,
			Links: n.eng.Links(), Routes: plan.Routes, CacheHits: c.CacheHits, CacheMisses: c.CacheMisses,
		},
		Exchange: ExchangeStats{Received: c.ExchangeCopies, Duplicates: c.ExchangeDuplicates},
		Calls:    c.Calls, Dials: c.Dials, LinksOpened: c.LinksOpened,
		FramesSent: c.FramesSent, FramesReceived: c.FramesReceived,
	}
	s.Exchange.Rounds, s.Exchange.RetainedBytes = n.eng.Rounds()
	s.Broadcast, s.Gather = n.broadcastStats(), n.gatherStats()
	s.Requests, s.RefusalTotals = n.requestStats(), n.refusals.totals
	s.BytesSent, s.BytesReceived = n.transport.Traffic()
	sent, regions := n.eng.Sent(), n.eng.Regions()
	s.NearBytesSent, s.FarBytesSent = sent.Near, sent.Far
	for i, p := range n.eng.Peers() {
		s.Peers[i] = n.peerStats(p)
		s.Peers[i].Region = regions[i]
	}
	s.Guests = []PeerStats{}
	for _, p := range n.eng.Guests() {
		s.Guests = append(s.Guests, n.guestStats(p))
	}
	return s
}

func (n *Node) peerStats(p proto.Peer) PeerStats {
	status := n.eng.Status(p.Key)
	s := PeerStats{ID: p.ID, Addr: p.Addr, State: PeerState(status.State)}
	if status.Err != nil {
		s.Reason = status.Err.Error()
	}
	switch s.State {
	case PeerLinked:
		s.Hops, s.RTT, s.QueuedBytes = 1, n.links[p.ID].RTT(), n.eng.Queued(p.ID)
	case PeerRelayed:
		s.Via, s.Hops = status.Via, status.Hops
	default:
		return s
	}
	s.Cost, s.Far = status.Cost, status.Far
	return s
}
