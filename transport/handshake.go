package transport

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// After TLS, a connection becomes a link in three frames on its control stream:
//
//	dialler:        LinkHello
//	listener:       LinkHello
//	the lesser ID:  LinkChosen
//
// Only one end chooses, so when both dial at once they agree on the connection
// before either has announced one.

// maxHello bounds the frames that are read before a link is up.
const maxHello = 4 << 10

var (
	errSlowHandshake = errors.New("the handshake took too long")
	errStalled       = worded{proto.ErrNoAnswer, "the handshake stalled: it began, and then there was no answer"}
	errDropped       = errors.New("the other end dropped the handshake: it took too long, or that end has restarted")
)

// call is the dialler's half of the handshake.
func (l *Link) call(ctx context.Context, d *dial, creds *credentials) error {
	if d.identifies {
		return l.ask(ctx, d, creds)
	}
	l.peer = d.id
	s, reply, err := l.greet(ctx, creds)
	if err != nil {
		return err
	}
	if err := s.authenticate(reply); err != nil {
		return err
	}
	if err := l.checkEnds(reply); err != nil {
		return err
	}
	if !l.t.handler.Admit(l.peer) {
		return l.notListed("")
	}
	return l.settle(ctx)
}

// greet sends the dialler's hello, and reads the reply.
func (l *Link) greet(ctx context.Context, creds *credentials) (s *session, reply *wire.LinkHello, err error) {
	s = &session{creds: creds, state: l.conn.ConnectionState().TLS, dialler: true}
	if l.control, err = l.conn.OpenStream(); err != nil {
		return s, nil, explain(err)
	}
	hello, err := l.hello(s)
	if err != nil {
		return s, nil, err
	}
	if err := l.writeHandshake(hello); err != nil {
		return s, nil, err
	}
	reply, err = readHandshake[*wire.LinkHello](ctx, l)
	return s, reply, err
}

// answer is the listener's half of the handshake. It gives nothing away until
// the dialler has authenticated.
func (l *Link) answer(ctx context.Context) (err error) {
	if l.control, err = l.conn.AcceptStream(ctx); err != nil {
		return explain(err)
	}
	hello, err := readHandshake[*wire.LinkHello](ctx, l)
	if err != nil {
		return err
	}
	l.peer = hello.From
	tk := ticketOf(l.conn.Context())
	s := &session{creds: tk.creds, state: l.conn.ConnectionState().TLS}
	if err := s.authenticate(hello); err != nil {
		return err
	}
	tk.leave()
	if hello.To == "" {
		return l.introduce(ctx, s)
	}
	if err := l.checkEnds(hello); err != nil {
		return err
	}
	if err := l.admit(ctx); err != nil {
		return err
	}
	// The dialler may take our hello for a yes, so a twin must be found first.
	if err := l.contest(ctx); err != nil {
		return err
	}
	reply, err := l.hello(s)
	if err != nil {
		return err
	}
	return l.settle(ctx, reply)
}

// contest returns an error if another incarnation has the better right to the dialler's ID.
func (l *Link) contest(ctx context.Context) (err error) {
	for {
		before := l.t.linkTo(l.peer)
		if vet := l.t.vet; vet != nil {
			if l.preferred, err = vet(ctx, l.peer, l.incarnation, l.conn.RemoteAddr()); ctx.Err() != nil {
				return context.Cause(ctx)
			} else if err != nil {
				return refusal(err)
			}
		}
		old := cmp.Or(l.t.linkTo(l.peer), before)
		if old == nil || old.incarnation == l.incarnation {
			return nil
		}
		// A link that is pruned before it has answered says nothing of its peer.
		if err := l.displace(ctx, old); err != nil || !errors.Is(context.Cause(old.ctx), proto.ErrUnused) {
			return err
		}
	}
}

func (l *Link) hello(s *session) (*wire.LinkHello, error) {
	hello := &wire.LinkHello{From: l.t.id, To: l.peer, Incarnation: l.t.incarnation}
	return hello, s.sign(hello)
}

// authenticate checks that a hello is from whom it says.
func (s *session) authenticate(hello *wire.LinkHello) error {
	switch err := s.check(hello); {
	case errors.Is(err, errClosed):
		return errClosed // the check was cut short, and nothing is wrong with the peer
	case err != nil:
		return refusal(worded{errors.Join(proto.ErrCredentials, err), err.Error()})
	}
	return nil
}

// checkEnds checks that an authenticated hello is between the right two nodes.
func (l *Link) checkEnds(hello *wire.LinkHello) error {
	switch {
	case hello.To != l.t.id:
		return refusal(fmt.Errorf("%w: %q wanted %q and reached %q", proto.ErrWrongNode, hello.From, hello.To, l.t.id))
	case hello.From != l.peer:
		return refusal(fmt.Errorf("%w: %q wanted %q and reached %q", proto.ErrWrongNode, l.t.id, l.peer, hello.From))
	case hello.From == l.t.id:
		return refusal(fmt.Errorf("%w: both ends are %q", proto.ErrDuplicateID, l.t.id))
	}
	l.incarnation = hello.Incarnation
	return nil
}

// admit takes a node that has dialled as a peer or as a guest, or returns why not.
func (l *Link) admit(ctx context.Context) error {
	if l.t.handler.Admit(l.peer) {
		return nil
	} else if l.t.guest == nil {
		return l.notListed("")
	}
	err := l.t.guest(ctx, l.peer)
	if l.guest = err == nil; errors.Is(err, proto.ErrNotListed) {
		return l.notListed(", which does not accept it as a guest")
	}
	return err
}

func (l *Link) notListed(more string) error {
	return worded{proto.ErrNotListed, fmt.Sprintf("%q is not a peer of %q%s", l.peer, l.t.id, more)}
}

func (l *Link) chooser() bool { return l.t.id < l.peer }

// settle makes the connection the pair's link, or returns why not. It first
// sends the frames that this end still owes.
func (l *Link) settle(ctx context.Context, owed ...wire.Frame) error {
	if !l.chooser() {
		if err := l.writeHandshake(owed...); err != nil {
			return err
		}
		chosen, err := readHandshake[*wire.LinkChosen](ctx, l)
		if err != nil {
			return err
		}
		l.serial = chosen.Serial
	}
	for {
		old, err := l.t.claim(l)
		if err != nil {
			return err
		}
		if old == nil {
			break
		}
		if err := l.displace(ctx, old); err != nil {
			return err
		}
	}
	if l.chooser() {
		if err := l.writeHandshake(append(owed, &wire.LinkChosen{Serial: l.serial})...); err != nil {
			l.Close(err)
		}
	}
	l.start()
	return nil
}

func (t *Transport) linkTo(id string) *Link {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.links[id]
}

// claim makes l the link to its peer, or returns the one that is in the way.
func (t *Transport) claim(l *Link) (old *Link, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return nil, errClosed
	}
	if err := context.Cause(l.conn.Context()); err != nil {
		return nil, explain(err)
	}
	if old = t.links[l.peer]; old != nil {
		return old, nil
	}
	if l.chooser() {
		t.serial++
		l.serial = t.serial
	}
	t.links[l.peer] = l
	return nil, nil
}

// displace ends the old link to l's peer and waits for its LinkDown, unless
// the old link has the better right.
func (l *Link) displace(ctx context.Context, old *Link) error {
	<-old.up
	same := old.incarnation == l.incarnation
	switch {
	case same && !l.chooser():
		if l.serial < old.serial {
			return errSpare
		}
	case same || !l.preferred || l.remote() == old.remote():
		switch alive, err := l.challenge(ctx, old); {
		case err != nil:
			return err
		case alive && same:
			return errSpare
		case alive:
			return refusal(&proto.RivalError{Run: l.incarnation, Detail: fmt.Sprintf("another live node is already linked as %q", l.peer)})
		}
	}
	old.Close(proto.ErrReplaced)
	<-old.down
	return nil
}

// challenge reports whether the link that is in l's way answers a probe in time.
func (l *Link) challenge(ctx context.Context, old *Link) (alive bool, err error) {
	patience := timers.Probe(timers.RestartProbe, old.RTT())
	switch {
	case l.incarnation == old.incarnation:
		patience = timers.RedialProbe
	case l.remote() == old.remote(), l.t.vet == nil:
		// The owner's grace is for a newcomer that Vet has not preferred, at another address.
		patience = max(timers.RestartProbe, min(patience, 2*old.RTT()))
	}
	answer, late, repeat := old.probe(), time.After(patience), time.Tick(timers.ProbeRepeat+old.RTT())
	for {
		select {
		case <-answer:
			return true, nil
		case <-ctx.Done():
			return false, context.Cause(ctx)
		case <-l.conn.Context().Done():
			return false, explain(context.Cause(l.conn.Context()))
		case <-old.ctx.Done():
			return false, nil
		case <-late:
			return false, nil
		case <-repeat:
			old.Repeat()
		}
	}
}

func (l *Link) writeHandshake(frames ...wire.Frame) error {
	var b []byte
	for _, f := range frames {
		b = appendFrame(b, f)
	}
	return l.write(l.control, b)
}

// readHandshake reads one frame of type F from the control stream, and not a
// byte beyond it.
func readHandshake[F wire.Frame](ctx context.Context, l *Link) (F, error) {
	var want F
	stop := context.AfterFunc(ctx, func() { _ = l.control.SetReadDeadline(time.Now()) })
	b, err := readSmallFrame(l.control)
	if !stop() {
		return want, context.Cause(ctx)
	}
	if err != nil {
		return want, explain(err)
	}
	l.t.received.Add(uint64(headerSize + len(b)))
	f, err := wire.Decode(b)
	if err != nil {
		return want, violation(err)
	}
	got, ok := f.(F)
	if !ok {
		return want, violation(fmt.Errorf("a frame of kind %d in the handshake, where kind %d belongs", f.Kind(), want.Kind()))
	}
	return got, nil
}

func readSmallFrame(r io.Reader) ([]byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > maxHello {
		return nil, violation(fmt.Errorf("a handshake frame of %d bytes is over the limit of %d", size, maxHello))
	}
	b := make([]byte, size)
	_, err := io.ReadFull(r, b)
	return b, err
}
