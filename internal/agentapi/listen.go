package agentapi

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// ErrInUse says that a living process has the socket.
var ErrInUse = errors.New("another process is listening there")

// An Address is where the API is: a Unix socket's path, or a TCP host:port.
type Address struct{ network, addr string }

// ParseAddress takes anything but host:port for a path.
func ParseAddress(text string) (Address, error) {
	if strings.Contains(text, "://") {
		return Address{}, fmt.Errorf("%q is a URL: give a socket's path, or HOST:PORT", text)
	}
	if _, port, err := net.SplitHostPort(text); err == nil && !strings.ContainsAny(text, `/\`) {
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return Address{}, fmt.Errorf("%q has no valid port; for a socket of that name, put ./ before it", text)
		}
		return Address{"tcp", text}, nil
	}
	if strings.HasPrefix(text, "@") {
		text = "./" + text // or Linux would make an abstract socket, which anyone may use
	}
	if limit := len(syscall.RawSockaddrUnix{}.Path) - 1; len(text) > limit {
		return Address{}, fmt.Errorf("the socket's path is too long: it has %d bytes, and this system allows %d; use a shorter or a relative one", len(text), limit)
	}
	if text == "" || strings.Contains(text, "\x00") {
		return Address{}, fmt.Errorf("%q is not a path", text)
	}
	return Address{"unix", text}, nil
}

func (a Address) String() string { return a.addr }

// IsTCP reports whether the address needs a token.
func (a Address) IsTCP() bool { return a.network == "tcp" }

// Listen opens the address. A socket is for its owner alone from the start. It takes
// the place of one that a dead process left, and of nothing else.
func (a Address) Listen() (net.Listener, error) {
	if a.IsTCP() {
		return net.Listen(a.network, a.addr)
	}
	if err := removeStale(a.addr); err != nil {
		return nil, fmt.Errorf("%s: %w", a.addr, err)
	}
	return listenPrivately(a.addr)
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return errors.New("it exists and is not a socket, so it is left alone")
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	switch {
	case err == nil:
		conn.Close()
		return ErrInUse
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	}
	return fmt.Errorf("cannot tell whether the socket is in use: %w", err)
}
