package replica

import (
	"cmp"
	"time"
)

// Stats is a snapshot of a replica. Its counts are totals since [Open].
type Stats struct {
	Ready      bool `json:"ready"`
	Keys       int  `json:"keys"` // that have a value
	Tombstones int  `json:"tombstones"`
	// Damaged counts the keys that the store could not return as they were written,
	// and that have not been mended yet.
	Damaged int `json:"damaged"`
	// WrongClocks counts the nodes whose clocks have stepped, or been off by over a
	// minute, in the last five minutes. WrongClockID is the least of their IDs, and
	// the log has each.
	WrongClocks  int    `json:"wrong_clocks"`
	WrongClockID string `json:"wrong_clock_id,omitempty"`

	// These are of the repairs that this replica started, and of its waits for others.
	Checks        uint64 `json:"checks"`        // times that it asked another replica to compare
	Repairs       uint64 `json:"repairs"`       // of those, the times that the two differed
	KeysRepaired  uint64 `json:"keys_repaired"` // that repairs changed here
	RoundTrips    uint64 `json:"round_trips"`
	BytesSent     uint64 `json:"bytes_sent"`     // in the payloads of requests
	BytesReceived uint64 `json:"bytes_received"` // in those of responses
	// RepairErrors counts the repairs that failed although the other replica was there.
	RepairErrors uint64 `json:"repair_errors"`

	Writes      uint64 `json:"writes"`       // sets and deletes that were made here
	StoreErrors uint64 `json:"store_errors"` // calls of the store's Get and Apply that failed
	// LastAgreed is when this replica last had all that another had, or zero if it never
	// has. While it reaches another, that is under 8 sync intervals and a minute ago.
	LastAgreed time.Time `json:"last_agreed,omitzero"`
}

// Stats returns a snapshot of the replica. It works after Close too, and never waits
// for the store.
func (m *Map) Stats() Stats {
	if m.check() != nil {
		return Stats{}
	}
	s := Stats{
		Ready: m.survey.isReady(), Checks: m.checks.Load(), Repairs: m.repairs.Load(), KeysRepaired: m.rowsRepaired.Load(),
		RoundTrips: m.roundTrips.Load(), BytesSent: m.bytesSent.Load(), BytesReceived: m.bytesRead.Load(),
		RepairErrors: m.repairErrors.Load(), Writes: m.writes.Load(), StoreErrors: m.table.storeErrors.Load(),
		LastAgreed: m.lastAgreed(),
	}
	for _, b := range m.table.wrongClocks(false) {
		id := cmp.Or(b.id, m.node.ID())
		s.WrongClocks, s.WrongClockID = s.WrongClocks+1, min(cmp.Or(s.WrongClockID, id), id)
	}
	m.table.mu.RLock()
	defer m.table.mu.RUnlock()
	s.Keys, s.Tombstones, s.Damaged = m.table.index.live, m.table.index.tombstones, len(m.table.damaged)
	return s
}

// agree notes that this replica has all that another has.
func (m *Map) agree() { m.agreed.Store(new(time.Now())) }

func (m *Map) lastAgreed() time.Time {
	if at := m.agreed.Load(); at != nil {
		return *at
	}
	return time.Time{}
}
