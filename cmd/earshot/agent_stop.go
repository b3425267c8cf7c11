package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/proto"
)

// spreadCheck is how often a member looks whether its latest lines have spread.
const spreadCheck = 250 * time.Millisecond

// noteSpread counts the lines so far as safe, if a peer has this node's own and no peer is
// missing. Shutdown cannot tell that for a member, whose other broadcasts never stop.
func (a *agent) noteSpread(output *printer) {
	printed := output.printed.Load()
	if printed == a.spread.Load() {
		return
	}
	missing := func(p earshot.PeerStats) bool { return p.Hops == 0 && p.Reason != proto.ErrPeerClosed.Error() }
	if stats := a.node.Stats(); stats.Broadcast.Unconfirmed == 0 && !slices.ContainsFunc(stats.Peers, missing) {
		a.spread.Store(printed)
	}
}

// shutdown prints what has arrived and hands on what was accepted. Each gets
// the drain time, so that a stuck reader costs the cluster nothing.
func (a *agent) shutdown(output *printer) error {
	a.log.Info("shutting down")
	printErr := output.finish(a.drain)
	ctx, cancel := context.WithTimeout(context.Background(), a.drain)
	defer cancel()
	if a.server != nil {
		a.server.Close()
	}
	var mapErr error
	if a.shared != nil {
		mapErr = a.shared.Leave(ctx)
		a.shared.Close()
		if printed := output.printed.Load(); printErr == nil && (printed == 0 || printed == a.spread.Load() && !a.shared.HasCompany()) {
			// No line depends on this node. The maps and the members make up for any lost broadcast of theirs.
			brief, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			_ = a.node.Shutdown(brief)
			return mapErr
		}
	}
	if err := a.node.Shutdown(ctx); err != nil {
		return errors.Join(printErr, mapErr, fmt.Errorf("some lines may have reached no peer: %w", err))
	}
	return errors.Join(printErr, mapErr)
}
