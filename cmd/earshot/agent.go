package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/agentapi"
	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/internal/export"
	"github.com/earshot-go/earshot/replica"
)

// agent is a node that is driven through files, signals and standard streams.
type agent struct {
	id, listen, topic, zone   string
	secretFile, peersFile     string
	certFile, keyFile, caFile string
	seeds                     []string
	advertise, dns            string
	statusAddr                string
	maxPayload                int
	reloadEvery, drain        time.Duration
	exitOnEOF                 bool
	dataDir, exportDir        string
	api, tokenFile            string
	onChange                  export.Command

	log    *slog.Logger
	files  agentFiles // as last applied
	node   *earshot.Node
	sub    *earshot.Subscription
	spread atomic.Int64 // of the lines printed, those that are known to be with the peers
	// These are nil unless the flags ask for them.
	storage        *configagent.Storage
	shared         *configagent.Agent
	listener       net.Listener // of the API
	statusListener net.Listener
	server         *agentapi.Server
}

func runAgent(ctx context.Context, args []string, std stdio) error {
	a, err := parseAgent(args, std)
	if err != nil {
		return err
	}
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	// When the reader of standard output goes, the write must fail rather than end the process.
	// The signal is caught and not ignored, which the -on-change program would inherit.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	if a.isMember() {
		std.in = readInBackground(std.in)
	}

	if err := a.start(); err != nil {
		return err
	}
	return a.serve(ctx, std, hangups)
}

// start reads the files and makes the node.
func (a *agent) start() (err error) {
	if a.files, err = a.readFiles(); err != nil {
		return err
	}
	peers := a.files.peers
	a.warnOfPeers()
	if own := slices.IndexFunc(peers, func(p earshot.Peer) bool { return p.ID == a.id }); a.listen == "" && own >= 0 {
		a.listen = peers[own].Addr
	}
	if a.listen == "" {
		return usagef("-listen is required, since %s gives no address for %q", a.peersFile, a.id)
	}
	opts, err := a.credentials(a.files)
	if err != nil {
		return err
	}
	opts = append(opts, earshot.WithListenAddr(a.listen), earshot.WithPeers(peers...),
		earshot.WithMaxPayload(a.maxPayload), earshot.WithLogger(a.log), earshot.WithZone(a.zone))
	if room := 2 * replica.MaxValue; a.isMember() && a.maxPayload < room {
		opts = append(opts, earshot.WithMaxPayload(room)) // -max-payload is about lines, and must not slow values down
	}
	if a.findsPeers() { // a newcomer is let in before its peers have heard of it
		opts = append(opts, earshot.WithGuests(func(string) bool { return true }))
	}
	defer func() {
		if err != nil {
			a.close()
		}
	}()
	if err := a.claim(); err != nil {
		return err
	}
	if a.node, err = earshot.New(a.id, opts...); err != nil {
		return startError(err)
	}
	a.log.Info("listening", "node", a.id, "addr", a.node.Addr().String(), "peers", len(a.node.Peers()), "topic", a.topic)
	if a.sub, err = a.node.Subscribe(a.topic); err != nil {
		return usageError{err}
	}
	return a.startMap()
}

// startError tells a refusal by the system, such as a port in use, from a bad setting.
func startError(err error) error {
	if _, ok := errors.AsType[*os.SyscallError](err); ok {
		return err
	}
	return usageError{err}
}

// serve runs the started node until ctx ends or a stream fails, and shuts it down.
func (a *agent) serve(ctx context.Context, std stdio, hangups <-chan os.Signal) error {
	defer a.close()
	if a.statusListener != nil {
		defer a.serveStatus().Close()
	}

	// Nothing can interrupt a read of standard input, so that goroutine may outlive this call.
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	read := make(chan error, 1)
	go func() { read <- a.broadcastLines(ctx, std.in) }()
	output := startPrinter(a.node, a.topic, a.sub, std.out)

	var ticks <-chan time.Time
	if a.reloadEvery > 0 {
		ticks = time.Tick(a.reloadEvery)
	}
	var checks <-chan time.Time
	if a.shared != nil {
		checks = time.Tick(spreadCheck)
	}
	var inputErr error
	for ctx.Err() == nil {
		select {
		case <-hangups:
			a.logReload(true)
		case <-ticks:
			a.logReload(false)
		case <-checks:
			a.noteSpread(output)
		case err := <-read:
			switch {
			case ctx.Err() != nil:
			case a.exitOnEOF:
				inputErr = err
				stop()
			case err != nil:
				a.log.Error("standard input has ended; still relaying and printing", "err", err)
			default:
				a.log.Info("standard input has ended; still relaying and printing")
			}
		case <-output.done:
			stop()
		case <-ctx.Done():
		}
	}
	return errors.Join(inputErr, a.shutdown(output))
}
