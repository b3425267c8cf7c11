package export

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot/replica"
)

// settleTime is the coarsest step of a file's modification time. An edit that soon
// after a write may leave the time as it was.
const settleTime = 2 * time.Second

// ErrShadowed says that a key gets no file because the map has keys under it.
var ErrShadowed = errors.New("needs this name for a folder")

// files makes the folder's files agree with the map. One goroutine uses it.
type files struct {
	m      *replica.Map
	folder *folder
	record *record
	// verified has each file as it was when it last held the right bytes.
	verified map[string]fs.FileInfo
	// changed has the keys that the command has yet to be started for. It is nil if there is no command.
	changed map[string]bool
	made    uint64 // counts the files written and removed
}

func newFiles(m *replica.Map, folder *folder, record *record, hasCommand bool) *files {
	f := &files{m: m, folder: folder, record: record, verified: map[string]fs.FileInfo{}}
	if hasCommand {
		f.changed = map[string]bool{}
	}
	return f
}

// A job is one key of a batch.
type job struct {
	key string
	// mayRemove says that if the map lacks the key, it was deleted, and is not merely still to come.
	mayRemove bool

	value     []byte
	wanted    bool  // there should be a file
	refusal   error // why a key of the map gets none
	err       error
	postponed bool // the file stays until mayRemove
}

// recover finishes what a crash cut short.
func (f *files) recover() {
	if f.record.isNew {
		f.reclaim()
	}
	dirs := map[string]bool{".": true}
	for key, sum := range f.record.rows[rowIntent] {
		dirs[path.Dir(key)] = true
		if info, err := f.folder.stat(key); err == nil {
			if content, ok := f.folder.read(key, info); ok && digest(content) == sum {
				f.record.set(rowFile, key, marked)
			}
		}
		f.record.drop(rowIntent, key)
	}
	for key := range f.record.rows[rowFile] {
		dirs[path.Dir(key)] = true
	}
	for dir := range dirs {
		_ = f.folder.remove(path.Join(dir, tempName), false) // the next write there reports what is wrong
	}
	for _, dir := range slices.Backward(slices.Sorted(maps.Keys(f.record.rows[rowDir]))) {
		f.pruneDir(dir)
	}
	for key := range f.record.rows[rowOwed] {
		if f.changed != nil {
			f.changed[key] = true
		} else {
			f.record.drop(rowOwed, key)
		}
	}
}

// unchanged reports whether a file looks as it did when it was verified.
func (f *files) unchanged(key string) bool {
	was := f.verified[key]
	if was == nil {
		return false
	}
	is, err := f.folder.stat(key)
	return err == nil && os.SameFile(was, is) && is.Size() == was.Size() && is.ModTime().Equal(was.ModTime())
}

// apply does a batch of jobs, and returns them with those that they made necessary.
// Removals go first, since a file may have to give way to a folder or the reverse.
func (f *files) apply(jobs []*job) []*job {
	if err := f.folder.reopen(); err != nil {
		for _, j := range jobs {
			j.err = err
			delete(f.verified, j.key)
		}
		return jobs
	}
	jobs = f.plan(jobs)
	f.removeAll(jobs)
	f.writeAll(jobs)
	f.folder.flush()
	_ = f.record.save() // the intents cover these files, and every batch tries again
	for _, j := range jobs {
		if j.value = nil; j.err == nil {
			j.err = j.refusal
		}
	}
	return jobs
}

// plan reads what each key should hold, and adds jobs for the files that are in its way.
func (f *files) plan(jobs []*job) []*job {
	byKey := make(map[string]*job, len(jobs))
	for _, j := range jobs {
		byKey[j.key] = j
	}
	displace := func(key string) {
		if byKey[key] == nil {
			byKey[key] = &job{key: key}
			jobs = append(jobs, byKey[key])
		}
		byKey[key].mayRemove = true
	}
	for i := 0; i < len(jobs); i++ { //nolint:intrange // the loop adds jobs
		j := jobs[i]
		if f.lookUp(j); !j.wanted {
			continue
		}
		for parent := range Parents(j.key) {
			if f.record.has(rowFile, parent) {
				displace(parent)
			}
		}
		if f.record.has(rowDir, j.key) {
			for key := range f.record.rows[rowFile] {
				if strings.HasPrefix(key, j.key+"/") {
					displace(key)
				}
			}
		}
	}
	return jobs
}

// lookUp reads a job's value. Where the map has both "a" and "a/b", the folder
// wins, so that every export ends up the same whichever came first.
func (f *files) lookUp(j *job) {
	delete(f.verified, j.key)
	value, err := f.m.Get(j.key)
	if errors.Is(err, replica.ErrNotFound) {
		return
	}
	var under string
	if err == nil {
		under, err = FirstUnder(f.m, j.key)
	}
	switch {
	case err != nil:
		j.err = err
	case under != "":
		j.mayRemove, j.refusal = true, fmt.Errorf("the key %q %w", under, ErrShadowed)
	default:
		j.value, j.wanted = value, true
	}
}

func (f *files) removeAll(jobs []*job) {
	var doomed []*job
	for _, j := range jobs {
		if j.err != nil || j.wanted || !f.record.has(rowFile, j.key) {
			continue
		}
		if j.postponed = !j.mayRemove; j.mayRemove {
			doomed = append(doomed, j)
			f.owe(j.key)
		}
	}
	_ = f.record.save() // a full disk must not stop what frees it
	for _, j := range doomed {
		if j.err = f.folder.remove(j.key, false); j.err == nil {
			f.record.drop(rowFile, j.key)
			f.prune(j.key)
		}
		f.settle(j)
	}
}

func (f *files) writeAll(jobs []*job) {
	var stale []*job
	for _, j := range jobs {
		if j.wanted && f.prepare(j) {
			stale = append(stale, j)
		}
	}
	unsaved := f.record.save()
	for _, j := range stale {
		if owned := f.record.has(rowFile, j.key); owned || unsaved == nil {
			j.err = f.folder.write(j.key, j.value, owned)
		} else {
			j.err = unsaved
		}
		if f.record.drop(rowIntent, j.key); j.err == nil {
			f.record.set(rowFile, j.key, marked)
		}
		f.settle(j)
	}
	for _, j := range stale {
		if j.err != nil {
			f.prune(j.key)
		}
	}
}

// prepare reports whether a job's file has to be written, and if so records what that will make.
func (f *files) prepare(j *job) bool {
	info, err := f.folder.stat(j.key)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		for parent := range Parents(j.key) {
			if _, err := f.folder.stat(parent); errors.Is(err, fs.ErrNotExist) {
				f.record.set(rowDir, parent, marked)
			}
		}
	case err != nil:
		j.err = err
	case info.IsDir():
		j.err = errors.New("a folder that holds none of the agent's files is in the way")
	case f.holds(j, info):
		f.record.set(rowFile, j.key, marked) // so that an agent that lost its record takes its files back
		if time.Since(info.ModTime()).Abs() > settleTime {
			f.verified[j.key] = info
		}
		return false
	case f.record.has(rowFile, j.key):
	case f.folder.isMarked(j.key, info.Mode()):
		f.record.set(rowFile, j.key, marked)
	default:
		j.err = errForeign
	}
	if j.err != nil {
		return false
	}
	if !f.record.has(rowFile, j.key) {
		f.record.set(rowIntent, j.key, digest(j.value))
	}
	f.owe(j.key)
	return true
}

func (f *files) holds(j *job, info fs.FileInfo) bool {
	if info.Size() != int64(len(j.value)) {
		return false
	}
	content, ok := f.folder.read(j.key, info)
	return ok && bytes.Equal(content, j.value)
}

// owe records, ahead of a change, that the command has to hear of it.
func (f *files) owe(key string) {
	if f.changed != nil {
		f.record.set(rowOwed, key, marked)
	}
}

// settle passes a change that was made to the command. One that failed stays
// owed in the record, which at worst runs the command once more after a restart.
func (f *files) settle(j *job) {
	if j.err != nil {
		return
	}
	if f.made++; f.changed != nil {
		f.changed[j.key] = true
	}
}

// prune removes the empty folders above a key that the export made.
func (f *files) prune(key string) {
	for _, dir := range slices.Backward(slices.Collect(Parents(key))) {
		f.pruneDir(dir)
	}
}

func (f *files) pruneDir(dir string) {
	if f.record.has(rowDir, dir) && f.folder.remove(dir, true) == nil {
		f.record.drop(rowDir, dir)
	}
}
