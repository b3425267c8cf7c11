package earshot

import (
	"bytes"
	"errors"
	"runtime"
	"sync"
)

var errHandlerShutDown = errors.New("the handler has shut its node down")

// handlers has the running handlers by goroutine. Shutdown waits for them, so it
// has to know when one of them is its caller. The context cannot tell: a handler
// may pass any, and may pass its own to a goroutine that it does not wait for.
type handlers struct {
	mu      sync.Mutex
	replies map[string]func([]byte, error)
}

// enter notes that this goroutine runs a handler, and returns its key for take.
func (h *handlers) enter(reply func([]byte, error)) string {
	id := goroutineID()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.replies == nil {
		h.replies = make(map[string]func([]byte, error))
	}
	h.replies[id] = reply
	return id
}

// take returns the reply that a goroutine owes, once, or else nil.
func (h *handlers) take(id string) func([]byte, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	reply := h.replies[id]
	delete(h.replies, id)
	return reply
}

// answer replies to the request of a goroutine's handler, if there is one to reply to.
func (n *Node) answer(goroutine string, response []byte, err error) {
	if reply := n.handlers.take(goroutine); reply != nil {
		n.ifOpen(func() { reply(response, err) })
	}
}

// goroutineID reads the first line of a stack trace, "goroutine 7 [running]:". Go
// has no other way to tell goroutines apart.
func goroutineID() string {
	var trace [40]byte
	id, _, _ := bytes.Cut(trace[:runtime.Stack(trace[:], false)], []byte(" ["))
	return string(id)
}
