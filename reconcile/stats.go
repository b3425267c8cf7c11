package reconcile

import (
	"log/slog"
	"sync"
	"time"
)

// Stats is a snapshot of a syncer. Its counts are totals since Start.
type Stats struct {
	Rows   int `json:"rows"`   // that the table was last seen to have
	Copies int `json:"copies"` // others that are known, and have not been found out of reach
	// Unsettled is the number of rows that are known to differ from another copy's and could
	// not be reconciled, for any of the reasons in Failures. They are tried again.
	Unsettled int `json:"unsettled"`

	Scans         uint64 `json:"scans"`       // that reached the end of the table
	Comparisons   uint64 `json:"comparisons"` // with another copy, that this one began
	RoundTrips    uint64 `json:"round_trips"` // requests that this copy made
	RowsSent      uint64 `json:"rows_sent"`   // a broadcast counts once
	RowsReceived  uint64 `json:"rows_received"`
	BytesSent     uint64 `json:"bytes_sent"` // in requests, replies and broadcasts, without their frames
	BytesReceived uint64 `json:"bytes_received"`

	Failures  Failures `json:"failures"`
	LastError string   `json:"last_error,omitempty"`

	// LastScan is when a scan last reached the end of the table, and LastAgreed when another
	// copy was last found to be equal, or made so. Each is zero until then.
	LastScan   time.Time `json:"last_scan,omitzero"`
	LastAgreed time.Time `json:"last_agreed,omitzero"`
}

// Failures counts what has gone wrong, by kind. Rows that fail together count once.
type Failures struct {
	Errors   uint64 `json:"errors"`   // that this node's table returned
	Timeouts uint64 `json:"timeouts"` // of its methods: see [WithTimeout]
	Panics   uint64 `json:"panics"`   // in them
	TooLarge uint64 `json:"too_large"`
	// Unsettled counts rows that still differed after both copies had merged them.
	Unsettled uint64 `json:"unsettled"`
	Schema    uint64 `json:"schema"`
	// Remote counts comparisons that were cut off, or in which the other copy's table failed,
	// and messages that could not be read.
	Remote uint64 `json:"remote"`
}

// Stats returns a snapshot of the syncer. It waits for no table, and works after Close too.
func (s *Syncer) Stats() Stats {
	if s == nil || s.node == nil {
		return Stats{}
	}
	var stats Stats
	s.report.update(func(current *Stats) { stats = *current })
	stats.Rows = int(s.index.digest().Count)
	stats.Copies, stats.Unsettled = s.copies.countInReach(), s.held.count()
	return stats
}

// quietTime is how long a kind of failure must stay away to be logged again.
const quietTime = 15 * time.Minute

// A report holds the counts, and writes the log.
type report struct {
	log *slog.Logger

	mu    sync.Mutex
	stats Stats
	last  map[cause]time.Time
}

// A cause is what one line of the log stands for.
type cause struct {
	kind   kind
	method string
}

func (r *report) update(change func(*Stats)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.stats)
}

func (r *report) sent(rows, bytes int) {
	r.update(func(s *Stats) { s.RowsSent, s.BytesSent = s.RowsSent+uint64(rows), s.BytesSent+uint64(bytes) })
}

func (r *report) received(rows, bytes int) {
	r.update(func(s *Stats) {
		s.RowsReceived, s.BytesReceived = s.RowsReceived+uint64(rows), s.BytesReceived+uint64(bytes)
	})
}

// fail counts a failure, and logs it unless its cause has lately been seen.
func (r *report) fail(f *failure) {
	text, now, news := f.Error(), time.Now(), false
	r.update(func(s *Stats) {
		n := &s.Failures
		*[kinds]*uint64{&n.Errors, &n.Timeouts, &n.Panics, &n.TooLarge, &n.Unsettled, &n.Schema, &n.Remote}[f.kind]++
		s.LastError = text
		c := cause{f.kind, f.method}
		news, r.last[c] = now.Sub(r.last[c]) >= quietTime, now
	})
	if news {
		r.log.Warn([kinds]string{
			"the table failed", "the table hangs", "the table panicked", "a row is too large",
			"a row never settles", "a copy has another schema", "a comparison failed",
		}[f.kind], "error", text)
	}
}
