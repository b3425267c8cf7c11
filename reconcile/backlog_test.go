package reconcile

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestHowLongABacklogHolds(t *testing.T) {
	for name, c := range map[string]struct {
		sent, arrived time.Duration // between two broadcasts
		bytes         int
		least, most   time.Duration
	}{
		"rows on time":           {time.Second, time.Second, noteSize, 0, 0},
		"a clock that drifts":    {time.Hour, time.Hour + time.Second, noteSize, 0, 0},
		"a trickle of late ones": {0, time.Second, 100, 0, 0},
		"a flood with no end":    {0, time.Second, noteSize, backlogWait - time.Second, backlogWait},
	} {
		synctest.Test(t, func(t *testing.T) {
			var (
				l    lag
				b    backlog
				held time.Duration
			)
			for i := range 600 {
				if gap, late := l.add(time.Duration(i)*c.sent, time.Now()); late {
					b.extend(c.bytes, gap)
				}
				if b.holds() {
					held += c.arrived
				}
				time.Sleep(c.arrived)
			}
			if held < c.least || held > c.most {
				t.Errorf("%s: held for %v, want %v to %v", name, held, c.least, c.most)
			}
		})
	}
}
