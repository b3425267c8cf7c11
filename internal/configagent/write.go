package configagent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/export"
	"github.com/earshot-go/earshot/replica"
)

// The kinds of mistake that a caller can make. Errors match them by errors.Is.
var (
	ErrInvalid  = errors.New("invalid")
	ErrConflict = errors.New("conflict")
	ErrUnknown  = errors.New("unknown")
)

type mistakeError struct {
	error
	kind error
}

func (e mistakeError) Is(target error) bool { return target == e.kind }

func mistake(kind error, format string, args ...any) error {
	return mistakeError{fmt.Errorf(format, args...), kind}
}

// A Write sets a key or deletes it.
type Write = replica.Entry

// Check refuses a write that no agent would take. A key that cannot be a file name
// is refused whether or not this agent exports, since another may. It can still be
// deleted where a Go program has set it.
func Check(w Write) error {
	if err := export.CheckKey(w.Key); err != nil && (!w.Deleted || w.Key == "" || len(w.Key) > replica.MaxKey) {
		return mistake(ErrInvalid, "%.80q: %w", w.Key, err)
	}
	return nil
}

// Write stores a write here, from where it spreads.
func (a *Agent) Write(ctx context.Context, w Write) error {
	err := Check(w)
	switch {
	case err != nil:
	case w.Deleted:
		err = a.delete(ctx, w.Key)
	default:
		err = a.put(ctx, w.Key, w.Value)
	}
	if err == nil {
		a.writes.Add(1)
		chans.Signal(a.wrote)
	}
	return err
}

func (a *Agent) put(ctx context.Context, key string, value []byte) error {
	other, release := a.claim(key)
	defer release()
	var err error
	if other == "" {
		other, err = a.clash(key)
	}
	switch {
	case err != nil:
		return err
	case other != "":
		return mistake(ErrConflict, "%q: the key %q exists, and one name cannot be both a file and a folder", key, other)
	}
	return a.config.Set(ctx, key, value)
}

// delete takes a key that has no value, unless it is a folder or no file name at all.
// Those are slips, after which the caller would take files for gone that are still there.
func (a *Agent) delete(ctx context.Context, key string) error {
	if _, err := a.config.Get(key); errors.Is(err, replica.ErrNotFound) {
		if err := export.CheckKey(key); err != nil {
			return mistake(ErrInvalid, "%.80q: %w", key, err)
		}
		if under, _ := export.FirstUnder(a.config, key); under != "" { // a row that cannot be read stops no delete
			return mistake(ErrConflict, "%q is a folder and not a key: delete the keys in it, such as %q, one by one", key, under)
		}
	}
	return a.config.Delete(ctx, key)
}

// claim notes that a key is being written, and returns one that clashes with it and is too.
func (a *Agent) claim(key string) (other string, release func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for other := range a.putting {
		if strings.HasPrefix(other, key+"/") || strings.HasPrefix(key, other+"/") {
			return other, func() {}
		}
	}
	a.putting[key]++
	return "", func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.putting[key]--; a.putting[key] == 0 {
			delete(a.putting, key)
		}
	}
}

// clash returns a key of the map that is a folder of key, or needs key as one.
func (a *Agent) clash(key string) (string, error) {
	for parent := range export.Parents(key) {
		if _, err := a.config.Get(parent); !errors.Is(err, replica.ErrNotFound) {
			return parent, err
		}
	}
	return export.FirstUnder(a.config, key)
}

// replaced reports whether a later write has taken the place of w here.
func (a *Agent) replaced(w Write) bool {
	value, err := a.config.Get(w.Key)
	if errors.Is(err, replica.ErrNotFound) {
		return !w.Deleted
	}
	return err == nil && (w.Deleted || !bytes.Equal(value, w.Value))
}
