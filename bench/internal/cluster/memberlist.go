package cluster

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

// memberlistCluster has the LAN settings, with encryption.
type memberlistCluster []*member

// A member is a node's delegate. memberlist does not pass on users' messages, so
// each member queues a message again when it first sees it.
type member struct {
	cfg   Config
	index int
	list  *memberlist.Memberlist
	queue memberlist.TransmitLimitedQueue

	mu   sync.Mutex
	seen map[[8]byte]bool
}

// A listMaker starts memberlists with the LAN settings and one key.
type listMaker struct {
	network Network
	key     []byte
	ca      authority
}

func newListMaker(n Network) (listMaker, error) {
	key := make([]byte, 16) // AES-128, as QUIC uses
	rand.Read(key)
	ca, err := newAuthority()
	return listMaker{n, key, ca}, err
}

func (m listMaker) create(node int, name string, adjust func(*memberlist.Config)) (list *memberlist.Memberlist, err error) {
	conf := memberlist.DefaultLANConfig()
	conf.Name, conf.SecretKey, conf.LogOutput = name, m.key, io.Discard
	conf.BindAddr, conf.BindPort, conf.AdvertiseAddr, conf.AdvertisePort = loopback.String(), 0, loopback.String(), 0
	if m.network.Virtual() {
		if conf.Transport, err = newMemTransport(m.network, m.ca, node); err != nil {
			return nil, err
		}
	}
	adjust(conf)
	return memberlist.Create(conf)
}

func startMemberlist(cfg Config) (Cluster, error) {
	maker, err := newListMaker(cfg.Network)
	if err != nil {
		return nil, err
	}
	n := cfg.Graph.Len()
	members := make(memberlistCluster, n)
	for i := range members {
		m := &member{cfg: cfg, index: i, seen: map[[8]byte]bool{}}
		m.list, err = maker.create(i, cfg.Graph.Name(i), func(conf *memberlist.Config) {
			conf.Delegate = m
			m.queue.NumNodes, m.queue.RetransmitMult = func() int { return n }, conf.RetransmitMult
		})
		if err != nil {
			return nil, err
		}
		members[i] = m
	}
	// The first pass tells the seed of everyone, and the second tells everyone.
	seed := []string{members[0].list.LocalNode().Address()}
	for range 2 {
		for _, m := range members[1:] {
			if _, err := m.list.Join(seed); err != nil {
				return nil, err
			}
		}
	}
	return members, nil
}

func (c memberlistCluster) Ready(ctx context.Context) error {
	err := awaitEach(ctx, len(c), func(node int) bool { return c[node].list.NumMembers() == len(c) })
	// News of the joins goes ahead of users' messages until it has died down.
	time.Sleep(2 * time.Second)
	return err
}

func (c memberlistCluster) Broadcast(_ context.Context, node int, payload []byte) error {
	c[node].NotifyMsg(payload)
	return nil
}

func (memberlistCluster) Links() int { return 0 }

func (m *member) NotifyMsg(payload []byte) {
	m.mu.Lock()
	seen := m.seen[[8]byte(payload)]
	m.seen[[8]byte(payload)] = true
	m.mu.Unlock()
	if !seen {
		m.queue.QueueBroadcast(gossip(bytes.Clone(payload)))
		m.cfg.Deliver(m.index, payload)
	}
}

func (m *member) GetBroadcasts(overhead, limit int) [][]byte {
	return m.queue.GetBroadcasts(overhead, limit)
}

func (*member) NodeMeta(int) []byte           { return nil }
func (*member) LocalState(bool) []byte        { return nil }
func (*member) MergeRemoteState([]byte, bool) {}

// A gossip is a [memberlist.UniqueBroadcast], which spares a scan of the queue.
type gossip []byte

func (g gossip) Message() []byte                     { return g }
func (gossip) Invalidates(memberlist.Broadcast) bool { return false }
func (gossip) Finished()                             {}
func (gossip) UniqueBroadcast()                      {}
