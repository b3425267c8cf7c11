package transport

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/grace"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// Close sends on each link what the handler still has for it, and waits up to
// 300 ms for the peers to confirm. When it returns, every link has had its
// LinkDown and the handler will not be called again.
//
// The resolver, the logger, the TLS callbacks and a borrowed socket may call
// Close, or block: it waits 200 ms more for them at most. If it leaves a call of
// the socket behind, it returns an error, and the handler may yet be called
// once that call returns.
func (t *Transport) Close() error { return t.CloseContext(context.Background()) }

// CloseContext is like [Transport.Close], but stops waiting for peers and for the
// user's code within 100 ms of the context's end.
func (t *Transport) CloseContext(ctx context.Context) error {
	if ctx == nil {
		return errors.New("nil context")
	}
	defer context.AfterFunc(ctx, t.hurry)()
	t.mu.Lock()
	first := t.ctx.Err() == nil
	t.cancel(errClosed)
	links := slices.Collect(maps.Values(t.links))
	t.mu.Unlock()
	if !first {
		<-t.closed // a sync.Once would hold a mutex here, and freeze virtual time
		return nil
	}
	defer close(t.closed)

	returned := t.callbacks.close()
	for _, l := range links {
		t.tasks.Go(l.sayGoodbye)
	}
	var err error
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		err = t.listener.Close()
		t.tasks.Wait()
		t.pump.stop()
		err = errors.Join(err, t.release())
	}()
	grace.Wait(t.patience, stopped, timers.Goodbye)
	for _, l := range links {
		l.Close(errClosed)
	}
	conn, wrapped := t.quic.Conn.(*plainConn)
	if wrapped && !grace.Wait(t.patience, stopped, timers.UserCode) && !conn.giveBack(t.patience) {
		return proto.ErrSocketStuck
	}
	<-stopped // nothing of the user's is in the way, other than the handler
	grace.Wait(t.patience, returned, timers.UserCode)
	return err
}

// release stops quic-go, and closes the socket unless it is borrowed.
func (t *Transport) release() error {
	err := t.quic.Close()
	if t.owned != nil {
		err = errors.Join(err, t.owned.Close())
	}
	return err
}
