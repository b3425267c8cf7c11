// Package adapter puts a node behind types that do not depend on its version.
//
// It is compiled once against today's source and once against each release, so
// it may use only the API of the oldest. Its exported types are aliases of
// unnamed types, which makes them identical in every copy.
package adapter

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica"
	"github.com/earshot-go/earshot/replica/boltstore"
)

// Config describes a node.
type Config = struct {
	ID          string
	Conn        net.PacketConn
	Peers       map[string]string // addresses by ID
	TLS         *tls.Config       // or nil for a shared secret
	Retention   int               // in bytes, or 0 for the default
	LinkTimeout time.Duration     // or 0 for the default
}

// Message is a broadcast, or a gap in place of those from Seq to GapTo.
type Message = struct {
	Origin                  string
	Incarnation, Seq, GapTo uint64
	Payload                 []byte
}

// Map is a replica.Map.
type Map = interface {
	Set(ctx context.Context, key string, value []byte) error
	Delete(ctx context.Context, key string) error
	Flush(ctx context.Context) error
	WaitReady(ctx context.Context) error
	Contents() (map[string]string, error)
	Close() error
}

// Node is an earshot.Node.
type Node = interface {
	ID() string
	WaitReady(ctx context.Context) error
	Exchange(ctx context.Context, name string, round uint64, payload []byte) (map[string][]byte, error)
	Gather(ctx context.Context, name string, round uint64, payload []byte) (map[string][]byte, error)
	Broadcast(ctx context.Context, topic string, payload []byte) error
	Subscribe(topic string) (next func(context.Context) (Message, error), err error)
	Handle(service string, handler func(ctx context.Context, from string, payload []byte) ([]byte, error)) error
	Request(ctx context.Context, to, service string, payload []byte) ([]byte, error)
	Shutdown(ctx context.Context) error
	Close() error

	// OpenMap opens a replica in a bbolt file, or in memory if path is empty.
	OpenMap(name, path string) (Map, error)
	// Relays returns the first hop to each peer that has no link of its own.
	Relays() map[string]string
	// LinksOpened returns how many links the node has had.
	LinksOpened() uint64
	// Explain describes one of this node's errors by its type and fields.
	Explain(err error) string
}

// Start starts a node.
func Start(c Config) (Node, error) { return StartWith(c) }

// StartWith adds options that only today's nodes have.
func StartWith(c Config, more ...earshot.Option) (Node, error) {
	opts := append([]earshot.Option{earshot.WithPacketConn(c.Conn)}, more...)
	for id, addr := range c.Peers {
		opts = append(opts, earshot.WithPeers(earshot.Peer{ID: id, Addr: addr}))
	}
	if c.TLS != nil {
		opts = append(opts, earshot.WithTLS(c.TLS))
	} else {
		opts = append(opts, earshot.WithSecret([]byte("a secret that every version shares")))
	}
	if c.LinkTimeout > 0 {
		opts = append(opts, earshot.WithLinkTimeout(c.LinkTimeout))
	}
	if c.Retention > 0 {
		opts = append(opts, earshot.WithRetention(c.Retention, time.Hour), earshot.WithMaxPayload(c.Retention/4))
	}
	n, err := earshot.New(c.ID, opts...)
	if err != nil {
		return nil, err
	}
	return node{n}, nil
}

type node struct{ *earshot.Node }

func (n node) LinksOpened() uint64 { return n.Stats().LinksOpened }

func (n node) Exchange(ctx context.Context, name string, round uint64, payload []byte) (map[string][]byte, error) {
	return n.Node.Exchange(ctx, name, round, payload)
}

func (n node) Gather(ctx context.Context, name string, round uint64, payload []byte) (map[string][]byte, error) {
	return n.Node.Gather(ctx, name, round, payload)
}

func (n node) Subscribe(topic string) (func(context.Context) (Message, error), error) {
	sub, err := n.Node.Subscribe(topic)
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context) (Message, error) {
		m, err := sub.Next(ctx)
		if gap, ok := errors.AsType[*earshot.GapError](err); ok {
			return Message{Origin: gap.Origin, Incarnation: gap.Incarnation, Seq: gap.From, GapTo: gap.To}, nil
		}
		return Message{Origin: m.Origin, Incarnation: m.Incarnation, Seq: m.Seq, Payload: m.Payload}, err
	}, nil
}

func (n node) Handle(service string, handler func(context.Context, string, []byte) ([]byte, error)) error {
	_, err := n.Node.Handle(service, handler)
	return err
}

func (n node) Relays() map[string]string {
	relays := make(map[string]string)
	for _, p := range n.Stats().Peers {
		if p.State == earshot.PeerRelayed {
			relays[p.ID] = p.Via
		}
	}
	return relays
}

func (node) Explain(err error) string {
	if e, ok := errors.AsType[*earshot.HandlerError](err); ok {
		return "handler failed: " + e.Message
	}
	if e, ok := errors.AsType[*earshot.RoundGoneError](err); ok {
		return fmt.Sprint("gone, now at ", e.Current)
	}
	if errors.Is(err, earshot.ErrNoHandler) {
		return "no handler"
	}
	return fmt.Sprint("other: ", err)
}

func (n node) OpenMap(name, path string) (Map, error) {
	var m replicaMap
	var opts []replica.Option
	if path != "" {
		store, err := boltstore.Open(path)
		if err != nil {
			return nil, err
		}
		m.store, opts = store, append(opts, replica.WithStore(store))
	}
	var err error
	if m.Map, err = replica.Open(n.Node, name, opts...); err != nil {
		return nil, errors.Join(err, m.closeStore())
	}
	return m, nil
}

type replicaMap struct {
	*replica.Map
	store io.Closer // nil in memory
}

func (m replicaMap) Contents() (map[string]string, error) {
	all := make(map[string]string)
	for e, err := range m.List("") {
		if err != nil {
			return nil, err
		}
		all[e.Key] = string(e.Value)
	}
	return all, nil
}

func (m replicaMap) Close() error { return errors.Join(m.Map.Close(), m.closeStore()) }

func (m replicaMap) closeStore() error {
	if m.store == nil {
		return nil
	}
	return m.store.Close()
}
