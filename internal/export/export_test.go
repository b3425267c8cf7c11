package export

import (
	"bytes"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/replica"
)

// A rig is an export of a map that has one replica.
type rig struct {
	*Export
	t       *testing.T
	dir     string
	m       *replica.Map
	record  *flakyStore
	command *Command
	loaded  atomic.Bool
	full    atomic.Bool // the folder's disk

	mu  sync.Mutex
	log bytes.Buffer
}

// A flakyStore takes only so many more changes, unless that number is negative.
type flakyStore struct {
	replica.Store
	left atomic.Int64
}

func (s *flakyStore) Apply(changes []replica.Change) error {
	if s.left.Load() == 0 {
		return syscall.ENOSPC
	}
	s.left.Add(-1)
	return s.Store.Apply(changes)
}

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func (r *rig) logged(text string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Count(r.log.String(), text)
}

// inRig runs a test in virtual time. The export is not started yet.
func inRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, dir: filepath.Join(t.TempDir(), "out"), record: &flakyStore{Store: replica.NewMemoryStore()}}
		r.record.left.Store(-1)
		r.loaded.Store(true)
		r.newMap()
		defer r.stop()
		test(r)
	})
}

func (r *rig) newMap() {
	m, err := replica.Open(earshottest.New(r.t, "clique:1").Node("0"), "config")
	r.must(err)
	r.t.Cleanup(func() { m.Close() })
	r.m = m
}

func (r *rig) start() {
	e, err := open(Config{Folder: r.dir, Map: r.m, Record: r.record, Loaded: r.loaded.Load, Command: r.command, Log: slog.New(slog.NewTextHandler(r, nil))})
	r.must(err)
	e.files.folder.fill = func(f *os.File, content []byte) error {
		if r.full.Load() {
			return syscall.ENOSPC
		}
		_, err := f.Write(content)
		return err
	}
	e.start()
	r.Export = e
	synctest.Wait()
}

func (r *rig) stop() {
	if r.Export != nil {
		r.Close()
		r.Export = nil
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) set(key, value string) {
	r.t.Helper()
	r.must(r.m.Set(r.t.Context(), key, []byte(value)))
	synctest.Wait()
}

func (r *rig) delete(key string) {
	r.t.Helper()
	r.must(r.m.Delete(r.t.Context(), key))
	synctest.Wait()
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

// plant writes a file as someone else would.
func (r *rig) plant(name, content string) {
	r.t.Helper()
	r.must(os.MkdirAll(filepath.Dir(r.path(name)), 0o755))
	r.must(os.WriteFile(r.path(name), []byte(content), 0o644))
}

func (r *rig) scans(n int) {
	time.Sleep(time.Duration(n) * scanInterval)
	synctest.Wait()
}

// A tree has each file's content, "dir" for an empty folder, and "link" for a link.
type tree map[string]string

func readTree(t *testing.T, dir string) tree {
	t.Helper()
	got := tree{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		delete(got, filepath.Dir(name))
		switch {
		case d.IsDir():
			got[name] = "dir"
		case d.Type()&fs.ModeSymlink != 0:
			got[name] = "link"
		default:
			content, err := os.ReadFile(filepath.Join(dir, name))
			got[name] = string(content)
			return err
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return got
}

func (r *rig) expect(want tree) {
	r.t.Helper()
	if got := readTree(r.t, r.dir); !maps.Equal(got, want) {
		r.t.Fatalf("the folder has %q, want %q", got, want)
	}
}

func (r *rig) expectProblem(key, want string) {
	r.t.Helper()
	if err := r.Sync(r.t.Context(), key); err == nil || !strings.Contains(err.Error(), want) {
		r.t.Fatalf("Sync(%q) = %v, want an error with %q", key, err, want)
	}
}

func TestTheFolderFollowsTheMap(t *testing.T) {
	inRig(t, func(r *rig) {
		r.set("early", "1")
		r.start()
		long := strings.Repeat("n", maxName)
		want := tree{"early": "1", "empty": "", "a/b/c": "\x00\xff\r\n", "a/d": "x", "-r $(x) *\n": "odd", long: "long"}
		for key, value := range want {
			r.set(key, value)
		}
		r.expect(want)
		for key := range want {
			r.delete(key)
		}
		r.expect(tree{})
	})
}

func TestAReaderKeepsAWholeFileAndTheOperatorItsMode(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		r.set("k", "old")
		r.must(os.Chmod(r.path("k"), 0o600))
		reader, err := os.Open(r.path("k"))
		r.must(err)
		defer reader.Close()
		r.set("k", "new")
		held := make([]byte, 3)
		_, err = reader.Read(held)
		r.must(err)
		info, err := os.Stat(r.path("k"))
		r.must(err)
		if r.expect(tree{"k": "new"}); string(held) != "old" || info.Mode() != 0o600 {
			t.Errorf("the reader got %q, and the mode is %v", held, info.Mode())
		}
	})
}

func TestBadKeysAreSkippedWithOneLineEach(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		bad := []string{"..", "../x", "a/../../x", r.path("../abs"), "a//b", "a/", "./a", "nul\x00", "\xff", "a/" + tempName, strings.Repeat("n", maxName+1)}
		for _, key := range bad {
			r.set(key, "1")
			r.set(key, "2")
			r.expectProblem(key, "")
		}
		r.set("a", "no bad key makes this a folder")
		r.scans(3)
		if got := readTree(t, filepath.Dir(r.dir)); len(got) != 1 || got["out/a"] == "" {
			t.Errorf("wrote %q", got)
		}
		if got := r.logged("not exported"); got != len(bad) || r.Stats().Skipped != int64(len(bad)) {
			t.Errorf("%d lines and %+v for %d keys", got, r.Stats(), len(bad))
		}
		r.delete("..")
		r.must(r.Sync(r.t.Context(), ".."))
	})
}

func TestAFolderWinsOverAFileInEitherOrder(t *testing.T) {
	for _, order := range [][]string{{"a", "a/b/c"}, {"a/b/c", "a"}} {
		inRig(t, func(r *rig) {
			r.start()
			for _, key := range order {
				r.set(key, key)
			}
			r.expect(tree{"a/b/c": "a/b/c"})
			r.expectProblem("a", `"a/b/c" needs this name`)
			r.delete("a/b/c")
			r.scans(1)
			r.expect(tree{"a": "a"})
		})
	}
}

func TestOtherPeoplesFilesAreLeftAlone(t *testing.T) {
	inRig(t, func(r *rig) {
		theirs := tree{"theirs": "t", "sub/theirs": "t", "vacant": "dir"}
		r.plant("theirs", "t")
		r.plant("sub/theirs", "t")
		r.must(os.Mkdir(r.path("vacant"), 0o755))
		r.start()
		keys := map[string]string{"theirs": "did not write", "sub": "folder", "sub/theirs/x": "is a file", "sub2/ours": "", "vacant/ours": ""}
		for key, problem := range keys {
			if r.set(key, "ours"); problem != "" {
				r.expectProblem(key, problem)
			}
		}
		r.plant("sub2/late", "t")
		theirs["sub2/late"] = "t"
		r.scans(3)
		if got := r.logged("key=theirs "); got != 1 {
			t.Errorf("the collision was logged %d times", got)
		}
		for key := range keys {
			r.delete(key)
		}
		r.stop()
		r.start()
		r.expect(theirs)

		r.set("theirs", "ours")
		r.must(os.Remove(r.path("theirs")))
		r.scans(1)
		theirs["theirs"] = "ours"
		if r.expect(theirs); r.Stats().Failing != 0 {
			t.Errorf("%+v", r.Stats())
		}
	})
}

func TestAFileThatAppearsDuringAWriteIsKept(t *testing.T) {
	dir := t.TempDir()
	f, err := openFolder(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer f.close()
	f.fill = func(*os.File, []byte) error { return os.WriteFile(filepath.Join(dir, "k"), []byte("theirs"), 0o644) }
	if err := f.write("k", nil, false); !errors.Is(err, errForeign) || !maps.Equal(readTree(t, dir), tree{"k": "theirs"}) {
		t.Errorf("got %v, and %q", err, readTree(t, dir))
	}
}

func TestNoLinkIsFollowed(t *testing.T) {
	inRig(t, func(r *rig) {
		outside := t.TempDir()
		r.must(os.WriteFile(filepath.Join(outside, "k"), []byte("precious"), 0o644))
		r.plant("real/theirs", "t")
		r.must(os.Symlink(outside, r.path("out")))
		r.must(os.Symlink("real", r.path("in")))
		r.must(os.Symlink(filepath.Join(outside, "new"), r.path("dangling")))
		r.must(os.Symlink(filepath.Join(outside, "k"), r.path(tempName)))
		r.start()
		for key, problem := range map[string]string{"out/k": "symbolic link", "in/k": "symbolic link", "dangling": "did not write"} {
			r.set(key, "x")
			r.expectProblem(key, problem)
		}

		r.set("dir/k", "1")
		r.set("file", "1")
		r.must(errors.Join(os.RemoveAll(r.path("dir")), os.Symlink(outside, r.path("dir"))))
		r.must(errors.Join(os.Remove(r.path("file")), os.Symlink(filepath.Join(outside, "k"), r.path("file"))))
		r.set("dir/k", "2")
		r.expectProblem("dir/k", "symbolic link")
		r.delete("dir/k")
		r.set("file", "2")
		r.expect(tree{"real/theirs": "t", "out": "link", "in": "link", "dangling": "link", "dir": "link", "file": "2"})

		r.must(errors.Join(os.RemoveAll(r.dir), os.Symlink(outside, r.dir)))
		r.expectProblem("file", "symbolic link")
		if got := readTree(t, outside); !maps.Equal(got, tree{"k": "precious"}) {
			t.Errorf("outside there is %q", got)
		}
	})
}

func TestEditsAndRemovalsArePutRight(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		want := tree{"a/edited": "1", "removed": "2", "disguised": "3"}
		for key, value := range want {
			r.set(key, value)
		}
		r.scans(2)
		r.plant("a/edited", "longer")
		r.must(os.Remove(r.path("removed")))
		r.scans(1)
		r.expect(want)

		r.scans(1)
		info, err := os.Stat(r.path("disguised"))
		r.must(err)
		r.plant("disguised", "4")
		r.must(os.Chtimes(r.path("disguised"), info.ModTime(), info.ModTime()))
		r.scans(readEvery)
		r.expect(want)

		r.must(os.RemoveAll(r.dir))
		r.scans(1)
		r.expect(want)
	})
}

func TestNothingIsRemovedUntilTheMapIsLoaded(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		for _, key := range []string{"kept", "dir/gone", "seen"} {
			r.set(key, "1")
		}
		r.stop()
		r.newMap()
		r.loaded.Store(false)
		r.start()
		r.scans(3)
		r.expect(tree{"kept": "1", "dir/gone": "1", "seen": "1"})

		r.set("kept", "2")
		r.set("seen", "2")
		r.delete("seen")
		r.expect(tree{"kept": "2", "dir/gone": "1"})
		r.loaded.Store(true)
		r.scans(1)
		r.expect(tree{"kept": "2"})
	})
}

func TestACrashLeavesNothingUnaccountedFor(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		r.set("old/k", "1")
		// The record takes the intent, and nothing after it, as if the process had died.
		r.record.left.Store(1)
		r.set("new/k", "1")
		r.stop()
		r.record.left.Store(-1)
		r.must(r.record.Apply([]replica.Change{
			{Key: rowIntent + "unmade/k", Value: []byte(digest([]byte("1")))}, {Key: rowDir + "unmade", Value: []byte(marked)},
			{Key: rowIntent + "taken", Value: []byte(digest([]byte("1")))},
		}))
		r.plant("taken", "someone was quicker")
		for _, dir := range []string{".", "old", "new", "unmade"} {
			r.plant(dir+"/"+tempName, "half")
		}
		r.delete("new/k")
		r.start()
		r.expect(tree{"old/k": "1", "taken": "someone was quicker"})
	})
}

func TestAFullDiskIsReportedAndRetried(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		r.set("k", "1")
		r.set("big", "1")
		r.full.Store(true)
		r.set("k", "2")
		r.set("dir/new", "2")
		r.expectProblem("k", "no space")
		r.record.left.Store(0)
		r.expectProblem("dir/new", "no space")
		r.delete("big")
		r.scans(3)
		if r.expect(tree{"k": "1"}); r.Stats().Failing != 2 || r.logged("key=k ") != 1 {
			t.Errorf("%+v, and %d lines in the log", r.Stats(), r.logged("key=k "))
		}
		r.full.Store(false)
		r.scans(1)
		r.expect(tree{"k": "2"}) // a new file still needs room in the record
		r.record.left.Store(-1)
		r.scans(1)
		r.expect(tree{"k": "2", "dir/new": "2"})
	})
}

func TestTheRecordIsForOneFolderAndOneFormat(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		r.set("k", "1")
		r.set("same", "1")
		config := r.Config
		if _, err := Start(config); !errors.Is(err, ErrInUse) {
			t.Errorf("a second export got %v", err)
		}
		r.stop()
		r.dir += "2"
		r.plant("k", "theirs")
		r.plant("same", "1")
		r.start()
		r.set("same", "2")
		r.expect(tree{"k": "theirs", "same": "2"})
		r.stop()

		r.must(r.record.Apply([]replica.Change{{Key: rowFormat, Value: []byte("2")}}))
		if _, err := Start(config); err == nil || !strings.Contains(err.Error(), `format "2"`) {
			t.Errorf("got %v", err)
		}
	})
}

func FuzzKey(f *testing.F) {
	for _, key := range []string{"a/b", "../a", "/a", "a/./b", `a\b`, ".EARSHOT-tmp"} {
		f.Add(key)
	}
	f.Fuzz(func(t *testing.T, key string) {
		if CheckKey(key) == nil && (!filepath.IsLocal(key) || filepath.ToSlash(filepath.Clean(key)) != key || filepath.Base(key) == tempName) {
			t.Errorf("%q passed", key)
		}
	})
}

func FuzzRecord(f *testing.F) {
	f.Add("fa/b", "1")
	f.Add("f../a", "1")
	f.Add("ia", "short")
	f.Fuzz(func(t *testing.T, key, value string) {
		if key == "" || value == "" {
			return
		}
		store := replica.NewMemoryStore()
		for key, value := range map[string]string{rowFormat: recordFormat, rowFolder: "/out", key: value} {
			if err := store.Apply([]replica.Change{{Key: key, Value: []byte(value)}}); err != nil {
				t.Fatal(err)
			}
		}
		r, err := loadRecord(store, "/out")
		if err != nil {
			return
		}
		for _, rows := range r.rows {
			for path := range rows {
				if !filepath.IsLocal(path) {
					t.Errorf("the record may touch %q", path)
				}
			}
		}
	})
}
