package cluster

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"

	"github.com/hashicorp/memberlist"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
)

// A Membership is a system whose nodes keep lists of each other.
type Membership interface {
	// Add starts the next node, counting from 0, and does not wait for it to join.
	// It knows only the address of node 0.
	Add(ctx context.Context) error
	// Partner returns a node that this one exchanges packets with.
	Partner(node int) (int, error)
}

// MembershipConfig describes a membership.
type MembershipConfig struct {
	Network *Memory
	// Changed is called when a member enters or leaves a node's list. It must not block.
	Changed func(node, member int, listed bool)
	// Fail is told of errors in the background.
	Fail func(error)
}

// changed takes a member's name, which is its number.
func (cfg MembershipConfig) changed(node int, name string, listed bool) {
	member, err := strconv.Atoi(name)
	if err != nil {
		cfg.Fail(fmt.Errorf("node %d lists %q, which is no member", node, name))
		return
	}
	cfg.Changed(node, member, listed)
}

// NewMembership returns a membership with no nodes yet.
func NewMembership(s System, cfg MembershipConfig) (Membership, error) {
	switch s {
	case Earshot:
		return &earshotMembers{cfg: cfg, secret: []byte(rand.Text() + rand.Text())}, nil
	case Memberlist:
		maker, err := newListMaker(cfg.Network)
		return &memberlistMembers{cfg: cfg, maker: maker}, err
	default:
		return nil, fmt.Errorf("%s keeps no list of members", s)
	}
}

// earshotMembers is package members with seeds, and otherwise the defaults.
type earshotMembers struct {
	cfg    MembershipConfig
	secret []byte
	seeds  []string
	nodes  []*earshot.Node
}

func (e *earshotMembers) Add(ctx context.Context) error {
	index := len(e.nodes)
	conn, err := e.cfg.Network.listen(index)
	if err != nil {
		return err
	}
	node, err := earshot.New(strconv.Itoa(index),
		earshot.WithPacketConn(conn), earshot.WithSecret(e.secret), earshot.WithGuests(func(string) bool { return true }))
	if err != nil {
		return err
	}
	list, err := members.Join(node, nil, members.WithSeeds("", e.seeds...))
	if err != nil {
		return err
	}
	if e.nodes = append(e.nodes, node); index == 0 {
		e.seeds = []string{conn.LocalAddr().String()}
	}
	go func() {
		for event := range list.Watch(ctx) {
			e.cfg.changed(index, event.Member.ID, event.Kind == members.Joined || event.Kind == members.Updated)
		}
	}()
	return nil
}

// Partner returns a peer with a link, since a cut between any other two would go unnoticed.
func (e *earshotMembers) Partner(node int) (int, error) {
	for _, p := range e.nodes[node].Stats().Peers {
		if p.Hops == 1 {
			return strconv.Atoi(p.ID)
		}
	}
	return 0, fmt.Errorf("node %d has no link", node)
}

type memberlistMembers struct {
	cfg   MembershipConfig
	maker listMaker
	lists []*memberlist.Memberlist
}

func (m *memberlistMembers) Add(ctx context.Context) error {
	index := len(m.lists)
	list, err := m.maker.create(index, strconv.Itoa(index), func(conf *memberlist.Config) { conf.Events = listEvents{m.cfg, index} })
	if err != nil {
		return err
	}
	if m.lists = append(m.lists, list); index == 0 {
		return nil
	}
	seed := m.lists[0].LocalNode().Address()
	go func() {
		err := retry(ctx, func() error {
			_, err := list.Join([]string{seed})
			return err
		})
		if err != nil {
			m.cfg.Fail(err)
		}
	}()
	return nil
}

// Partner returns the next node, since each probes all the others in turn.
func (m *memberlistMembers) Partner(node int) (int, error) { return (node + 1) % len(m.lists), nil }

type listEvents struct {
	cfg  MembershipConfig
	node int
}

func (e listEvents) NotifyJoin(n *memberlist.Node)  { e.cfg.changed(e.node, n.Name, true) }
func (e listEvents) NotifyLeave(n *memberlist.Node) { e.cfg.changed(e.node, n.Name, false) }
func (listEvents) NotifyUpdate(*memberlist.Node)    {}
