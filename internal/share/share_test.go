package share

import (
	"testing"
	"time"
)

const longest = 250 * time.Millisecond

func TestBusyLinkGetsItsShare(t *testing.T) {
	for _, parts := range []int{1, 2, 4} {
		for _, took := range []time.Duration{20 * time.Microsecond, time.Millisecond, 20 * time.Millisecond, 80 * time.Millisecond} {
			var a Account
			var worked time.Duration
			start := time.Unix(0, 0)
			now := start
			for worked < 20*time.Second {
				now, worked = now.Add(took), worked+took
				now = now.Add(a.Charge(now, 0, took, parts, longest))
			}
			if got := float64(now.Sub(start)) / float64(worked); got < 0.99*float64(parts) || got > float64(parts) {
				t.Errorf("with work of %v it got one part in %.2f, want %d", took, got, parts)
			}
		}
	}
}

func TestStallOfTheProcessIsNotHeldAgainstALink(t *testing.T) {
	var a Account
	now := time.Unix(0, 0)
	if pause := a.Charge(now, 0, time.Minute, 4, longest); pause != 0 {
		t.Errorf("one stall cost a pause of %v", pause)
	}
	if pause := a.Charge(now.Add(time.Minute), 0, time.Minute, 4, longest); pause != longest {
		t.Errorf("another cost %v, want %v", pause, longest)
	}
}

func TestCountedWorkIsNeverForgiven(t *testing.T) {
	var a Account
	if pause, want := a.Charge(time.Unix(0, 0), time.Second, 0, 2, longest), 2*time.Second-burst; pause != want {
		t.Errorf("the pause is %v, want %v", pause, want)
	}
}
