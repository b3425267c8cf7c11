package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/earshot-go/earshot/replica"
)

// A snapshot is a file after a commit, and the records that it holds.
type snapshot struct {
	data    []byte
	records map[string]string
}

func snap(t *testing.T, s *Store) snapshot {
	t.Helper()
	data, err := os.ReadFile(s.db.Path())
	must(t, err)
	return snapshot{data, records(t, s)}
}

// churn makes a commit that frees pages, reuses others and may grow the file.
func churn(t *testing.T, s *Store, round int) {
	t.Helper()
	changes := []replica.Change{{Key: "large", Value: bytes.Repeat([]byte{byte(round)}, 3000*(round%4+1))}}
	for i := range 100 {
		c := replica.Change{Key: fmt.Sprint("key", i)}
		if (i+round)%3 != 0 {
			c.Value = fmt.Append(nil, "value ", round, i)
		}
		changes = append(changes, c)
	}
	s.db.NoSync = true
	must(t, s.Apply(changes))
}

// history returns a file after each of its commits, from before the first.
func history(t *testing.T, pageSize, commits int) []snapshot {
	t.Helper()
	path := filepath.Join(t.TempDir(), "map.db")
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{PageSize: pageSize})
	must(t, errors.Join(err, db.Close()))
	bare, err := os.ReadFile(path)
	must(t, err)
	s := mustOpen(t, path)
	all := []snapshot{{data: bare}, snap(t, s)}
	for round := range commits - 1 {
		churn(t, s, round)
		all = append(all, snap(t, s))
	}
	return all
}

// expectSound opens a file, which must hold these records, be whole by bbolt's
// own check, take commits, and then reopen with nothing to report.
func expectSound(t *testing.T, name, path string, data []byte, want map[string]string, recovered bool) {
	t.Helper()
	must(t, os.WriteFile(path, data, 0o600))
	for round := range 3 {
		s, err := Open(path)
		if err != nil {
			t.Fatalf("%s, open %d: %v", name, round+1, err)
		}
		if got := records(t, s); !maps.Equal(got, want) || s.Recovered() != recovered {
			t.Errorf("%s, open %d: %d records, recovered %t; want %d, %t", name, round+1, len(got), s.Recovered(), len(want), recovered)
		}
		if round == 1 { // the first Open has to mend the file with no commit's help
			churn(t, s, 10)
			churn(t, s, 11)
			must(t, s.db.View(func(tx *bbolt.Tx) (err error) {
				for problem := range tx.Check() {
					err = errors.Join(err, problem)
				}
				return err
			}))
		}
		want, recovered = records(t, s), false
		must(t, s.Close())
	}
}

// The power fails while a commit writes its meta page, after its other pages.
func TestATornMetaPageOpensAtTheLastWholeCommit(t *testing.T) {
	const size, end = 4096, pageHeader + metaSize
	path, commits := filepath.Join(t.TempDir(), "map.db"), history(t, size, 5)
	noise := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	stride := 7
	if os.Getenv("EARSHOT_LONG") != "" {
		stride = 1
	}
	for _, i := range []int{3, 4} { // one commit for each meta page
		before, after, at := commits[i], commits[i+1], i%2*size
		earlier, later := before.data[at:][:size], after.data[at:][:size]
		for cut := i % stride; cut <= end; cut += stride {
			for name, halves := range map[string][2][]byte{
				"new, then old":   {later, earlier},
				"old, then new":   {earlier, later},
				"new, then zeros": {later, make([]byte, size)},
				"noise, then new": {noise, later},
			} {
				data := bytes.Clone(after.data)
				page := data[at:][:size]
				copy(page, halves[0][:cut])
				copy(page[cut:], halves[1][cut:])
				want, torn := before.records, true
				if meta := page[pageHeader:end]; bytes.Equal(meta, later[pageHeader:end]) {
					want, torn = after.records, false
				} else if bytes.Equal(meta, earlier[pageHeader:end]) {
					torn = false
				}
				expectSound(t, fmt.Sprintf("page %d, %s from byte %d", i%2, name, cut), path, data, want, torn)
			}
		}
	}
}

// Either page is lost, at any age of the file. Page 0 is where bbolt reads the
// page size, which need not be this machine's.
func TestAZeroedMetaPage(t *testing.T) {
	path := filepath.Join(t.TempDir(), "map.db")
	for _, size := range []int{1024, 4096, 65536} {
		commits := history(t, size, 4)
		for i, commit := range commits {
			for id := range 2 {
				want := commit.records
				if newest := (i + 1) % 2; id == newest && i > 0 {
					want = commits[i-1].records
				}
				data := bytes.Clone(commit.data)
				clear(data[id*size:][:size])
				expectSound(t, fmt.Sprintf("pages of %d, commit %d, page %d", size, i, id), path, data, want, true)
			}
		}
	}
}

// In a backup, the page that the next commit writes may be the only whole one.
func TestATornMetaPageInABackup(t *testing.T) {
	path := filepath.Join(t.TempDir(), "backup.db")
	s := mustOpen(t, filepath.Join(t.TempDir(), "map.db"))
	size := s.db.Info().PageSize
	for round := range 2 {
		churn(t, s, round)
		for id := range 2 {
			var backup bytes.Buffer
			must(t, s.db.View(func(tx *bbolt.Tx) error {
				_, err := tx.WriteTo(&backup)
				return err
			}))
			clear(backup.Bytes()[id*size:][:size])
			expectSound(t, fmt.Sprintf("commit %d, page %d", round, id), path, backup.Bytes(), records(t, s), true)
		}
	}
}

func TestMoreThanOneTornMetaPageIsRefused(t *testing.T) {
	const size = 4096
	path, commits := filepath.Join(t.TempDir(), "map.db"), history(t, size, 5)
	tear := func(data []byte, id int) { data[id*size+pageHeader+metaTx] ^= 0x10 }
	for name, damage := range map[string]func(data []byte){
		"both torn":   func(data []byte) { tear(data, 0); tear(data, 1) },
		"both zeroed": func(data []byte) { clear(data[:2*size]) },
		"the commit that is left has lost a page": func(data []byte) {
			tear(data, 0)
			clear(data[u64(data[size+pageHeader+metaRoot:])*size:][:size])
		},
		"the commit that is left has lost its free list": func(data []byte) {
			tear(data, 0)
			clear(data[u64(data[size+pageHeader+metaFreelist:])*size:][:size])
		},
		"a whole page of another version": func(data []byte) {
			meta, h := data[pageHeader:], fnv.New64a()
			binary.NativeEndian.PutUint32(meta[metaVersion:], boltVersion+1)
			h.Write(meta[:metaChecksum])
			binary.NativeEndian.PutUint64(meta[metaChecksum:], h.Sum64())
		},
	} {
		data := bytes.Clone(commits[5].data)
		damage(data)
		must(t, os.WriteFile(path, data, 0o600))
		expectRefused(t, name, path, replica.ErrDamaged)
	}
}
