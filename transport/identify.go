package transport

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A hello that is addressed to nobody asks who is there. The listener authenticates it
// and answers with its own, and the dialler hangs up. Neither handler hears of it.

// Identify returns the ID of the node at addr, which need not admit this one. It makes no
// link and disturbs none. It gives up as [Transport.Dial] does, but never rests.
// Another node that has this one's ID is refused.
func (t *Transport) Identify(ctx context.Context, addr string) (string, error) {
	d := &dial{identifies: true}
	err := t.runDial(ctx, d, addr)
	if id := d.found.Load(); id != nil {
		return *id, nil
	}
	return "", err
}

// ask is the dialler's half. Once it has the ID it ends the dial, as a link would.
func (l *Link) ask(ctx context.Context, d *dial, creds *credentials) error {
	s, reply, err := l.greet(ctx, creds)
	self := false // a node of the first release is never this one
	if id, ok := l.t.namedIn(err); ok {
		l.peer = id
	} else if err != nil {
		return err
	} else if err := s.authenticate(reply); err != nil {
		return err
	} else {
		l.peer, self = reply.From, reply.Incarnation == l.t.incarnation
	}
	if l.peer == "" || len(l.peer) > wire.MaxID {
		return violation(fmt.Errorf("the other end's ID has %d bytes", len(l.peer)))
	}
	if creds.user != nil { // TLS has checked the chain
		if err := checkName(s.state.PeerCertificates[0], l.peer); err != nil {
			return refusal(err)
		}
	}
	if l.peer == l.t.id && !self {
		return refusal(fmt.Errorf("%w: both ends are %q", proto.ErrDuplicateID, l.t.id))
	}
	d.found.CompareAndSwap(nil, &l.peer)
	d.cancel(errSpare)
	return errSpare
}

// namedIn returns the ID in the refusal with which a node of the first release answers the
// question. It gives that only to a dialler that has authenticated, but adds no proof.
func (t *Transport) namedIn(err error) (id string, ok bool) {
	remote, ok := errors.AsType[*remoteError](err)
	if !ok || !errors.Is(remote, proto.ErrRefused) {
		return "", false
	}
	quoted, ok := strings.CutPrefix(remote.text, fmt.Sprintf(`another node is at the address: %q wanted "" and reached `, t.id))
	id, err = strconv.Unquote(quoted)
	return id, ok && err == nil
}

// introduce is the listener's half.
func (l *Link) introduce(ctx context.Context, s *session) error {
	reply, err := l.hello(s)
	if err != nil {
		return err
	}
	if err := l.writeHandshake(reply); err != nil {
		return err
	}
	select { // closing at once could lose the reply
	case <-l.conn.Context().Done():
	case <-ctx.Done():
	}
	hangUp(l.conn, proto.ErrUnused)
	return nil
}
