package export

import (
	"slices"
	"time"
)

const (
	// scanInterval is the least pause between two looks for files that someone has
	// changed. Failed keys are tried again as often.
	scanInterval = 2 * time.Second
	// scanShare keeps scans of a large folder to about a twentieth of the time.
	scanShare = 20
	// readEvery makes one scan in so many read the files, whatever their times say.
	readEvery = 30
)

// scanState is a pass over all files. It goes on between batches of changes.
type scanState struct {
	timer  *time.Timer
	number int
	left   []string
	spent  time.Duration
}

func (e *Export) beginScan() {
	s := &e.scan
	if s.number++; s.number%readEvery == 0 {
		clear(e.files.verified)
	}
	s.left = slices.Concat(sortedKeys(e.files.record.rows[rowFile]), sortedKeys(e.problems))
	slices.Sort(s.left)
	s.left, s.spent = slices.Compact(s.left), 0
	e.continueScan()
}

func (e *Export) continueScan() {
	s, began := &e.scan, time.Now()
	size := min(batchSize, len(s.left))
	keys := s.left[:size]
	if s.left = s.left[size:]; e.files.folder.reopen() == nil {
		keys = slices.DeleteFunc(keys, e.files.unchanged)
	}
	if len(keys) > 0 {
		e.apply(keys, e.Loaded())
	}
	if s.spent += time.Since(began); len(s.left) == 0 {
		s.timer.Reset(max(scanInterval, scanShare*s.spent))
	}
}
