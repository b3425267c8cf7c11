package dnspeers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	"golang.org/x/sync/errgroup"
)

const (
	// maxRecords is more than a DNS message holds of one type.
	maxRecords = 8192
	// A new SRV target is looked up at once, and of the others so many each time. All of them
	// would make the queries of a cluster grow with the square of its size.
	refreshed = 8
	// maxLookups bounds the targets that are looked up at once.
	maxLookups = 16
	// lookupTimeout lets the system's resolver try three servers.
	lookupTimeout = 15 * time.Second
)

var errEmpty = errors.New("the name has no records")

// A record is one address of one host.
type record struct {
	host   string
	target bool           // the host is the target of an SRV record, and not an IP address
	addr   netip.AddrPort // invalid for a target that has no address
}

// An answer has the name's records, or none if they are unknown. Some come with an error if
// only a part of the lookup has failed.
type answer struct {
	records []record
	err     error
}

// A source looks up one name.
type source struct {
	resolver Resolver
	name     string
	port     uint16 // 0 for SRV records
	hosts    map[string]*host
	turn     uint64 // counts the lookups
}

// A host is what is known of the addresses of a name.
type host struct {
	families [2][]netip.Addr
	turn     uint64 // in which it was last looked up
}

func newSource(name string, r Resolver) (*source, error) {
	s := &source{resolver: r, name: name}
	if bare, digits, err := net.SplitHostPort(name); err == nil {
		port, err := strconv.ParseUint(digits, 10, 16)
		if err != nil || port == 0 {
			return nil, fmt.Errorf("bad name %q: the port must be a number from 1 to 65535", name)
		}
		s.name, s.port = bare, uint16(port)
		s.hosts = map[string]*host{bare: {}}
	}
	labels := strings.SplitN(s.name, ".", 3)
	service := len(labels) == 3 && strings.HasPrefix(labels[0], "_") && strings.HasPrefix(labels[1], "_") && labels[2] != ""
	odd := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-._", r)
	}
	_, notIP := netip.ParseAddr(s.name)
	if service != (s.port == 0) || notIP != nil && (s.name == "" || len(s.name) > 254 || strings.ContainsFunc(s.name, odd)) {
		return nil, fmt.Errorf("bad name %q, want host:port or _service._udp.host", name)
	}
	return s, nil
}

// lookUp asks for the records. SRV targets that are not settled are the first to be refreshed.
func (s *source) lookUp(ctx context.Context, settled map[string]bool) answer {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	var a answer
	if s.turn++; s.port == 0 {
		a = s.lookUpService(ctx, settled)
	} else {
		a = s.lookUpAddresses(ctx)
	}
	switch {
	case len(a.records) > maxRecords:
		return answer{err: fmt.Errorf("%d records are over the limit of %d", len(a.records), maxRecords)}
	case len(a.records) == 0:
		a.err = cmp.Or(a.err, errEmpty)
	}
	return a
}

func (s *source) lookUpAddresses(ctx context.Context) (a answer) {
	h := s.hosts[s.name]
	var found bool
	if found, a.err = h.lookUp(ctx, s.resolver, s.name); found {
		for _, ip := range h.ips() {
			a.records = append(a.records, record{host: ip.String(), addr: netip.AddrPortFrom(ip, s.port)})
		}
	}
	return a
}

func (s *source) lookUpService(ctx context.Context, settled map[string]bool) (a answer) {
	// Go gives an error beside the good records if some are malformed.
	var services []*net.SRV
	_, services, a.err = s.resolver.LookupSRV(ctx, "", "", s.name)
	services = slices.DeleteFunc(slices.Clone(services), func(r *net.SRV) bool {
		return r == nil || r.Port == 0 || hostName(r.Target) == "" // a target of "." says that there is no service
	})
	if len(services) == 0 {
		return a
	} else if len(services) > maxRecords {
		return answer{err: fmt.Errorf("%d records are over the limit of %d", len(services), maxRecords)}
	}
	hosts := map[string]*host{}
	for _, r := range services {
		hosts[r.Target] = cmp.Or(s.hosts[r.Target], new(host))
	}
	s.hosts = hosts
	a.err = cmp.Or(a.err, s.refresh(ctx, settled))
	for _, r := range services {
		ips := hosts[r.Target].ips()
		if len(ips) == 0 {
			a.records = append(a.records, record{host: hostName(r.Target), target: true})
		}
		for _, ip := range ips {
			a.records = append(a.records, record{hostName(r.Target), true, netip.AddrPortFrom(ip, r.Port)})
		}
	}
	return a
}

func hostName(target string) string { return strings.TrimSuffix(target, ".") }

// refresh looks up the new targets, and the longest unasked of the settled and of the rest.
func (s *source) refresh(ctx context.Context, settled map[string]bool) error {
	targets := slices.SortedFunc(maps.Keys(s.hosts), func(a, b string) int {
		return cmp.Or(cmp.Compare(s.hosts[a].turn, s.hosts[b].turn), cmp.Compare(a, b))
	})
	var lookups errgroup.Group
	lookups.SetLimit(maxLookups)
	asked := map[bool]int{}
	for _, target := range targets {
		h, kind := s.hosts[target], settled[hostName(target)]
		if h.turn != 0 {
			if asked[kind]++; asked[kind] > refreshed {
				continue
			}
		}
		lookups.Go(func() error {
			if ctx.Err() != nil {
				return ctx.Err() // it keeps its place for the next time
			}
			h.turn = s.turn
			_, err := h.lookUp(ctx, s.resolver, target)
			return err
		})
	}
	return lookups.Wait()
}

// lookUp asks for the A and the AAAA records apart: asked together, Go hides a failure of one.
// A family whose lookup fails keeps its addresses, and so do both if neither has any.
func (h *host) lookUp(ctx context.Context, r Resolver, name string) (found bool, err error) {
	var ips [2][]netip.Addr
	var errs [2]error
	var lookups sync.WaitGroup
	for i, network := range [...]string{"ip4", "ip6"} {
		lookups.Go(func() {
			got, err := r.LookupNetIP(ctx, network, name)
			if err != nil && !noSuchAddress(err) {
				errs[i] = err
			}
			for _, ip := range got {
				// A filtering resolver answers 0.0.0.0 or :: for a name that it blocks.
				if ip = ip.Unmap(); ip.IsValid() && !ip.IsUnspecified() && !ip.IsMulticast() {
					ips[i] = append(ips[i], ip)
				}
			}
		})
	}
	lookups.Wait()
	found = len(ips[0])+len(ips[1]) > 0
	for i := range ips {
		if found && errs[i] == nil {
			h.families[i] = ips[i]
		}
	}
	return found, cmp.Or(errs[:]...)
}

func (h *host) ips() []netip.Addr { return slices.Concat(h.families[:]...) }

// noSuchAddress reports whether an error is an answer. The second kind is for a name that is
// in the hosts file, or is an address, of the other family.
func noSuchAddress(err error) bool {
	dns, ok := errors.AsType[*net.DNSError](err)
	return ok && dns.IsNotFound || errors.As(err, new(*net.AddrError))
}
