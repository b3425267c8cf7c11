package export

import (
	"crypto/sha256"
	"fmt"

	"github.com/earshot-go/earshot/replica"
)

// The rows of a record, in format 1. All but the first two have a path after their letter.
const (
	rowFormat = "#format" // "1"
	rowFolder = "#folder" // the absolute path of the folder that the other rows describe

	rowFile   = "f" // a file that the export wrote
	rowIntent = "i" // a file that it was about to create; the value is the SHA-256 of its content
	rowDir    = "d" // a folder that it made, or was about to
	rowOwed   = "c" // a key that changed, or was about to, since the command last succeeded

	recordFormat = "1"
	marked       = "1" // the value of a row that has nothing else to say
)

// A record is what the export has put in the folder. It is saved before the folder
// changes, so that a crash leaves no file that the export cannot account for.
type record struct {
	store   replica.Store
	rows    map[string]map[string]string // by kind, then by path
	unsaved map[string][]byte            // nil for a row to remove
	isNew   bool                         // the store knew nothing of this folder
}

// loadRecord reads a record. One that describes another folder is dropped.
func loadRecord(store replica.Store, folder string) (*record, error) {
	r := &record{store: store, unsaved: map[string][]byte{}}
	r.rows = map[string]map[string]string{rowFile: {}, rowIntent: {}, rowDir: {}, rowOwed: {}}
	all := map[string]string{}
	if err := store.Scan(func(key string, value []byte) error {
		all[key] = string(value)
		return nil
	}); err != nil {
		return nil, err
	}
	format, described := all[rowFormat], all[rowFolder]
	if len(all) > 0 && format != recordFormat {
		return nil, fmt.Errorf("it has format %.20q, and this release reads format %s", format, recordFormat)
	}
	delete(all, rowFormat)
	delete(all, rowFolder)
	for key, value := range all {
		kind, path := key[:1], key[1:]
		switch {
		case r.rows[kind] == nil || CheckKey(path) != nil || kind == rowIntent && len(value) != sha256.Size:
			return nil, fmt.Errorf("%w: it has a row %.100q", replica.ErrDamaged, key)
		case described == folder:
			r.rows[kind][path] = value
		default:
			r.unsaved[key] = nil
		}
	}
	if r.isNew = described != folder; r.isNew {
		r.unsaved[rowFormat], r.unsaved[rowFolder] = []byte(recordFormat), []byte(folder)
	}
	return r, nil
}

func (r *record) has(kind, path string) bool { return r.rows[kind][path] != "" }

func (r *record) set(kind, path, value string) {
	if r.rows[kind][path] != value {
		r.rows[kind][path], r.unsaved[kind+path] = value, []byte(value)
	}
}

func (r *record) drop(kind, path string) {
	if r.has(kind, path) {
		delete(r.rows[kind], path)
		r.unsaved[kind+path] = nil
	}
}

// save stores what has changed. After an error the next call tries it all again.
func (r *record) save() error {
	if len(r.unsaved) == 0 {
		return nil
	}
	changes := make([]replica.Change, 0, len(r.unsaved))
	for key, value := range r.unsaved {
		changes = append(changes, replica.Change{Key: key, Value: value})
	}
	if err := r.store.Apply(changes); err != nil {
		return fmt.Errorf("saving the record of exported files: %w", err)
	}
	clear(r.unsaved)
	return nil
}

func digest(content []byte) string {
	sum := sha256.Sum256(content)
	return string(sum[:])
}
