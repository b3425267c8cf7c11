//go:build linux || darwin || freebsd || netbsd

package export

import (
	"os"

	"golang.org/x/sys/unix"
)

func setAttribute(file *os.File, name, value string) {
	_ = unix.Fsetxattr(int(file.Fd()), name, []byte(value), 0) // not every file system has them
}

func hasAttribute(file *os.File, name, value string) bool {
	found := make([]byte, len(value))
	n, err := unix.Fgetxattr(int(file.Fd()), name, found)
	return err == nil && n == len(value) && string(found) == value
}
