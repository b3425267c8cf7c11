package earshotstatus

import (
	"slices"
	"time"

	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

// A condition is something that is true of a map or a table. The gravest is the state in its
// row, and each that has a notice is in the headline, so the two cannot disagree.
type condition struct {
	holds               bool
	State, Tone, Notice string
}

// mapConditions returns at least one, with the gravest first.
func mapConditions(m replica.Stats) []condition {
	clocks := m.WrongClockID
	if m.WrongClocks > 1 {
		clocks += " and " + count(m.WrongClocks-1, "other node")
	}
	return holding(
		condition{m.Damaged > 0, "damaged", "bad", "has " + count(m.Damaged, "damaged key")},
		condition{!m.Ready, "catching up", "mixed", "has not caught up"},
		condition{stale(m.LastAgreed), "stale", "mixed", "last agreed with another replica " + ago(m.LastAgreed)},
		condition{m.WrongClocks > 0, "wrong clock", "mixed", "has found a wrong clock on " + clocks},
		condition{true, "ready", "good", ""},
	)
}

// tableConditions returns at least one, with the gravest first.
func tableConditions(t reconcile.Stats) []condition {
	scanned, agreed := !t.LastScan.IsZero(), !t.LastAgreed.IsZero()
	return holding(
		condition{t.Unsettled > 0, "unsettled", "bad", "has " + count(t.Unsettled, "row") + " that could not be reconciled"},
		condition{!scanned, "scanning", "mixed", "has not finished its first scan"},
		condition{scanned && !agreed && t.Copies > 0, "catching up", "mixed", "has not agreed with another copy yet"},
		condition{stale(t.LastAgreed), "stale", "mixed", "last agreed with another copy " + ago(t.LastAgreed)},
		condition{t.Copies == 0, "alone", "quiet", ""},
		condition{true, "ready", "good", ""},
	)
}

func holding(all ...condition) []condition {
	return slices.DeleteFunc(all, func(c condition) bool { return !c.holds })
}

func stale(agreed time.Time) bool { return !agreed.IsZero() && time.Since(agreed) > recently }

// failures adds up a table's failures of every kind.
func failures(f reconcile.Failures) uint64 {
	return f.Errors + f.Timeouts + f.Panics + f.TooLarge + f.Unsettled + f.Schema + f.Remote
}
