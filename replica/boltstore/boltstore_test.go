package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/earshot-go/earshot/replica"
	"github.com/earshot-go/earshot/replica/storetest"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func mustOpen(tb testing.TB, path string) *Store {
	tb.Helper()
	s, err := Open(path)
	must(tb, err)
	tb.Cleanup(func() { must(tb, s.Close()) })
	return s
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T, dir string) replica.Store { return mustOpen(t, filepath.Join(dir, "map.db")) })
}

func records(t *testing.T, s *Store) map[string]string {
	t.Helper()
	all := make(map[string]string)
	must(t, s.Scan(func(key string, value []byte) error {
		all[key] = string(value)
		return nil
	}))
	return all
}

// sample makes a file with branch, overflow and free pages.
func sample(t *testing.T) (path string, data []byte, want map[string]string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "map.db")
	s := mustOpen(t, path)
	for round := range 4 {
		changes := []replica.Change{{Key: "large", Value: bytes.Repeat([]byte{byte(round)}, 9000)}}
		for i := round; i < 600; i += round + 1 {
			changes = append(changes, replica.Change{Key: fmt.Sprint("key", i), Value: fmt.Append(nil, "value ", round, i)})
		}
		must(t, s.Apply(changes))
	}
	want = records(t, s)
	var size int64
	must(t, s.db.View(func(tx *bbolt.Tx) error {
		size = tx.Size()
		return nil
	}))
	must(t, s.Close())
	data, err := os.ReadFile(path)
	must(t, err)
	return path, data[:size], want
}

func expectRefused(t *testing.T, name, path string, want error) {
	t.Helper()
	before, err := os.ReadFile(path)
	must(t, err)
	s, err := Open(path)
	if must(t, s.Close()); !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", name, err, want)
	}
	if after, err := os.ReadFile(path); err != nil || !bytes.Equal(before, after) {
		t.Errorf("%s: the file was changed (%v)", name, err)
	}
}

func TestATruncatedOrForeignFileIsRefused(t *testing.T) {
	path, data, _ := sample(t)
	files := map[string][]byte{"text": []byte("hello\n"), "long text": bytes.Repeat([]byte("hello\n"), 9000), "zeros": make([]byte, 1<<16)}
	for size := len(data) - 1; size > 0; size -= 2047 {
		files[fmt.Sprint("cut at ", size)] = data[:size]
	}
	for name, content := range files {
		must(t, os.WriteFile(path, content, 0o600))
		expectRefused(t, name, path, replica.ErrDamaged)
	}
}

func TestAnEditedFileIsRefused(t *testing.T) {
	for _, tc := range []struct {
		name string
		edit func(*bbolt.Tx) error
		want error
	}{
		{"newer", func(tx *bbolt.Tx) error { return tx.Bucket([]byte(aboutBucket)).Put([]byte(formatKey), []byte("2")) }, replica.ErrNewerFormat},
		{"no format", func(tx *bbolt.Tx) error { return tx.Bucket([]byte(aboutBucket)).Delete([]byte(formatKey)) }, replica.ErrDamaged},
		{"another program's", func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte(aboutBucket)) }, replica.ErrDamaged},
		{"no records", func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte(recordsBucket)) }, replica.ErrDamaged},
		{"lost record", func(tx *bbolt.Tx) error { return tx.Bucket([]byte(recordsBucket)).Delete([]byte("key7")) }, replica.ErrDamaged},
	} {
		path, _, _ := sample(t)
		db, err := bbolt.Open(path, 0, nil)
		must(t, err)
		must(t, errors.Join(db.Update(tc.edit), db.Close()))
		expectRefused(t, tc.name, path, tc.want)
	}
}

// TestDamageIsRefusedOrHarmless damages every page in turn. Damage to bytes that
// are not in use may pass, but then the data must be whole and writable. Only
// damage to a meta page may lead to an earlier commit, and that is reported.
func TestDamageIsRefusedOrHarmless(t *testing.T) {
	path, data, want := sample(t)
	size, rng, refused := os.Getpagesize(), rand.New(rand.NewPCG(1, 1)), 0
	for id := range len(data) / size {
		for name, damage := range map[string]func(page []byte){
			"zeroed":           func(page []byte) { clear(page) },
			"flags":            func(page []byte) { page[8] ^= 3 },
			"count":            func(page []byte) { page[10]-- },
			"overflow":         func(page []byte) { page[15] = 0x7f },
			"offset":           func(page []byte) { page[19], page[23] = 0x7f, 0x7f },
			"points to itself": func(page []byte) { binary.NativeEndian.PutUint64(page[24:], uint64(id)) },
			"early bit":        func(page []byte) { page[(id*37)%128] ^= 1 << (id % 8) },
			"any bit":          func(page []byte) { page[rng.IntN(size)] ^= 1 << rng.IntN(8) },
		} {
			damaged := bytes.Clone(data)
			damage(damaged[id*size:][:size])
			must(t, os.WriteFile(path, damaged, 0o600))
			s, err := Open(path)
			if err != nil {
				refused++
				expectRefused(t, fmt.Sprint("page ", id, ", ", name), path, replica.ErrDamaged)
				continue
			}
			if s.Recovered() && id > 1 {
				t.Errorf("page %d, %s: it was reported as a torn meta page", id, name)
			}
			if !s.Recovered() && !maps.Equal(records(t, s), want) {
				t.Errorf("page %d, %s: it opened with other records", id, name)
			}
			s.db.NoSync = true
			must(t, errors.Join(s.Apply([]replica.Change{{Key: "key1"}, {Key: "large"}}), s.Close(), verify(path)))
		}
	}
	if refused < 50 {
		t.Errorf("only %d files were refused", refused)
	}
}

func TestAFileTruncatedWhileOpenGivesErrors(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file shrink")
	}
	path, _, _ := sample(t)
	s := mustOpen(t, path)
	must(t, os.Truncate(path, int64(2*os.Getpagesize())))
	if _, err := s.Get("key7"); !errors.Is(err, replica.ErrDamaged) {
		t.Errorf("Get: %v", err)
	}
	if err := s.Scan(func(string, []byte) error { return nil }); !errors.Is(err, replica.ErrDamaged) {
		t.Errorf("Scan: %v", err)
	}
}

func TestAPanicInVisitIsTheCallers(t *testing.T) {
	path, _, want := sample(t)
	s := mustOpen(t, path)
	own := errors.New("the caller's own")
	func() {
		defer func() {
			if p, _ := recover().(error); !errors.Is(p, own) {
				t.Errorf("the panic became %v", p)
			}
		}()
		t.Errorf("Scan returned %v", s.Scan(func(string, []byte) error { panic(own) }))
	}()
	if open := s.db.Stats().OpenTxN; open != 0 {
		t.Fatalf("%d transactions are still open", open)
	}
	if !maps.Equal(records(t, s), want) {
		t.Error("the records changed")
	}
}

func TestALockedFileDoesNotHang(t *testing.T) {
	t.Parallel()
	path, _, _ := sample(t)
	mustOpen(t, path)
	expectRefused(t, "locked", path, ErrLocked)
}

func TestFilesThatAreAsGoodAsNew(t *testing.T) {
	empty, bare := filepath.Join(t.TempDir(), "empty"), filepath.Join(t.TempDir(), "bare")
	must(t, os.WriteFile(empty, nil, 0o600))
	db, err := bbolt.Open(bare, 0o600, nil)
	must(t, errors.Join(err, db.Close()))
	for _, path := range []string{empty, bare} {
		must(t, mustOpen(t, path).Apply([]replica.Change{{Key: "k", Value: []byte("v")}}))
	}
}

func TestMistakesAreErrors(t *testing.T) {
	dir := t.TempDir()
	for _, path := range []string{"", dir, filepath.Join(dir, "missing", "map.db")} {
		if _, err := Open(path); err == nil {
			t.Errorf("%q was opened", path)
		}
	}
	s := mustOpen(t, filepath.Join(dir, "map.db"))
	must(t, s.Close())
	if _, err := s.Get("k"); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
	if err := s.Scan(func(string, []byte) error { return nil }); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("Scan after Close: %v", err)
	}
	if err := new(Store).Apply(nil); err == nil {
		t.Error("the zero Store took a write")
	}
}
