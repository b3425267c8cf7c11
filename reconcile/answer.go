package reconcile

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// A filling is a reply that rows are being added to. Rows that have been read are sent even
// past the request's budget, as long as the reply can hold them.
type filling struct {
	*tablewire.Reply
	report *report
	bytes  int
}

func (f *filling) fits(size int) bool {
	if f.bytes > 0 && f.bytes+size > tablewire.MaxValue {
		return false
	}
	f.bytes += size
	return true
}

// add puts a row in the reply, and returns the outcome.
func (f *filling) add(l lookup) byte {
	switch tooLarge := checkSize(l.Row); {
	case l.err != nil:
		return f.fail(l.err)
	case !l.found:
		return tablewire.Absent
	case tooLarge != nil:
		return f.fail(tooLarge)
	case !f.fits(l.size()):
		return tablewire.Later
	}
	f.Rows = append(f.Rows, tablewire.Row(l.Row))
	return tablewire.Sent
}

func (f *filling) fail(why *failure) byte {
	if !slices.ContainsFunc(f.Failures, func(known tablewire.Failure) bool { return kind(known.Kind) == why.kind }) {
		if f.Failures = append(f.Failures, why.toWire()); why.kind == tooLarge || why.kind == unsettled {
			f.report.fail(why) // the table's own failures have been reported
		}
	}
	return tablewire.Failed + byte(why.kind)
}

// name has a key asked for by name, and reports whether there was room for it.
func (f *filling) name(key string) bool {
	if len(f.Keys) == tablewire.MaxRows || !f.fits(len(key)+rowOverhead) {
		return false
	}
	f.Keys = append(f.Keys, tablewire.Name(key))
	return true
}

func budgetOf(request *tablewire.Request) int { return int(min(request.Budget, maxBudget)) }

func (s *Syncer) answerDump(ctx context.Context, request *tablewire.Request, reply *tablewire.Reply) error {
	count := min(request.Count, tablewire.MaxRows)
	keys, positions := make([]string, 0, count), make([]uint32, 0, count+1)
	s.index.each(request.From, count, func(position uint32, _ riblt.ID, key []byte) {
		keys, positions = append(keys, string(key)), append(positions, position)
	})
	rows, err := s.access.read(ctx, keys, budgetOf(request))
	if err != nil {
		return err
	}
	reply.Rows = make([]tablewire.Row, 0, len(rows))
	f, covered := filling{Reply: reply, report: s.report}, 0
	for _, l := range rows {
		if outcome := f.add(l); outcome == tablewire.Later || outcome >= tablewire.Failed && !f.name(l.Key) {
			break
		}
		covered++
	}
	reply.Next = append(positions, request.From+count)[covered]
	return nil
}

func (s *Syncer) answerTrade(ctx context.Context, request *tablewire.Request, reply *tablewire.Reply) error {
	reply.Outcomes = make([]byte, len(request.Offers))
	f := filling{Reply: reply, report: s.report}
	var (
		given   []Row
		keys    []string
		sources = make([]int, len(request.Offers)) // 1 more than the place in given or in keys, or 0
	)
	for i, o := range request.Offers {
		before := len(keys)
		switch o.Mode {
		case tablewire.Give:
			given = append(given, Row(o.Row))
			sources[i] = len(given)
			continue
		case tablewire.Fetch, tablewire.Take:
			keys = append(keys, o.Row.Key)
		case tablewire.Want, tablewire.Weigh:
			keys = s.index.keysOf(keys, o.Hash)
		default:
			return malformed("an offer of an unknown mode")
		}
		switch found := keys[before:]; len(found) {
		case 0:
			reply.Outcomes[i] = tablewire.Absent
		case 1:
			sources[i] = len(keys)
		default:
			if keys = keys[:before]; !slices.ContainsFunc(found, func(key string) bool { return !f.name(key) }) {
				reply.Outcomes[i] = tablewire.Several
			}
		}
	}
	results, err := s.access.merge(ctx, given)
	if err != nil {
		return err
	}
	read, err := s.access.read(ctx, keys, budgetOf(request))
	if err != nil {
		return err
	}
	reply.Rows = make([]tablewire.Row, 0, len(read))
	for i, o := range request.Offers {
		from := read
		if o.Mode == tablewire.Give {
			from = results
		}
		if sources[i] > 0 && sources[i] <= len(from) {
			reply.Outcomes[i] = f.outcome(o, from[sources[i]-1])
		}
	}
	return nil
}

func (f *filling) outcome(o tablewire.Offer, l lookup) byte {
	switch {
	case l.err != nil:
	case !l.found && o.Mode == tablewire.Give:
		return f.fail(neverSettles(l.Key, notKept))
	case !l.found:
	case (o.Mode == tablewire.Give || o.Mode == tablewire.Fetch) && bytes.Equal(l.Version, o.Row.Version):
		return tablewire.Same
	case o.Mode == tablewire.Weigh && !looksNewer(l.Version, o.Row.Version):
		return tablewire.Older
	}
	return f.add(l)
}

// looksNewer guesses which of two versions will win, so that the loser need not be sent. It is
// right for counters and times, in binary (big-endian) or as text. A wrong guess only has both
// rows sent.
func looksNewer(a, b []byte) bool {
	return cmp.Or(cmp.Compare(len(a), len(b)), bytes.Compare(a, b)) > 0
}
