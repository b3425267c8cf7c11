//go:build !unix

package agentapi

import (
	"errors"
	"net"
)

func listenPrivately(string) (net.Listener, error) {
	return nil, errors.New("this system has no file mode to keep a socket to its owner: use HOST:PORT and a token")
}
