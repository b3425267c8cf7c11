package members

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/wire"
)

// MaxMeta is the size of the largest metadata, in bytes.
const MaxMeta = 8 << 10

// leastPayload holds a record from which all has been left out that can be.
const leastPayload = 64

var (
	errClosed     = fmt.Errorf("the list is closed, or has left: %w", net.ErrClosed)
	errNilContext = errors.New("nil context")
)

// A Member is a node that has joined.
type Member struct {
	ID string
	// Meta is the receiver's own copy.
	Meta []byte
}

// A List is one node's membership, and its view of the others. Make one with [Join].
// Its methods are safe for concurrent use.
type List struct {
	node     *earshot.Node
	position wire.Key        // on the ring of probes
	life     context.Context // ends when the list stops
	cancel   context.CancelFunc
	withdraw func() // removes the handler
	tasks    sync.WaitGroup
	woken    chan struct{}

	// mu guards all below. Nothing waits for the network or the application while it is held.
	mu     sync.Mutex
	self   record // as last published
	out    publisher
	bypass bypass
	table
	synced bool // the table has been filled from another member's
	syncer syncer
	links  map[string]*link
	shed   map[string]*link // those that have been closed as unused, and may still count
	lost   map[string]loss
	probes map[run]*probe
	finder *finder // nil without WithSeeds

	walks              uint64
	doubted            bool          // the node doubted itself at the last of them
	listedAt, soughtAt time.Time     // when a member was last listed, and last searched for
	ends               chan struct{} // closed and replaced whenever a run ends

	watchers  map[*watcher]struct{}
	events    [Failed + 1]uint64
	malformed uint64
}

// Join makes the node a member, with up to [MaxMeta] bytes of metadata. It returns at once,
// and the list fills as the other members are heard. A node has one list at a time. The
// list stops when the node closes.
func Join(n *earshot.Node, meta []byte, opts ...Option) (*List, error) {
	l, err := join(n, meta, opts)
	return l, wrap("join", err)
}

func join(n *earshot.Node, meta []byte, opts []Option) (*List, error) {
	if n == nil || n.ID() == "" {
		return nil, errors.New("the node is nil, or was not made by earshot.New")
	}
	if n.MaxPayload() < leastPayload {
		return nil, fmt.Errorf("the node's payloads are limited to %d bytes, and members need %d", n.MaxPayload(), leastPayload)
	}
	c, err := configure(n, opts)
	if err = errors.Join(err, checkMeta(meta)); err != nil {
		return nil, err
	}
	now := time.Now()
	l := &List{
		node: n, position: wire.KeyOf(n.ID()), woken: make(chan struct{}, 1), ends: make(chan struct{}),
		table: newTable(), walks: 1, links: map[string]*link{}, shed: map[string]*link{}, lost: map[string]loss{},
		probes: map[run]*probe{}, watchers: map[*watcher]struct{}{},
		self: record{
			Run: 1 + rand.Uint64N(1<<64-1), Seq: 1, ID: n.ID(), Incarnation: n.Incarnation(), Born: uint64(max(now.UnixMicro(), 0)),
			Profile: profile{Version: 1, Addr: c.advertise, Meta: bytes.Clone(meta)},
		},
	}
	l.out = publisher{
		turn: make(chan struct{}, 1), changed: make(chan struct{}, 1), sending: make(chan struct{}), born: l.self.Born, joinedAt: now,
	}
	l.bypass.out = map[*entry]*outbox{}
	if c.findsPeers {
		l.finder = newFinder(l, now, c)
		if l.out.withheld.on = len(meta) > smallMeta; l.out.withheld.on {
			l.self.Profile.Version++ // the first has no metadata
		}
	}
	sub, err := n.Subscribe(name)
	if err != nil {
		return nil, err
	}
	l.life, l.cancel = context.WithCancel(context.Background())
	if l.withdraw, err = n.Handle(name, l.serve); err != nil {
		l.cancel()
		_ = sub.Close() // it never fails
		if !errors.Is(err, net.ErrClosed) {
			err = fmt.Errorf("the node may have joined already: %w", err)
		}
		return nil, err
	}
	if c.log != nil {
		go l.logEvents(c.log, l.watch()) // Close does not wait for a logger
	}
	if l.finder != nil {
		l.finder.expectPeers()
		l.tasks.Go(l.finder.loop)
	}
	l.tasks.Go(func() { l.followBroadcasts(sub) })
	l.tasks.Go(l.followLinks)
	l.tasks.Go(l.loop)
	go l.broadcast()
	return l, nil
}

// All returns the living members, sorted by ID. This node is one of them until it leaves.
// A list that has stopped returns the members that it last had.
func (l *List) All() []Member {
	if !l.made() {
		return nil
	}
	l.mu.Lock()
	all := l.members()
	l.mu.Unlock()
	for i := range all {
		all[i].Meta = bytes.Clone(all[i].Meta)
	}
	return all
}

// members shares the metadata with the table.
func (l *List) members() []Member {
	all := make([]Member, 0, len(l.listed)+1)
	if l.self.State != left {
		all = append(all, l.self.member())
	}
	for _, e := range l.listed {
		all = append(all, e.member())
	}
	slices.SortFunc(all, func(a, b Member) int { return strings.Compare(a.ID, b.ID) })
	return all
}

func (r *record) member() Member { return Member{ID: r.ID, Meta: r.Profile.Meta} }

// SetMeta replaces this member's metadata. A nil error means that this node lists the new
// value, and that every member will that is or comes within reach. After an error nothing
// has changed. Setting the same value again is no event.
//
// It waits up to a second while the node's broadcasts are held up. Others may then see
// only the last of several changes.
func (l *List) SetMeta(ctx context.Context, meta []byte) error {
	err := errors.Join(l.usable(ctx), checkMeta(meta))
	if err == nil {
		err = l.change(ctx, func() bool {
			if bytes.Equal(meta, l.self.Profile.Meta) {
				return false
			}
			l.self.Profile.Version, l.self.Profile.Meta = l.self.Profile.Version+1, bytes.Clone(meta)
			l.out.withheld.on = false
			l.announce(Updated, &l.self)
			return true
		})
	}
	return wrap("set metadata", err)
}

func (l *List) made() bool { return l != nil && l.node != nil }

func (l *List) usable(ctx context.Context) error {
	switch {
	case ctx == nil:
		return errNilContext
	case !l.made() || l.life.Err() != nil:
		return errClosed
	}
	return ctx.Err()
}

func checkMeta(meta []byte) error {
	if len(meta) > MaxMeta {
		return fmt.Errorf("%w: the metadata has %d bytes, over the limit of %d", earshot.ErrTooLarge, len(meta), MaxMeta)
	}
	return nil
}

func wrap(call string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("members: %s: %w", call, err)
}
