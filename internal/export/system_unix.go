//go:build unix

package export

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
)

// noBlock keeps a named pipe, put in a file's place, from holding up an open.
const noBlock = syscall.O_NONBLOCK

// lockFolder keeps other exports out until dir is closed. A file system that
// cannot lock a directory goes without.
func lockFolder(dir *os.File) error {
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return ErrInUse
	}
	return nil
}

// keepOwner gives a new file the group and the owner of the one that it replaces, as far
// as this process may. Without them the same mode could shut the file's reader out.
func keepOwner(file *os.File, old os.FileInfo) {
	if stat, ok := old.Sys().(*syscall.Stat_t); ok {
		_ = file.Chown(-1, int(stat.Gid))
		_ = file.Chown(int(stat.Uid), -1)
	}
}

// killWithChildren makes the time limit end what the command has started, too.
func killWithChildren(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}
