package configagent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/internal/export"
)

// readyPause is the time between two looks at whether the agent has become ready.
const readyPause = 100 * time.Millisecond

var (
	errBehind    = errors.New("the map has not caught up with the other agents")
	errExporting = errors.New("the files are being written")
)

// Ready returns nil from the moment that the map has caught up and every key has had its
// file, and until then says what is wanting. Later trouble does not take that back, since
// one key or one dead peer would then fail a probe on every host.
func (a *Agent) Ready() error {
	if err := a.unready.Load(); err != nil {
		return *err
	}
	return nil
}

func (a *Agent) becomeReady() {
	for !a.CaughtUp() {
		if !sleep(a.life, readyPause) {
			return
		}
	}
	if a.export != nil {
		a.unready.Store(&errExporting)
		for !a.exportAll() {
			if !sleep(a.life, lastPause) {
				return
			}
		}
	}
	a.unready.Store(nil)
}

// exportAll waits for each key's file, and reports whether it could read the whole map.
// It passes over the keys that no agent could give a file.
func (a *Agent) exportAll() bool {
	for entry, err := range a.config.List("") {
		if err != nil {
			a.unready.Store(&err)
			return false
		}
		for export.CheckKey(entry.Key) == nil {
			err := a.export.Sync(a.life, entry.Key)
			if err == nil || errors.Is(err, export.ErrShadowed) {
				break
			}
			if a.unready.Store(new(fmt.Errorf("cannot export %q: %w", entry.Key, err))); !sleep(a.life, lastPause) {
				return false
			}
			a.unready.Store(&errExporting)
		}
	}
	return true
}

// readyAlone makes the map ready if the agent is the whole of its cluster. The map
// decides that only when it is asked, and its metrics would never say so otherwise.
// It stays unready if a member has left with data that it had yet to copy.
//
// An empty map beside exported files has lost its data. If it were ready, the export
// would remove those files in the middle of the copy, once the others are back.
func (a *Agent) readyAlone() {
	for !a.config.Stats().Ready {
		if a.isAlone() && (a.export == nil || a.export.Stats().Files == 0 || a.hasRows()) {
			ctx, cancel := context.WithTimeout(a.life, readyPause)
			_ = a.config.WaitReady(ctx) // the loop looks at the outcome
			cancel()
		}
		if !sleep(a.life, lastPause) {
			return
		}
	}
}
