package reconcile

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// serve answers another copy's request.
func (s *Syncer) serve(ctx context.Context, from string, payload []byte) ([]byte, error) {
	ctx, cancel := s.within(ctx)
	defer cancel()
	var request tablewire.Request
	if err := wire.Unmarshal(payload, &request); err != nil {
		s.report.fail(asFailure(fmt.Errorf("a request of %q: %w", from, err)))
		return nil, err
	}
	s.report.received(countGiven(request.Offers), len(payload))
	s.heard(from, request.Summary)

	reply := new(tablewire.Reply)
	if request.Summary.Schema != s.schema.hash {
		reply.Schema = s.schema.text
		if request.Op == tablewire.Scan { // so that this side says how, too
			s.suspects.add(suspect{id: from, summary: request.Summary})
		}
	} else if err := s.answer(ctx, from, &request, reply); err != nil {
		f, ok := errors.AsType[*failure](err)
		if !ok {
			return nil, err
		}
		reply = &tablewire.Reply{State: tablewire.Refused, Failures: []tablewire.Failure{f.toWire()}}
	}
	if request.Copies != 0 {
		if ids, hash := s.copies.inReach(); hash != request.Copies {
			reply.Copies = ids
		}
	}
	reply.Summary, reply.Extent = s.summary(), s.index.extent()
	payload = wire.Marshal(make([]byte, 0, messageOverhead+replySize(reply)), reply)
	s.report.sent(len(reply.Rows), len(payload))
	return payload, nil
}

func countGiven(offers []tablewire.Offer) (n int) {
	for _, o := range offers {
		if o.Mode == tablewire.Give {
			n++
		}
	}
	return n
}

func (s *Syncer) answer(ctx context.Context, from string, request *tablewire.Request, reply *tablewire.Reply) error {
	switch request.Op {
	case tablewire.Ping:
		if len(request.Nodes) > 0 && string(request.Nodes[0]) != s.node.ID() {
			s.suspects.add(suspect{id: string(request.Nodes[0])})
		}
		if reply.State = s.turns.state(); s.suspects.pending() {
			reply.State |= tablewire.Pending
		}
		if s.access.gets.ailing() || s.access.merges.ailing() {
			reply.State |= tablewire.Ailing
		}
		return nil
	case tablewire.Invite:
		s.suspects.add(suspect{id: from, summary: request.Summary, invited: true})
		fallthrough
	case tablewire.Done:
		s.turns.release(from)
		return nil
	case tablewire.Scan:
		defer s.turns.beginSync()() // the caller's scan may end first, and its beacon start a comparison
		scan := s.scanner.hurry()
		if err := scan.wait(ctx); err != nil {
			return err
		}
		if scan.skipped != nil {
			reply.Failures = []tablewire.Failure{scan.skipped.toWire()}
		}
		if s.enclosed(s.neighbours()) {
			reply.State |= tablewire.Enclosed
		}
		fallthrough
	case tablewire.Compare:
		s.answerCompare(from, request, reply)
		return nil
	}
	if !s.scanner.isLoaded() {
		return errRestarted
	}
	if request.Sync {
		s.turns.ask(from, true)
	}
	defer s.turns.keep(from)()
	switch request.Op {
	case tablewire.Symbols:
		reply.Data = s.index.sketch(request.Part, int(min(request.Count, riblt.MaxSymbols))).Append(nil)
	case tablewire.List:
		s.index.each(request.From, min(request.Count, tablewire.MaxIDs), func(_ uint32, id riblt.ID, _ []byte) {
			reply.Data = id.Append(reply.Data)
		})
	case tablewire.Dump:
		return s.answerDump(ctx, request, reply)
	case tablewire.Trade:
		return s.answerTrade(ctx, request, reply)
	case tablewire.CatchUp:
		s.catchUp(ctx, from, request.Nodes)
	default:
		return fmt.Errorf("request %d is unknown to this release", request.Op)
	}
	return nil
}

func (s *Syncer) answerCompare(from string, request *tablewire.Request, reply *tablewire.Reply) {
	ours, theirs := s.summary(), request.Summary
	if ours.Loading || equal(ours, theirs) {
		return
	}
	if !s.turns.ask(from, request.Sync) {
		reply.State |= tablewire.Busy | s.turns.state()
	}
	if s.backlog.holds() {
		reply.State |= tablewire.Fetching
	}
	if ours.Digest.Count > 0 && (theirs.Digest.Count > 0 || theirs.Loading) {
		reply.Data = s.index.sketch(riblt.Part{}, sampleSize(ours, theirs)).Append(nil)
	}
}

// sampleSize returns the length of the first sketch that two copies compare.
func sampleSize(a, b tablewire.Summary) int {
	return min(riblt.Enough(int(min(a.Digest.Count, riblt.Sample)+min(b.Digest.Count, riblt.Sample))), riblt.Sample)
}

// neighbours returns the node's peers and guests.
func (s *Syncer) neighbours() []earshot.PeerStats {
	stats := s.node.Stats()
	return slices.Concat(stats.Peers, stats.Guests)
}

// enclosed reports whether every neighbour is known to have the table, or to have had it when
// it went out of reach.
func (s *Syncer) enclosed(peers []earshot.PeerStats) bool {
	known, _ := s.copies.all()
	return !slices.ContainsFunc(peers, func(p earshot.PeerStats) bool {
		c, isCopy := known[p.ID]
		return !isCopy || !c.gone.IsZero() && p.Hops > 0
	})
}
