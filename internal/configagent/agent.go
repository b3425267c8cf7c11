// Package configagent is what "earshot agent" adds to a node: a replicated map of
// configuration, its export, and the knowledge of who has a write.
package configagent

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/dnspeers"
	"github.com/earshot-go/earshot/internal/export"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/replica"
)

const (
	// MapName names the map of configuration, which a Go program may open too.
	MapName = "config"
	// RosterName names the map that has a row for each member that has not left.
	RosterName = "earshot/agents"

	// farewellTime bounds the steps of a stop that lose nothing if they fail.
	farewellTime = 2 * time.Second
)

// Config is what an agent needs.
type Config struct {
	Node *earshot.Node
	// Storage is borrowed. With nil the agent is a member and keeps no map.
	Storage *Storage
	Export  string // a folder, or empty
	Command *export.Command
	// Listed has the IDs in the peers file.
	Listed []string
	// Seeds, if there are any, make the node's peers follow the members.
	Seeds     []string
	Advertise string
	// DNS, in place of Listed and Seeds, is a name whose records are the node's peers.
	DNS      string
	Resolver dnspeers.Resolver // by default the system's
	Version  string
	Log      *slog.Logger
}

// An Agent runs until Close. Its methods are safe for concurrent use.
type Agent struct {
	Config
	run    string // tells this process from another with the same ID
	info   Info
	config *replica.Map
	list   *members.List
	roster *roster
	export *export.Export

	open  chan struct{} // closed once the fields above are set
	life  context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu        sync.Mutex
	putting   map[string]int // keys that are being written
	seedLooks []seedLook     // for each seed
	met       atomic.Bool    // another member has been seen
	unready   atomic.Pointer[error]

	writes, handedOn atomic.Uint64 // made here, and of those, known to another replica
	wrote            chan struct{}
}

// Start opens the maps and joins the cluster. It does not wait for other nodes.
func Start(c Config) (_ *Agent, err error) {
	if c.Resolver == nil {
		c.Resolver = net.DefaultResolver
	}
	a := &Agent{
		Config: c, run: rand.Text(), open: make(chan struct{}), putting: map[string]int{}, wrote: make(chan struct{}, 1),
		seedLooks: newSeedLooks(c.seeds()),
		info:      Info{Format: 1, Version: c.Version, Zone: c.Node.Stats().Zone, Map: c.Storage != nil, Export: c.Export != ""},
	}
	a.life, a.stop = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			a.Close()
		}
	}()
	if c.DNS != "" {
		if err := a.followDNS(); err != nil {
			return nil, err
		}
	}
	if c.Storage != nil {
		if err := a.openMaps(); err != nil {
			return nil, err
		}
	}
	if err := a.join(); err != nil {
		return nil, err
	}
	// Only now does the agent ask to be waited for, so a start that fails leaves no member behind.
	if a.roster != nil {
		a.tasks.Go(func() { a.roster.maintain(a.life) })
		a.unready.Store(&errBehind)
		a.tasks.Go(a.becomeReady)
		a.tasks.Go(a.readyAlone)
	}
	close(a.open)
	return a, nil
}

func (a *Agent) openMaps() (err error) {
	// The service comes first and outlasts the map. A node that has the map and not
	// the service is therefore no agent, and has no file to wait for.
	if _, err := a.Node.Handle(service, a.answer); err != nil {
		return err
	}
	if a.config, err = replica.Open(a.Node, MapName, replica.WithStore(a.Storage.config), replica.WithLogger(a.Log)); err != nil {
		return err
	}
	rows, err := replica.Open(a.Node, RosterName, replica.WithStore(a.Storage.roster), replica.WithLogger(a.Log))
	if err != nil {
		return err
	}
	a.roster = newRoster(a.Node.ID(), a.info, rows, a.peerIDs, a.Log)
	a.SetListed(a.Listed)
	if !a.Storage.durable {
		a.tasks.Go(a.handOn)
	}
	if a.Export != "" {
		a.export, err = export.Start(export.Config{
			Folder: a.Export, Map: a.config, Record: a.Storage.record, Loaded: a.loaded, Command: a.Command, Log: a.Log,
		})
		if err != nil {
			return fmt.Errorf("exporting to %s: %w", a.Export, err)
		}
	}
	return nil
}

// Map returns the map of configuration, or nil.
func (a *Agent) Map() *replica.Map { return a.config }

// Exporter returns the export, or nil.
func (a *Agent) Exporter() *export.Export { return a.export }

// SetListed takes the IDs of a peers file that was reloaded.
func (a *Agent) SetListed(ids []string) {
	if a.roster != nil && a.DNS == "" {
		a.roster.setListed(ids)
	}
}

// CaughtUp reports whether the map has all that the cluster had when the agent started.
// It does not call WaitReady, which would make a lost map ready: see readyAlone.
func (a *Agent) CaughtUp() bool { return a.config.Stats().Ready || a.standsAlone() }

// loaded reports whether a key that the map lacks has been deleted. A map with no
// row at all may have been taken for new while those who have it were down.
func (a *Agent) loaded() bool { return a.CaughtUp() && a.hasRows() }

func (a *Agent) hasRows() bool {
	stats := a.config.Stats()
	return stats.Keys+stats.Tombstones > 0
}

// handOn keeps track of which writes have left this process's memory.
func (a *Agent) handOn() {
	for {
		select {
		case <-a.wrote:
			if writes := a.writes.Load(); a.config.Flush(a.life) == nil {
				a.handedOn.Store(writes)
			}
		case <-a.life.Done():
			return
		}
	}
}

// Leave tells the cluster that this agent need not be waited for, and hands on its
// writes. It fails only if some of those are neither on disk nor with another agent.
func (a *Agent) Leave(ctx context.Context) (err error) {
	a.stop()
	a.tasks.Wait()
	brief, cancel := context.WithTimeout(ctx, farewellTime)
	defer cancel()
	if a.Storage != nil {
		var steps sync.WaitGroup
		steps.Go(func() { a.roster.leave(brief, a.HasCompany()) })
		switch {
		case a.Storage.durable && a.HasCompany():
			_ = a.config.Flush(brief) // what is left spreads after the next start
		case !a.Storage.durable && a.handedOn.Load() < a.writes.Load() && !a.standsAlone():
			err = a.config.Flush(ctx)
		}
		steps.Wait()
	}
	leaving, cancel := context.WithTimeout(ctx, farewellTime)
	defer cancel()
	if err := a.list.Leave(leaving); err != nil {
		a.Log.Warn("no other agent has confirmed that this one has left, so they may go on waiting for it", "err", err)
	}
	if err != nil {
		return fmt.Errorf("some writes were only in this agent's memory: %w", err)
	}
	return nil
}

// HasCompany reports whether some peer can be reached.
func (a *Agent) HasCompany() bool {
	return slices.ContainsFunc(a.Node.Stats().Peers, func(p earshot.PeerStats) bool { return p.Hops > 0 })
}

// Close stops the agent, and leaves its node and its storage open.
func (a *Agent) Close() {
	a.stop()
	a.tasks.Wait()
	if a.export != nil {
		a.export.Close()
	}
	err := a.list.Close()
	if a.roster != nil {
		err = errors.Join(err, a.roster.rows.Close())
	}
	if err = errors.Join(err, a.config.Close()); err != nil {
		a.Log.Error("the store did not finish in time", "err", err)
	}
}
