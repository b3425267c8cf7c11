// Package grace bounds the waits of a node that is closing.
package grace

import (
	"context"
	"time"
)

// The last part of every wait is counted in ticks. In a process that is short of
// CPU the ticks come late, as the awaited goroutines do.
const (
	tick  = 5 * time.Millisecond
	ticks = 4
)

// Wait reports whether done is closed within the limit. Once ctx has ended, it
// waits for only 20 ms more.
func Wait(ctx context.Context, done <-chan struct{}, limit time.Duration) bool {
	timer := time.NewTimer(limit - ticks*tick)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-ctx.Done():
	case <-timer.C:
	}
	for range ticks {
		timer.Reset(tick)
		select {
		case <-done:
			return true
		case <-timer.C:
		}
	}
	return false
}
