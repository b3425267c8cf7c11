package cluster

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// tunedQueue is the length of each of tuned gossipsub's queues. The default is 32.
const tunedQueue = 8192

// connectDelays is more one-way delays than two hosts need to learn of each other's subscriptions.
const connectDelays = 20

type gossipsubCluster struct {
	graph     *graph.Graph
	hosts     []host.Host
	topics    []*pubsub.Topic
	firstBeat time.Time
}

func startGossipsub(ctx context.Context, cfg Config, tuned bool) (Cluster, error) {
	var options []pubsub.Option
	var subOptions []pubsub.SubOpt
	if tuned {
		options = []pubsub.Option{
			pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
			pubsub.WithPeerOutboundQueueSize(tunedQueue),
			pubsub.WithValidateQueueSize(tunedQueue),
		}
		subOptions = []pubsub.SubOpt{pubsub.WithBufferSize(tunedQueue)}
	}
	// The first heartbeat chooses the mesh. Before the far peers have connected, it would
	// make one in each region, and messages would cross only when they were asked for.
	params := pubsub.DefaultGossipSubParams()
	params.HeartbeatInitialDelay += connectDelays * cfg.Longest
	options = append(options, pubsub.WithGossipSubParams(params))
	c := &gossipsubCluster{graph: cfg.Graph, firstBeat: time.Now().Add(params.HeartbeatInitialDelay)}
	for node := range cfg.Graph.Len() {
		h, err := newHost(cfg.Network, node)
		if err != nil {
			return nil, err
		}
		router, err := pubsub.NewGossipSub(ctx, h, options...)
		if err != nil {
			return nil, err
		}
		t, err := router.Join(topic)
		if err != nil {
			return nil, err
		}
		// Only subscribers relay, so every node is one.
		sub, err := t.Subscribe(subOptions...)
		if err != nil {
			return nil, err
		}
		go receiveGossipsub(ctx, cfg, node, sub)
		c.hosts, c.topics = append(c.hosts, h), append(c.topics, t)
	}
	// Dial order decides which edges gossipsub takes into its mesh.
	return c, dialEdges(ctx, cfg, c.dial)
}

func (c *gossipsubCluster) dial(ctx context.Context, from, to int) error {
	ctx = network.WithForceDirectDial(ctx, "a retry must not wait for libp2p's backoff")
	return c.hosts[from].Connect(ctx, peer.AddrInfo{ID: c.hosts[to].ID(), Addrs: c.hosts[to].Network().ListenAddresses()})
}

// newHost returns a host that has one QUIC socket, looks for nobody,
// and has no manager that would limit or trim the graph's edges.
func newHost(n Network, node int) (host.Host, error) {
	return libp2p.New(
		libp2p.Transport(libp2pquic.NewTransport),
		libp2p.ListenAddrStrings("/ip4/"+n.host(node).String()+"/udp/0/quic-v1"),
		libp2p.QUICReuse(quicreuse.NewConnManager,
			quicreuse.OverrideListenUDP(func(string, *net.UDPAddr) (net.PacketConn, error) { return n.listen(node) }),
			quicreuse.OverrideSourceIPSelector(func() (quicreuse.SourceIPSelector, error) { return source(n.host(node)), nil }),
		),
		libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.DisableRelay(),
		libp2p.ForceReachabilityPrivate(),
		libp2p.DisableIdentifyAddressDiscovery(),
		libp2p.DisableMetrics(),
		libp2p.Ping(false),
	)
}

// A source makes a host dial from the socket that it listens on.
type source netip.Addr

func (s source) PreferredSourceIPForDestination(*net.UDPAddr) (net.IP, error) {
	return net.ParseIP(netip.Addr(s).String()), nil
}

func receiveGossipsub(ctx context.Context, cfg Config, node int, sub *pubsub.Subscription) {
	for {
		m, err := sub.Next(ctx)
		if err != nil {
			cfg.Fail(err)
			return
		}
		cfg.Deliver(node, m.Data)
	}
}

// Ready dials an edge again if its ends do not come to see each other's subscription. When many
// connect at once, a connection is now and then refused after its dial has succeeded.
func (c *gossipsubCluster) Ready(ctx context.Context) error {
	const patience = 10 * time.Second
	sees := func(a, b int) bool { return slices.Contains(c.topics[a].ListPeers(), c.hosts[b].ID()) }
	for ctx.Err() == nil {
		waiting, cancel := context.WithTimeout(ctx, patience)
		err := awaitEach(waiting, len(c.topics), func(node int) bool {
			return len(c.topics[node].ListPeers()) == len(c.graph.Neighbors(node))
		})
		if cancel(); err == nil {
			break
		}
		for _, edge := range c.graph.Edges() {
			if a, b := edge[0], edge[1]; !sees(a, b) || !sees(b, a) {
				if err := errors.Join(c.hosts[a].Network().ClosePeer(c.hosts[b].ID()), retry(ctx, func() error { return c.dial(ctx, a, b) })); err != nil {
					return err
				}
			}
		}
	}
	// One heartbeat grafts, and the next prunes what is too much.
	time.Sleep(max(0, time.Until(c.firstBeat)) + 2*pubsub.GossipSubHeartbeatInterval)
	return ctx.Err()
}

func (c *gossipsubCluster) Broadcast(ctx context.Context, node int, payload []byte) error {
	return c.topics[node].Publish(ctx, bytes.Clone(payload))
}

func (c *gossipsubCluster) Links() (links int) {
	for _, h := range c.hosts {
		links += len(h.Network().Conns())
	}
	return links
}
