//go:build unix

package main

import (
	"errors"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/term"
)

// readInBackground returns an input that waits while a shell has the agent in the
// background. A plain read of the terminal would suspend the whole process.
func readInBackground(in io.Reader) io.Reader {
	if f, ok := in.(*os.File); !ok || !term.IsTerminal(int(f.Fd())) {
		return in
	}
	signal.Ignore(syscall.SIGTTIN) // such a read then fails with EIO
	return terminalReader{in}
}

type terminalReader struct{ io.Reader }

func (r terminalReader) Read(p []byte) (int, error) {
	for {
		if n, err := r.Reader.Read(p); n > 0 || !errors.Is(err, syscall.EIO) {
			return n, err
		}
		time.Sleep(250 * time.Millisecond) // SIGCONT does not come when a running job gets the terminal back
	}
}
