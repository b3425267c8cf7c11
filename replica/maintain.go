package replica

import (
	"cmp"
	"time"
)

const (
	// Damaged rows are tried again ever more rarely, and in the end after lastMend.
	lastMend = 16 * time.Second
	// A replica that has agreed with none for quietWait longer than it should asks one.
	quietWait = 50 * time.Second
	// clockBeacons is how often a replica with a wrong clock shows it to the others.
	clockBeacons = time.Minute
)

// maintain collects tombstones, stores what the header lacks, and keeps in touch.
func (m *Map) maintain() {
	var reported string
	for asked := time.Now(); m.sleep(m.plan.brisk / 2); {
		// The replica with the shortest interval sends every beacon, and hears none.
		if quiet := busyIntervals*m.plan.interval + quietWait; time.Since(asked) >= quiet && time.Since(m.lastAgreed()) >= quiet {
			asked = time.Now()
			for _, id := range m.witnesses() {
				m.plan.suspect(suspect{id: id, attempts: maxAttempts})
			}
		}
		err := m.table.collect(m.life)
		if m.table.unsaved() {
			err = cmp.Or(err, m.table.save(m.life))
		}
		if err == nil {
			reported = ""
		} else if err.Error() != reported && m.life.Err() == nil {
			reported = err.Error()
			m.log.Error("cannot write to the store", "error", err)
		}
	}
}

// sleep reports whether the map is still open after a pause.
func (m *Map) sleep(pause time.Duration) bool {
	select {
	case <-time.After(pause):
		return true
	case <-m.life.Done():
		return false
	}
}

// mend has damaged rows fetched from other replicas, for as long as there are any.
func (m *Map) mend() {
	for {
		if err := m.table.damageError(); err != nil {
			m.log.Error("the store cannot return a value; asking other replicas for it", "error", err)
			for pause := firstPause; m.table.countDamaged() > 0; pause = min(2*pause, lastMend) {
				for _, id := range m.witnesses() {
					m.plan.suspect(suspect{id: id, attempts: maxAttempts})
				}
				before := m.table.countDamaged()
				if !m.sleep(pause) {
					return
				}
				if m.table.reread(m.life); m.table.countDamaged() < before {
					pause = firstPause / 2
				}
			}
			m.log.Info("the store is whole again")
		}
		select {
		case <-m.table.trouble:
		case <-m.life.Done():
			return
		}
	}
}

// watchClocks logs the nodes whose clocks are wrong.
func (m *Map) watchClocks() {
	var shown time.Time
	for m.sleep(briskInterval / 2) {
		for _, b := range m.table.wrongClocks(true) {
			if !b.reported {
				m.log.Warn("a clock is wrong", "clock", cmp.Or(b.id, m.node.ID()), "ahead", b.off.Round(time.Second))
			}
			if b.id == self && (!b.reported || time.Since(shown) >= clockBeacons) {
				shown = time.Now()
				m.plan.owe(shown, beacon{news: true})
			}
		}
	}
}
