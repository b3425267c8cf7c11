package cluster

import (
	"context"
	"crypto/rand"
	"errors"

	"github.com/earshot-go/earshot"
)

// earshotCluster has default options throughout. The flag -release compiles this file against
// an earlier commit too, so it keeps to the released API.
type earshotCluster []*earshot.Node

func startEarshot(ctx context.Context, cfg Config) (Cluster, error) {
	g := cfg.Graph
	conns, err := listenAll(cfg.Network, g.Len())
	if err != nil {
		return nil, err
	}
	everyone := make([]earshot.Peer, g.Len())
	for i, conn := range conns {
		everyone[i] = earshot.Peer{ID: g.Name(i), Addr: conn.LocalAddr().String()}
	}
	secret := []byte(rand.Text() + rand.Text())
	nodes := make(earshotCluster, g.Len())
	for i := range nodes {
		var peers []earshot.Peer
		for _, j := range g.Neighbors(i) {
			peers = append(peers, everyone[j])
		}
		nodes[i], err = earshot.New(g.Name(i), earshot.WithPacketConn(conns[i]), earshot.WithSecret(secret), earshot.WithPeers(peers...))
		if err != nil {
			return nil, err
		}
		if cfg.Listens(i) {
			sub, err := nodes[i].Subscribe(topic)
			if err != nil {
				return nil, err
			}
			go receiveEarshot(ctx, cfg, i, sub)
		}
	}
	return nodes, nil
}

func receiveEarshot(ctx context.Context, cfg Config, node int, sub *earshot.Subscription) {
	for {
		m, err := sub.Next(ctx)
		if err == nil {
			cfg.Deliver(node, m.Payload)
		} else if gap := (*earshot.GapError)(nil); !errors.As(err, &gap) { // a gap shows as missing deliveries
			cfg.Fail(err)
			return
		}
	}
}

func (c earshotCluster) Ready(ctx context.Context) error {
	for _, n := range c {
		if err := n.WaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c earshotCluster) Broadcast(ctx context.Context, node int, payload []byte) error {
	return c[node].Broadcast(ctx, topic, payload)
}

func (c earshotCluster) Exchange(ctx context.Context, node int, round uint64, payload []byte) (map[string][]byte, error) {
	return c[node].Exchange(ctx, topic, round, payload)
}

func (c earshotCluster) Links() (links int) {
	for _, n := range c {
		links += n.Stats().Schedule.Links
	}
	return links
}
