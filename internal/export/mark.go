package export

import (
	"io/fs"
	"os"
)

const (
	// markName is an extended attribute of each file and folder that an export makes. It
	// holds the SHA-256 of the path, so a copy under another name is not taken for ours.
	// The mark outlasts a lost record. A file system that has no such attributes goes without.
	markName = "user.earshot.export"
	// maxStrangers bounds the unmarked names that reclaim looks at.
	maxStrangers = 100_000
)

func mark(file *os.File, key string) { setAttribute(file, markName, digest([]byte(key))) }

// isMarked reports whether an export made what is at key, which has the given type.
func (f *folder) isMarked(key string, kind fs.FileMode) (found bool) {
	if !kind.IsRegular() && !kind.IsDir() {
		return false
	}
	_ = f.inParent(key, false, func(dir *os.Root, name string) error { // what cannot be opened is left alone
		file, err := dir.OpenFile(name, os.O_RDONLY|noBlock, 0)
		if err == nil {
			found = hasAttribute(file, markName, digest([]byte(key)))
			file.Close()
		}
		return err
	})
	return found
}

// reclaim fills a new record from the marks, so that an agent which has lost its data
// still removes the files of keys that were deleted meanwhile.
func (f *files) reclaim() {
	strangers := 0
	_ = fs.WalkDir(f.folder.root.FS(), ".", func(key string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || CheckKey(key) != nil || !f.folder.isMarked(key, entry.Type()):
			if strangers++; strangers > maxStrangers {
				return fs.SkipAll
			}
		case entry.IsDir():
			f.record.set(rowDir, key, marked)
		default:
			f.record.set(rowFile, key, marked)
		}
		return nil
	})
}
