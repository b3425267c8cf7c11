// Package export keeps a folder equal to a replicated map, with a file for each key.
//
// It replaces each file in one step, follows no symbolic link, and keeps a record of
// what it wrote, so that it can leave all else in the folder alone.
package export

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/replica"
)

// batchSize bounds the keys that share one saving of the record, and so the values in memory.
const batchSize = 64

// ErrInUse says that another export has the folder.
var ErrInUse = errors.New("another agent exports to this folder")

// Config is what an export needs.
type Config struct {
	Folder string
	Map    *replica.Map
	// Record holds the list of files that the export wrote. It is borrowed.
	Record replica.Store
	// Loaded reports whether the map is whole. Until it is, a file is removed only
	// if its key is seen to be deleted.
	Loaded  func() bool
	Command *Command // optional
	Log     *slog.Logger
}

// An Export keeps one folder up to date until it is closed.
type Export struct {
	Config
	files   *files
	command commandState
	scan    scanState
	stop    context.CancelFunc
	stopped <-chan struct{}
	tasks   sync.WaitGroup

	changes chan string // keys that the map has or had
	syncs   chan syncCall
	rescan  chan struct{}

	// problems has the reason for each key whose file is not as it should be.
	problems                 map[string]string
	count, failing           atomic.Int64
	skipped, commandFailures atomic.Int64
}

type syncCall struct {
	key    string
	result chan<- error
}

// Start makes the folder if need be, and begins to fill it.
func Start(c Config) (*Export, error) {
	e, err := open(c)
	if err == nil {
		e.start()
	}
	return e, err
}

func open(c Config) (*Export, error) {
	folder, err := openFolder(c.Folder)
	if err != nil {
		return nil, err
	}
	record, err := loadRecord(c.Record, folder.path)
	if err != nil {
		folder.close()
		return nil, fmt.Errorf("the record of exported files: %w", err)
	}
	e := &Export{
		Config: c, files: newFiles(c.Map, folder, record, c.Command != nil), problems: map[string]string{},
		changes: make(chan string, batchSize), syncs: make(chan syncCall), rescan: make(chan struct{}, 1),
	}
	e.files.recover()
	e.count.Store(int64(len(record.rows[rowFile])))
	return e, nil
}

func (e *Export) start() {
	ctx, stop := context.WithCancel(context.Background())
	e.stop, e.stopped = stop, ctx.Done()
	e.scan.timer = time.NewTimer(0)
	e.command.timer, e.command.finished = time.NewTimer(0), make(chan commandRun, 1)
	e.tasks.Go(func() { e.watch(ctx) })
	e.tasks.Go(func() { e.run(ctx) })
}

// Close stops the export and leaves its files. A command that is running is
// killed, and runs again after the next Start.
func (e *Export) Close() {
	e.stop()
	e.tasks.Wait()
	e.files.folder.close()
}

// Sync makes a key's file agree with the map, or says why it cannot. The caller knows
// that the map has had the key's latest write, so a key that it lacks loses its file.
func (e *Export) Sync(ctx context.Context, key string) error {
	if err := CheckKey(key); err != nil {
		if _, getErr := e.Map.Get(key); errors.Is(getErr, replica.ErrNotFound) {
			return nil
		}
		return err
	}
	result := make(chan error, 1)
	for calls := e.syncs; ; {
		select {
		case calls <- syncCall{key, result}:
			calls = nil
		case err := <-result:
			return err
		case <-e.stopped:
			return errors.New("the export has stopped")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Stats is a snapshot of an export.
type Stats struct {
	Files           int64 // that it keeps
	Failing         int64 // keys whose file is not as it should be
	Skipped         int64 // keys that cannot be file names
	CommandFailures int64 // since Start
}

// Stats does not wait for the disk.
func (e *Export) Stats() Stats {
	return Stats{e.count.Load(), e.failing.Load(), e.skipped.Load(), e.commandFailures.Load()}
}

// watch passes on the keys that change.
func (e *Export) watch(ctx context.Context) {
	skipped := map[string]bool{}
	for failure := ""; ; {
		for entry, err := range e.Map.Watch(ctx, "") {
			switch bad := CheckKey(entry.Key); {
			case ctx.Err() != nil || errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				if err.Error() != failure {
					e.Log.Error("the export cannot read the map, and leaves that key's file as it is", "err", err)
				}
				failure = err.Error()
			case bad == nil:
				select {
				case e.changes <- entry.Key:
				case <-ctx.Done():
				}
			case entry.Deleted:
				delete(skipped, entry.Key)
			case !skipped[entry.Key]:
				skipped[entry.Key] = true
				e.Log.Warn("not exported", "key", entry.Key, "reason", bad)
			}
			e.skipped.Store(int64(len(skipped)))
		}
		select {
		case <-time.After(scanInterval):
		case <-ctx.Done():
			return
		}
		select {
		case e.rescan <- struct{}{}: // no Watch told of the deletes in that pause
		default:
		}
	}
}

// run is the only goroutine that touches the folder and the record.
func (e *Export) run(ctx context.Context) {
	always := make(chan struct{})
	close(always)
	for {
		var scanning <-chan struct{}
		if len(e.scan.left) > 0 {
			scanning = always
		}
		select {
		case key := <-e.changes:
			keys := map[string]bool{key: true}
			for range len(e.changes) {
				keys[<-e.changes] = true
			}
			e.apply(sortedKeys(keys), true)
		case call := <-e.syncs:
			call.result <- e.apply([]string{call.key}, true)[0].err
		case <-e.rescan:
			clear(e.files.verified)
		case <-e.scan.timer.C:
			e.beginScan()
		case <-scanning:
			e.continueScan()
		case <-e.command.timer.C:
			if len(e.files.changed) > 0 && !e.command.running {
				e.startCommand(ctx)
			}
		case run := <-e.command.finished:
			e.commandFinished(run)
		case <-ctx.Done():
			return
		}
	}
}

// apply brings some keys' files up to date, and logs each problem when it begins and ends.
func (e *Export) apply(keys []string, mayRemove bool) []*job {
	jobs := make([]*job, len(keys))
	for i, key := range keys {
		jobs[i] = &job{key: key, mayRemove: mayRemove}
	}
	made := e.files.made
	jobs = e.files.apply(jobs)
	for _, j := range jobs {
		switch was := e.problems[j.key]; {
		case j.err != nil && j.err.Error() != was:
			e.problems[j.key] = j.err.Error()
			e.Log.Error("cannot export a key, and will keep trying", "key", j.key, "err", j.err)
		case j.err == nil && was != "" && !j.postponed:
			delete(e.problems, j.key)
			e.Log.Info("the export of a key is right again", "key", j.key)
		}
	}
	e.count.Store(int64(len(e.files.record.rows[rowFile])))
	e.failing.Store(int64(len(e.problems)))
	if e.files.made != made {
		e.scheduleCommand()
	}
	return jobs
}

func sortedKeys[V bool | string](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
