package request

import (
	"errors"
	"slices"

	"github.com/earshot-go/earshot/internal/wire"
)

// maxRunning bounds the requests that one service works on at a time.
const maxRunning = 64

// A Server starts work on a request and returns a function that interrupts it.
// Later, as an event of its own, it calls reply exactly once, even if it was
// interrupted.
type Server func(from string, payload []byte, reply func(payload []byte, err error)) (interrupt func())

type service struct {
	name    string
	server  Server
	running []*call
	waiting []job
	queued  int // payload bytes in waiting
}

type job struct {
	call *call
	req  *wire.Request
}

// Handle offers a service. The function that it returns withdraws it, and fails
// the requests that it has not answered.
func (m *Machine) Handle(name string, server Server) (withdraw func(), err error) {
	if m.services[name] != nil {
		return nil, errors.New("the service already has a handler")
	}
	s := &service{name: name, server: server}
	m.services[name] = s
	return func() { m.withdraw(s) }, nil
}

func (m *Machine) withdraw(s *service) {
	if m.services[s.name] != s {
		return
	}
	delete(m.services, s.name)
	for _, j := range s.waiting {
		m.fail(j.call, wire.ReplyNoHandler, "it was removed")
	}
	s.waiting = nil
	for _, c := range s.running {
		m.fail(c, wire.ReplyNoHandler, "it was removed")
		c.abandon()
	}
}

// An Observer is told of each request that is made of this node, and whether the service
// is offered. It returns what to call with the answer, or nil.
type Observer func(service string, offered bool) (ended func(wire.ReplyStatus))

// Observe sets the machine's one observer.
func (m *Machine) Observe(o Observer) { m.observer = o }

func (m *Machine) observe(c *call, service string) {
	offered := m.services[service] != nil
	if m.observer == nil || service == probeService && !offered {
		return
	}
	if ended, answer := m.observer(service, offered), c.answer; ended != nil {
		c.answer = func(r *wire.Response) {
			ended(r.Status)
			answer(r)
		}
	}
}

func (m *Machine) serve(c *call, req *wire.Request) {
	m.observe(c, req.Service)
	switch s := m.services[req.Service]; {
	case s == nil:
		m.finish(c, wire.Response{Status: wire.ReplyNoHandler})
	case len(s.running) < maxRunning:
		m.run(s, job{c, req})
	case len(s.waiting) >= maxOpen || s.queued+len(req.Payload) > maxQueued:
		m.fail(c, wire.ReplyBusy, "the handler's queue is full")
	default:
		s.waiting = append(s.waiting, job{c, req})
		s.queued += len(req.Payload)
		c.abandon = func() { s.take(slices.Index(s.waiting, job{c, req})) }
	}
}

func (s *service) take(i int) job {
	j := s.waiting[i]
	s.waiting = slices.Delete(s.waiting, i, i+1)
	s.queued -= len(j.req.Payload)
	return j
}

// run gives a request to the server. It keeps its place until the server
// replies, so that callers who give up cannot pile up work.
func (m *Machine) run(s *service, j job) {
	c := j.call
	s.running = append(s.running, c)
	c.abandon = s.server(j.req.From, j.req.Payload, func(payload []byte, err error) {
		switch {
		case err != nil:
			m.fail(c, wire.ReplyFailed, "%v", err)
		case len(payload) > wire.MaxRequest:
			m.fail(c, wire.ReplyFailed, "the response has %d bytes, and the limit is %d", len(payload), wire.MaxRequest)
		default:
			m.finish(c, wire.Response{Payload: payload})
		}
		s.running = slices.DeleteFunc(s.running, func(r *call) bool { return r == c })
		if len(s.waiting) > 0 {
			m.run(s, s.take(0))
		}
	})
}
