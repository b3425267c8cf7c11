package transport

import (
	"maps"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// maxFailures bounds a table of failures. Past it, one is not remembered.
const maxFailures = 2 * wire.MaxKeys

// A failure is a run of attempts that have all failed.
type failure struct {
	count int
	err   error
	since time.Time // when the first began
	last  time.Time // when the latest began or ended
}

// failures remembers what has been failing lately.
type failures[K comparable] struct {
	mu      sync.Mutex
	byKey   map[K]failure
	sweptAt time.Time
}

// update changes the record of a key and returns it. A key with none starts with a run of
// no failures, and such a run is not kept.
func (fs *failures[K]) update(key K, change func(f *failure, now time.Time)) failure {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	now := time.Now()
	stale := func(_ K, f failure) bool { return now.Sub(f.last) > timers.ForgetFailure }
	if now.Sub(fs.sweptAt) > timers.ForgetFailure {
		maps.DeleteFunc(fs.byKey, stale)
		fs.sweptAt = now
	}
	f, ok := fs.byKey[key]
	if !ok || stale(key, f) {
		f = failure{since: now, last: now}
	}
	if change(&f, now); f.count == 0 {
		delete(fs.byKey, key)
	} else if ok || len(fs.byKey) < maxFailures {
		if fs.byKey == nil {
			fs.byKey = make(map[K]failure)
		}
		fs.byKey[key] = f
	}
	return f
}

// extend adds a failure to the run that update returned before the attempt.
func (fs *failures[K]) extend(key K, run failure, err error) {
	fs.update(key, func(f *failure, now time.Time) { *f = failure{run.count + 1, err, run.since, now} })
}

func (fs *failures[K]) forget(key K) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.byKey, key)
}
