//go:build unix

package export

import (
	"os"
	"syscall"
	"testing"

	"github.com/earshot-go/earshot/replica"
)

func TestAReplacedFileKeepsItsOwner(t *testing.T) {
	if os.Getuid() != 0 {
		t.Skip("only root can give a file away")
	}
	inRig(t, func(r *rig) {
		r.start()
		r.set("k", "old")
		r.must(os.Chown(r.path("k"), 12, 34))
		r.set("k", "new")
		r.expect(tree{"k": "new"})
		var stat syscall.Stat_t
		if r.must(syscall.Stat(r.path("k"), &stat)); stat.Uid != 12 || stat.Gid != 34 {
			t.Errorf("it belongs to %d:%d", stat.Uid, stat.Gid)
		}
	})
}

func TestAnExportThatLostItsRecordTakesItsFilesBack(t *testing.T) {
	probe, err := os.Create(t.TempDir() + "/probe")
	if err != nil {
		t.Fatal(err)
	}
	defer probe.Close()
	if setAttribute(probe, markName, "1"); !hasAttribute(probe, markName, "1") {
		t.Skip("this file system has no extended attributes")
	}
	inRig(t, func(r *rig) {
		r.plant("theirs/file", "t")
		r.start()
		for _, key := range []string{"changed", "deleted/deep/file", "theirs/ours", "renamed"} {
			r.set(key, "old")
		}
		r.stop()
		r.must(os.Rename(r.path("renamed"), r.path("backup")))
		r.must(os.Symlink("changed", r.path("link")))

		r.record.Store = replica.NewMemoryStore()
		r.newMap()
		r.loaded.Store(false)
		r.start()
		r.set("changed", "new")
		r.scans(1)
		r.expect(tree{"changed": "new", "deleted/deep/file": "old", "theirs/ours": "old", "theirs/file": "t", "backup": "old", "link": "link"})
		r.loaded.Store(true)
		r.scans(1)
		r.expect(tree{"changed": "new", "theirs/file": "t", "backup": "old", "link": "link"})

		// A record from a backup lacks the later files.
		r.set("later", "old")
		r.stop()
		r.must(r.record.Apply([]replica.Change{{Key: rowFile + "later"}}))
		r.set("later", "new")
		r.start()
		r.expect(tree{"changed": "new", "later": "new", "theirs/file": "t", "backup": "old", "link": "link"})
	})
}
