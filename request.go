package earshot

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// MaxRequest is the size of the largest payload of a request, or of a response.
// [WithMaxPayload] does not change it.
const MaxRequest = wire.MaxRequest

// Why a [Node.Request] failed, other than by its context or a [*HandlerError].
// With any of them, the handler may have run.
var (
	// ErrUnreachable says that a search found no route, that a link on it went down, or
	// that the node is shutting down.
	ErrUnreachable = errors.New("unreachable")
	// ErrNoHandler says that the node does not offer the service.
	ErrNoHandler = errors.New("no handler")
	// ErrBusy says that a queue on the way is full. Each link and each service
	// holds 1,024 requests or 64 MiB.
	ErrBusy = errors.New("busy")
)

// A HandlerError is the failure of a [Handler] on another node, or on this one.
type HandlerError struct {
	Node, Service string
	// Message is the text of the handler's error, up to 1 KiB of it.
	Message string
}

// Error names the service, the node and the failure.
func (e *HandlerError) Error() string {
	return fmt.Sprintf("earshot: service %q on %q failed: %s", e.Service, e.Node, e.Message)
}

// A Handler answers a request from the node with the ID from. It owns payload.
// Its context ends when the caller gives up, the path breaks, the handler is
// removed or the node closes. A panic counts as an error.
type Handler func(ctx context.Context, from string, payload []byte) ([]byte, error)

// Handle answers requests for a service until remove is called. A service has one
// handler, which runs on up to 64 goroutines at once. Neither remove nor
// [Node.Close] waits for those that are running, but [Node.Shutdown] does.
func (n *Node) Handle(service string, handler Handler) (remove func(), err error) {
	if handler == nil {
		return nil, errors.New("earshot: nil handler")
	}
	if err := checkName("service", service); err != nil {
		return nil, err
	}
	server := func(from string, payload []byte, reply func([]byte, error)) func() {
		ctx, cancel := context.WithCancel(n.life)
		ctx = context.WithValue(ctx, serving{n}, ctx)
		go func() {
			defer cancel()
			n.serve(ctx, handler, from, payload, reply)
		}()
		return cancel
	}
	var withdraw func()
	err = n.do(func(proto.Time) (err error) {
		if withdraw, err = n.eng.Requests().Handle(service, server); err != nil {
			return fmt.Errorf("earshot: handle %q: %w", service, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return func() { n.ifOpen(withdraw) }, nil
}

// serving is the key under which a handler's context holds itself.
type serving struct{ n *Node }

// inHandler reports whether the context comes from a handler that is still at work.
func (n *Node) inHandler(ctx context.Context) bool {
	handler, ok := ctx.Value(serving{n}).(context.Context)
	return ok && handler.Err() == nil
}

func (n *Node) serve(ctx context.Context, handler Handler, from string, payload []byte, reply func([]byte, error)) {
	goroutine := n.handlers.enter(reply)
	var response []byte
	text, failed := "the handler did not return", true
	defer func() {
		if p := recover(); p != nil {
			text = fmt.Sprintf("panic: %v", p)
			n.log.Error("handler panicked", "from", from, "panic", p)
		}
		var err error
		if failed {
			err = errors.New(text)
		}
		n.answer(goroutine, response, err)
	}()
	// The error becomes text here, since no caller's code may run under the lock.
	if result, err := handler(ctx, from, payload); err != nil {
		text = err.Error()
	} else {
		response, failed = bytes.Clone(result), false
	}
}

// ifOpen calls f as do does, for an event that means nothing to a closed node.
func (n *Node) ifOpen(f func()) {
	_ = n.do(func(proto.Time) error {
		f()
		return nil
	})
}

// Request calls the handler of a service on one node, and returns its response.
// Other nodes relay it if need be. The handler runs at most once: the request is
// sent again only if it is known not to have arrived.
//
// It reaches any living node of the connected graph, and searches for one to which
// it knows no route. If the search fails, or a link on the way breaks, the error
// matches [ErrUnreachable]. A search takes a round trip across the cluster, and is
// repeated for a few seconds while links are changing. No request waits more than
// 30 s for a route.
//
// Two peers that ask each other about once a second or more get a link of their
// own, up to 8 for each node.
//
// Once [Node.Shutdown] has begun, it fails with an error that matches
// [net.ErrClosed], unless ctx comes from one of this node's running handlers.
func (n *Node) Request(ctx context.Context, to, service string, payload []byte) ([]byte, error) {
	if err := checkRequest(ctx, to, service, payload); err != nil {
		return nil, err
	}
	payload = bytes.Clone(payload)
	answer := make(chan *wire.Response, 1)
	var cancel func()
	var counted countedRequest
	nested := n.inHandler(ctx)
	err := n.do(func(now proto.Time) error {
		if n.stopping && !nested {
			return errStopping
		}
		counted = n.sent.begin(service)
		cancel = n.eng.Requests().Start(now, to, service, payload, func(r *wire.Response) { answer <- r })
		return nil
	})
	if err != nil {
		return nil, err
	}
	select {
	case r := <-answer:
		if r.Status != wire.ReplyOK && n.life.Err() != nil {
			break
		}
		counted.end(r.Status, nil)
		return responseOf(r, to, service)
	case <-n.Done():
	case <-ctx.Done():
		n.ifOpen(cancel)
		counted.end(wire.ReplyCanceled, ctx.Err())
		return nil, requestError(to, service, contextError(ctx))
	}
	counted.end(wire.ReplyCanceled, nil)
	return nil, n.closedError()
}

func checkRequest(ctx context.Context, to, service string, payload []byte) error {
	switch {
	case ctx == nil:
		return errNilContext
	case ctx.Err() != nil:
		return requestError(to, service, contextError(ctx))
	case to == "" || len(to) > wire.MaxID:
		return fmt.Errorf("earshot: a request needs an ID of 1 to %d bytes, not %d", wire.MaxID, len(to))
	case len(payload) > MaxRequest:
		return fmt.Errorf("earshot: %w: %d bytes, over the limit of %d for a request", ErrTooLarge, len(payload), MaxRequest)
	}
	return checkName("service", service)
}

func responseOf(r *wire.Response, to, service string) ([]byte, error) {
	var err error
	switch r.Status {
	case wire.ReplyOK:
		return r.Payload, nil
	case wire.ReplyUnreachable:
		err = ErrUnreachable
	case wire.ReplyNoHandler:
		err = ErrNoHandler
	case wire.ReplyBusy:
		err = ErrBusy
	default:
		return nil, &HandlerError{Node: to, Service: service, Message: r.Reason}
	}
	if r.Reason != "" {
		err = fmt.Errorf("%w: %s", err, r.Reason)
	}
	return nil, requestError(to, service, err)
}

func requestError(to, service string, cause error) error {
	return fmt.Errorf("earshot: request for %q to %q: %w", service, to, cause)
}
