//go:build unix && !linux

package agentapi

import (
	"net"
	"syscall"
)

// listenPrivately changes the whole process's umask for a moment, so the agent
// calls it before it starts anything that makes files.
func listenPrivately(path string) (net.Listener, error) {
	defer syscall.Umask(syscall.Umask(0o177))
	return net.Listen("unix", path)
}
