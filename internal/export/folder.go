package export

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/earshot-go/earshot/replica"
)

// tempName holds a file's next content until that is complete. A folder has one
// writer, so one name serves, and what a crash leaves is easy to find.
const tempName = reserved + "-tmp"

var errForeign = errors.New("a file that the agent did not write is in the way")

// A folder is the directory of an export. No method follows a symbolic link in it.
type folder struct {
	path    string // absolute, with links resolved
	root    *os.Root
	lock    *os.File
	touched map[string]bool // directories whose entries have changed since flush
	// fill writes a temporary file's content to the disk.
	fill func(*os.File, []byte) error
}

func openFolder(name string) (*folder, error) {
	f := &folder{touched: map[string]bool{}, fill: writeAndSync}
	err := os.MkdirAll(name, 0o755)
	if err == nil {
		f.path, err = filepath.Abs(name)
	}
	if err == nil {
		f.path, err = filepath.EvalSymlinks(f.path)
	}
	if err == nil {
		err = f.reopen()
	}
	return f, err
}

// reopen makes sure that root is what the path names, since someone may have removed that.
func (f *folder) reopen() error {
	if err := os.MkdirAll(f.path, 0o755); err != nil {
		return err
	}
	named, err := os.Lstat(f.path)
	if err != nil {
		return err
	}
	if f.root != nil && isRootOf(f.root, named) {
		return nil
	}
	f.close()
	root, err := os.OpenRoot(f.path)
	if err != nil {
		return err
	}
	if !isRootOf(root, named) {
		err = fmt.Errorf("%s has become a symbolic link", f.path)
	} else if f.lock, err = root.Open("."); err == nil {
		err = lockFolder(f.lock)
	}
	if f.root = root; err != nil {
		f.close()
	}
	return err
}

func isRootOf(root *os.Root, info fs.FileInfo) bool {
	opened, err := root.Stat(".")
	return err == nil && os.SameFile(opened, info)
}

func (f *folder) close() {
	if f.root != nil {
		f.root.Close()
	}
	if f.lock != nil {
		f.lock.Close()
	}
	f.root, f.lock = nil, nil
}

// A blockedError says that what has to be a directory is something else.
type blockedError struct {
	path string
	mode fs.FileMode
}

func (e *blockedError) Error() string {
	if e.mode&fs.ModeSymlink != 0 {
		return fmt.Sprintf("%q is a symbolic link, which the agent does not follow", e.path)
	}
	return fmt.Sprintf("%q is a file, and this key needs it as a folder", e.path)
}

// isAbsent reports whether an error shows that a path has no file.
func isAbsent(err error) bool {
	_, blocked := errors.AsType[*blockedError](err)
	return blocked || errors.Is(err, fs.ErrNotExist)
}

// inParent calls use with the directory that holds key, and key's last part. os.Root
// would follow a link that stays inside it, so the way down is taken step by step.
func (f *folder) inParent(key string, create bool, use func(dir *os.Root, name string) error) error {
	dir := f.root
	for parent := range Parents(key) {
		name := path.Base(parent)
		info, err := dir.Lstat(name)
		if create && errors.Is(err, fs.ErrNotExist) {
			if err = dir.Mkdir(name, 0o755); err == nil {
				if made, err := dir.OpenFile(name, os.O_RDONLY|noBlock, 0); err == nil {
					mark(made, parent)
					made.Close()
				}
				f.touched[path.Dir(parent)] = true
				info, err = dir.Lstat(name)
			}
		}
		if err != nil {
			return err
		}
		if !info.IsDir() {
			return &blockedError{parent, info.Mode()}
		}
		if dir, err = dir.OpenRoot(name); err != nil {
			return err
		}
		defer dir.Close()
		if !isRootOf(dir, info) {
			return fmt.Errorf("%q was replaced while the agent opened it", parent)
		}
	}
	return use(dir, path.Base(key))
}

func (f *folder) stat(key string) (info fs.FileInfo, err error) {
	err = f.inParent(key, false, func(dir *os.Root, name string) (err error) {
		info, err = dir.Lstat(name)
		return err
	})
	return info, err
}

// read returns the content of the file that stat found. It reports false for
// anything that cannot be a value's file.
func (f *folder) read(key string, info fs.FileInfo) (content []byte, ok bool) {
	if !info.Mode().IsRegular() || info.Size() > replica.MaxValue {
		return nil, false
	}
	err := f.inParent(key, false, func(dir *os.Root, name string) error {
		file, err := dir.OpenFile(name, os.O_RDONLY|noBlock, 0)
		if err != nil {
			return err
		}
		defer file.Close()
		if opened, err := file.Stat(); err != nil || !os.SameFile(opened, info) {
			return errForeign
		}
		content, err = io.ReadAll(io.LimitReader(file, replica.MaxValue+1))
		return err
	})
	return content, err == nil
}

// write gives key a file in one step. Unless replace is set, it fails if there is one.
func (f *folder) write(key string, content []byte, replace bool) error {
	return f.inParent(key, true, func(dir *os.Root, name string) error {
		_ = dir.Remove(tempName) // if one is there and stays, creating it fails
		temp, err := dir.OpenFile(tempName, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		if err != nil {
			return err
		}
		defer dir.Remove(tempName) //nolint:errcheck // a rename has taken it, unless that failed
		mark(temp, key)
		if old, statErr := dir.Lstat(name); statErr == nil && old.Mode().IsRegular() {
			keepOwner(temp, old)
			err = temp.Chmod(old.Mode().Perm())
		}
		if err == nil {
			err = f.fill(temp, content)
		}
		if err := errors.Join(err, temp.Close()); err != nil {
			return err
		}
		f.touched[path.Dir(key)] = true
		if !replace {
			// A link, unlike a rename, cannot take the place of a file that has just appeared.
			if dir.Link(tempName, name) == nil {
				return nil
			}
			if _, err := dir.Lstat(name); !errors.Is(err, fs.ErrNotExist) {
				return errForeign
			}
		}
		return dir.Rename(tempName, name) // also for file systems that have no links
	})
}

func writeAndSync(file *os.File, content []byte) error {
	if _, err := file.Write(content); err != nil {
		return err
	}
	return file.Sync()
}

// remove takes away a file, or with isDir an empty directory. It is no error if
// the path names nothing of that kind.
func (f *folder) remove(key string, isDir bool) error {
	err := f.inParent(key, false, func(dir *os.Root, name string) error {
		info, err := dir.Lstat(name)
		if err != nil || info.IsDir() != isDir {
			return err
		}
		f.touched[path.Dir(key)] = true
		return dir.Remove(name)
	})
	if isAbsent(err) {
		return nil
	}
	return err
}

// flush asks that the changed directories survive a power cut. Not every system can
// do that, and the next start puts right what is lost, so a failure is passed over.
func (f *folder) flush() {
	for name := range f.touched {
		if dir, err := f.root.OpenFile(name, os.O_RDONLY|noBlock, 0); err == nil {
			_ = dir.Sync()
			dir.Close()
		}
	}
	clear(f.touched)
}
