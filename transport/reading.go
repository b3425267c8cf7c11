package transport

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/earshot-go/earshot/internal/timers"
)

// deadAfter is the least number of failed reads, with no packet between, that ends a socket.
const deadAfter = 16

// A readGuard decides what a failed read means. Left to itself, quic-go stops for good at
// most errors, and spins on a deadline that has passed. Only its one reader uses it.
type readGuard struct {
	failures int
	since    time.Time
}

// judge returns what quic-go is to be told of a read of conn that began at the given time.
func (g *readGuard) judge(conn net.PacketConn, began time.Time, err error) error {
	if err == nil || errors.Is(err, net.ErrClosed) {
		g.failures = 0
		return err
	}
	// This cannot undo a Close: quic-go looks whether it is closing before it reads again.
	_ = conn.SetReadDeadline(time.Time{})
	if g.failures == 0 || harmless(err) && time.Since(began) > timers.ReadPause {
		g.failures, g.since = 1, time.Now()
		return passingError{err}
	}
	if g.failures++; g.failures >= deadAfter && time.Since(g.since) >= timers.SocketDead {
		return fmt.Errorf("every read has failed for %v: %w", timers.SocketDead, err)
	}
	time.Sleep(timers.ReadPause >> max(0, deadAfter/2-g.failures))
	return passingError{err}
}

// harmless reports whether a socket that works may return the error again and again: it
// had nothing to read, or passes on ICMP's word of a packet that was sent earlier.
func harmless(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) ||
		errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ECONNRESET) ||
		errors.Is(err, syscall.EHOSTUNREACH) || errors.Is(err, syscall.ENETUNREACH)
}

// A passingError makes quic-go read again.
type passingError struct{ error }

func (passingError) Temporary() bool { return true }
func (passingError) Timeout() bool   { return false }
