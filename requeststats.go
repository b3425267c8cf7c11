package earshot

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/wire"
)

// RequestStats describes the requests that a node made and those that were made of it,
// but not those that it relayed. Each list is sorted by service. It has the first 64
// services that were used, and all others under the empty name.
type RequestStats struct {
	Sent []ServiceStats `json:"sent"`
	// Served has requests for a service with no handler under the empty name too, so a
	// peer cannot add to the list.
	Served []ServiceStats `json:"served"`
}

// ServiceStats counts the requests for one service. Each is in flight, or has one outcome.
type ServiceStats struct {
	Service  string `json:"service"`
	InFlight int    `json:"in_flight"`

	OK     uint64 `json:"ok"`
	Failed uint64 `json:"failed"` // with a [*HandlerError]
	// Unreachable counts [ErrUnreachable]. A node serves requests with it while it shuts down.
	Unreachable uint64 `json:"unreachable"`
	NoHandler   uint64 `json:"no_handler"`
	Busy        uint64 `json:"busy"`
	// TimedOut counts those whose context reached its deadline. The node that serves one
	// cannot tell, and counts it as Canceled.
	TimedOut uint64 `json:"timed_out"`
	// Canceled counts those that ended because the caller gave up or this node closed.
	Canceled uint64 `json:"canceled"`

	// Time is what those that have ended took in all, any wait for a handler included.
	Time time.Duration `json:"time_ns"`
	// Within says how many of them took no longer than each of its keys.
	Within map[time.Duration]uint64 `json:"within_ns"`
}

const maxCountedServices = 64

// requestTimes are the keys of ServiceStats.Within: from a LAN's round trip to the
// longest wait for a route.
var requestTimes = [...]time.Duration{
	250 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 10 * time.Millisecond, 25 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, time.Second, 2500 * time.Millisecond, 10 * time.Second, 30 * time.Second,
}

// requestCounts counts the requests in one direction. It may be called with the node locked.
type requestCounts struct {
	mu       sync.Mutex
	services map[string]*serviceCounts
}

type serviceCounts struct {
	stats  ServiceStats
	within [len(requestTimes)]uint64
}

// A countedRequest is in flight until end is called.
type countedRequest struct {
	mu     *sync.Mutex
	counts *serviceCounts
	began  time.Time
}

func (c *requestCounts) begin(service string) countedRequest {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.services == nil {
		c.services = map[string]*serviceCounts{}
	}
	if c.services[service] == nil && len(c.services) >= maxCountedServices {
		service = ""
	}
	s := c.services[service]
	if s == nil {
		s = &serviceCounts{stats: ServiceStats{Service: service}}
		c.services[service] = s
	}
	s.stats.InFlight++
	return countedRequest{&c.mu, s, time.Now()}
}

// end counts a request's outcome. For one that was canceled, cause may say why.
func (r countedRequest) end(status wire.ReplyStatus, cause error) {
	took := time.Since(r.began)
	r.mu.Lock()
	defer r.mu.Unlock()
	s := &r.counts.stats
	s.InFlight--
	s.Time += took
	for i, limit := range requestTimes {
		if took <= limit {
			r.counts.within[i]++
		}
	}
	switch {
	case errors.Is(cause, context.DeadlineExceeded):
		s.TimedOut++
	case status == wire.ReplyOK:
		s.OK++
	case status == wire.ReplyUnreachable:
		s.Unreachable++
	case status == wire.ReplyNoHandler:
		s.NoHandler++
	case status == wire.ReplyBusy:
		s.Busy++
	case status == wire.ReplyCanceled:
		s.Canceled++
	default:
		s.Failed++
	}
}

func (c *requestCounts) snapshot() []ServiceStats {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make([]ServiceStats, 0, len(c.services))
	for _, name := range slices.Sorted(maps.Keys(c.services)) {
		s := c.services[name].stats
		s.Within = make(map[time.Duration]uint64, len(requestTimes))
		for i, limit := range requestTimes {
			s.Within[limit] = c.services[name].within[i]
		}
		all = append(all, s)
	}
	return all
}

// countServed is the request machine's Observer.
func (n *Node) countServed(service string, offered bool) (ended func(wire.ReplyStatus)) {
	if !offered {
		if service == engine.ProbeService {
			return nil
		}
		service = ""
	}
	r := n.served.begin(service)
	return func(status wire.ReplyStatus) { r.end(status, nil) }
}

// requestStats is called with the node locked.
func (n *Node) requestStats() RequestStats {
	stats := RequestStats{Sent: n.sent.snapshot(), Served: n.served.snapshot()}
	if n.closed { // the engine has stopped, and will end none of these
		for i := range stats.Served {
			s := &stats.Served[i]
			s.Canceled, s.InFlight = s.Canceled+uint64(s.InFlight), 0
		}
	}
	return stats
}
