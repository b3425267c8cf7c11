package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/earshot-go/earshot/internal/timers"
)

// CheckAddr checks the syntax of a peer's host:port.
func CheckAddr(addr string) error {
	_, _, err := splitAddr(addr)
	return err
}

func splitAddr(addr string) (string, uint16, error) {
	host, digits, err := net.SplitHostPort(addr)
	if err != nil {
		return "", 0, fmt.Errorf("bad address %q, want host:port: %w", addr, err)
	}
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || port == 0 {
		return "", 0, fmt.Errorf("bad address %q: the port must be a number from 1 to 65535", addr)
	}
	if _, err := netip.ParseAddr(host); err != nil {
		odd := func(r rune) bool {
			return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-._", r)
		}
		if host == "" || len(host) > 254 || strings.ContainsFunc(host, odd) {
			return "", 0, fmt.Errorf("bad address %q: the host must be a name or an IP address", addr)
		}
	}
	return host, uint16(port), nil
}

func (t *Transport) resolve(ctx context.Context, addr string) ([]netip.AddrPort, error) {
	host, port, err := splitAddr(addr)
	if err != nil {
		return nil, err
	}
	ip, err := netip.ParseAddr(host)
	ips := []netip.Addr{ip}
	if err != nil {
		if ips, err = t.lookUp(ctx, host); err != nil {
			return nil, fmt.Errorf("resolve: %w", err)
		}
	}
	var addrs []netip.AddrPort
	for _, ip := range ips {
		if a := netip.AddrPortFrom(ip.Unmap(), port); !slices.Contains(addrs, a) {
			addrs = append(addrs, a)
		}
	}
	return addrs, nil
}

// lookUp returns at least one address of a name. For a name that has been failing it
// repeats the error, until it is time to ask again.
func (t *Transport) lookUp(ctx context.Context, host string) ([]netip.Addr, error) {
	var due bool
	past := t.unresolved.update(host, func(f *failure, now time.Time) {
		if due = now.Sub(f.last) >= timers.LookupPause(now.Sub(f.since)); due {
			f.last = now
		}
	})
	if !due {
		return nil, past.err
	}
	bounded, cancel := context.WithTimeout(ctx, timers.Lookup)
	defer cancel()
	ips, err := callUser(t.callbacks, func() ([]netip.Addr, error) { return t.resolver.LookupNetIP(bounded, "ip", host) })
	ips = slices.DeleteFunc(slices.Clone(ips), func(ip netip.Addr) bool { return !ip.IsValid() })
	switch {
	case err == nil && len(ips) > 0:
		t.unresolved.forget(host)
		return ips, nil
	case err == nil:
		err = fmt.Errorf("%s has no address", host)
	case ctx.Err() != nil:
		return nil, err // the dial was called off, which says nothing of the name
	case serverFault(err) && serverFault(past.err):
		err = past.err // it is one fault, though each error has its own port or server
	}
	t.unresolved.extend(host, past, err)
	return nil, err
}

// serverFault reports whether a lookup failed for want of an answer about the name.
func serverFault(err error) bool {
	dns, ok := errors.AsType[*net.DNSError](err)
	return ok && !dns.IsNotFound
}
