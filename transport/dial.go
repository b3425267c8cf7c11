package transport

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A dial is a call of Dial, which ends as soon as any link to its peer is up, or of Confirm
// or Identify.
type dial struct {
	id, addr   string
	confirms   bool
	identifies bool // it has no ID, and is to find one
	found      atomic.Pointer[string]
	cancel     context.CancelCauseFunc
}

// Dial makes one attempt to link to the peer, on every address that addr now
// resolves to. It returns nil once a link to the peer is up, whichever end
// dialled it, and gives up after a silence set by [Config.LinkTimeout].
//
// It may be called often. A name that keeps failing is looked up less often, and a
// borrowed socket now and then rests from an address that has long been silent.
// Meanwhile Dial returns the last error at once.
func (t *Transport) Dial(ctx context.Context, id, addr string) error {
	return t.runDial(ctx, &dial{id: id}, addr)
}

// Confirm makes sure that the link to a peer leads to the process at addr, and returns
// that one's incarnation. It dials if the link has another address, or there is none.
// If a different incarnation answers, its connection takes the link's place.
func (t *Transport) Confirm(ctx context.Context, id, addr string) (incarnation uint64, err error) {
	if err := t.runDial(ctx, &dial{id: id, confirms: true}, addr); err != nil {
		return 0, err
	}
	if l := t.linkTo(id); l != nil {
		return l.incarnation, nil
	}
	return 0, fmt.Errorf("dial %s: the link has ended", addr)
}

func (t *Transport) runDial(ctx context.Context, d *dial, addr string) error {
	id := d.id
	switch {
	case ctx == nil:
		return errors.New("nil context")
	case id == "" && !d.identifies || id == t.id:
		return fmt.Errorf("cannot dial the ID %q", id)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(t.ctx, func() { cancel(errClosed) })()

	d.addr, d.cancel = addr, cancel
	err := t.beginDial(id, d)
	if err == nil {
		defer t.endDial(id, d)
		err = t.dialAll(ctx, d, addr)
	}
	if err == nil || errors.Is(context.Cause(ctx), errSpare) {
		return nil
	}
	return fmt.Errorf("dial %s: %w", addr, err)
}

func (t *Transport) beginDial(id string, d *dial) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return errClosed
	}
	if l := t.links[id]; !d.confirms && l != nil && l.announced && l.ctx.Err() == nil {
		d.cancel(errSpare)
		return errSpare
	}
	t.dials[id] = append(t.dials[id], d)
	t.tasks.Add(1)
	return nil
}

func (t *Transport) endDial(id string, d *dial) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.dials[id] = slices.DeleteFunc(t.dials[id], func(o *dial) bool { return o == d }); len(t.dials[id]) == 0 {
		delete(t.dials, id)
	}
	t.tasks.Done()
}

// dialAll races the addresses. The one that wins ends ctx, and so the others.
func (t *Transport) dialAll(ctx context.Context, d *dial, addr string) error {
	addrs, err := t.resolve(ctx, addr)
	if err != nil {
		return err
	}
	if l := t.linkTo(d.id); d.confirms && l != nil && slices.Contains(addrs, l.remote()) {
		return nil
	}
	errs := make([]error, len(addrs))
	var attempts sync.WaitGroup
	for i, a := range addrs {
		if errs[i] = context.Cause(ctx); errs[i] != nil {
			continue
		}
		done := make(chan struct{})
		attempts.Go(func() {
			defer close(done)
			if errs[i] = t.dialAddr(ctx, d, a); d.confirms && (errs[i] == nil || errors.Is(errs[i], errSpare)) {
				d.cancel(errSpare)
			}
		})
		select {
		case <-done:
		case <-time.After(timers.Stagger):
		}
	}
	attempts.Wait()
	// An answer says more than silence does, and the peer's own says most.
	for _, best := range []error{nil, proto.ErrNotListed, proto.ErrRefused} {
		if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, best) }); i >= 0 {
			return errs[i]
		}
	}
	return errs[0]
}
