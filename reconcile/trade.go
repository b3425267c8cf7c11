package reconcile

import (
	"bytes"
	"context"
	"slices"

	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// maxGives is how often a row is given before it counts as one that never settles. Once is
// enough if both merges are sound.
const maxGives = 3

// Why a row never settles.
const (
	notKept  = "Merge returned nil, but Get does not find the row"
	disputed = "the versions still differ after each copy has merged the other's"
)

// An item is a row on its way to being the same in two copies.
//
// The row that looks newer is sent first. Whoever merges a row reads it again, and if the
// result is not what it was sent, sends that back.
type item struct {
	mode   tablewire.Mode // of the next offer
	hash   uint64         // of the key, if that is how the other copy is asked for it
	mine   lookup         // as last read
	theirs Row            // while it waits to be merged
	gives  int
}

func (it *item) offer() tablewire.Offer {
	o := tablewire.Offer{Mode: it.mode}
	switch it.mode {
	case tablewire.Want:
		o.Hash = it.hash
	case tablewire.Weigh:
		o.Hash, o.Row.Version = it.hash, it.mine.Version
	case tablewire.Take:
		o.Row.Key = it.mine.Key
	case tablewire.Fetch:
		o.Row.Key, o.Row.Version = it.mine.Key, it.mine.Version
	case tablewire.Give:
		o.Row = tablewire.Row(it.mine.Row)
	}
	return o
}

// A batch is some items that are traded together.
type batch struct {
	*session
	unread []*item // this copy's row has yet to be read
	ready  []*item // for an offer
	named  map[string]bool
}

func (p *session) newBatch(leads []lead) *batch {
	b := &batch{session: p}
	var keys []string
	for _, l := range leads {
		if l.theirs && p.index.has(l.id) { // it has come by another way
			continue
		}
		switch keys = p.index.keysOf(keys[:0], l.id.Hi); {
		case !l.theirs && p.before[l.id.Hi].failures == 0 && !p.allow(1, false):
		case len(keys) == 1 && l.theirs:
			b.unread = append(b.unread, &item{mode: tablewire.Weigh, hash: l.id.Hi, mine: lookup{Row: Row{Key: keys[0]}}})
		case len(keys) == 1:
			b.unread = append(b.unread, &item{mode: tablewire.Give, mine: lookup{Row: Row{Key: keys[0]}}})
		default:
			if l.theirs {
				b.ready = append(b.ready, &item{mode: tablewire.Want, hash: l.id.Hi})
			}
			for _, key := range keys {
				b.addKey(key)
			}
		}
	}
	return b
}

// addKey has a row traded by its key, since its hash is not enough.
func (b *batch) addKey(key string) {
	if b.named == nil {
		b.named = make(map[string]bool)
	}
	if !b.named[key] {
		b.named[key], b.unread = true, append(b.unread, &item{mode: tablewire.Fetch, mine: lookup{Row: Row{Key: key}}})
	}
}

func (b *batch) addKeys(keys []tablewire.Name) {
	for _, key := range keys {
		b.addKey(string(key))
	}
}

func (b *batch) fail(it *item, f *failure, remote bool) {
	if it.mode != tablewire.Want || it.mine.Key != "" {
		it.hash = rowID(it.mine.Key, nil).Hi
	}
	b.session.fail(it.hash, f, remote)
}

func (b *batch) run(ctx context.Context) error {
	for len(b.unread)+len(b.ready) > 0 {
		budget := b.currentBudget()
		if err := b.read(ctx, budget); err != nil {
			return err
		}
		var request tablewire.Request
		for _, it := range b.ready[:min(len(b.ready), tablewire.MaxRows)] {
			o := it.offer()
			if budget -= Row(o.Row).size(); budget < -leastBudget && len(request.Offers) > 0 {
				break
			}
			request.Op, request.Offers = tablewire.Trade, append(request.Offers, o)
		}
		if len(request.Offers) == 0 {
			continue
		}
		reply, err := b.ask(ctx, &request)
		if err != nil {
			return err
		}
		offered := b.ready[:len(request.Offers)]
		b.ready = slices.Clone(b.ready[len(offered):])
		arrived, err := b.sort(offered, reply)
		if err != nil {
			return err
		}
		if err := b.merge(ctx, arrived); err != nil {
			return err
		}
	}
	if b.hopeless() {
		return errHopeless
	}
	return nil
}

func keysOf(items []*item) []string {
	keys := make([]string, len(items))
	for i, it := range items {
		keys[i] = it.mine.Key
	}
	return keys
}

// read makes unread items ready, until those that are hold about budget bytes.
func (b *batch) read(ctx context.Context, budget int) error {
	for _, it := range b.ready {
		budget -= len(it.mine.Value)
	}
	if budget <= 0 {
		return nil
	}
	rows, err := b.access.read(ctx, keysOf(b.unread), budget)
	for i, l := range rows {
		it := b.unread[i]
		switch it.mine = l; {
		case l.err != nil:
			b.fail(it, l.err, false)
		case it.mode == tablewire.Give && !l.found:
		case it.mode == tablewire.Give:
			if b.mayGive(it, false) {
				b.give(it)
			}
		case !l.found || checkSize(l.Row) != nil: // theirs may replace it
			it.mode, b.ready = tablewire.Take, append(b.ready, it)
		default:
			b.ready = append(b.ready, it)
		}
	}
	b.unread = b.unread[len(rows):]
	return err
}

// past returns how an item's row has failed before, if it has.
func (b *batch) past(it *item) hold {
	if len(b.before) == 0 {
		return hold{}
	}
	return b.before[rowID(it.mine.Key, nil).Hi]
}

// mayGive reports whether this copy's row may be sent, and is not left for the other copy to
// fetch. Contested says that the other copy has one too. A row that has failed before is never
// left, or its failures would be forgotten.
func (b *batch) mayGive(it *item, contested bool) bool {
	return it.gives > 0 || b.past(it).failures > 0 || b.allow(it.mine.size(), contested)
}

// give has this copy's row sent.
func (b *batch) give(it *item) {
	if f := checkSize(it.mine.Row); f != nil {
		b.fail(it, f, false)
	} else if it.gives == maxGives {
		b.fail(it, neverSettles(it.mine.Key, disputed), false)
	} else {
		it.mode, it.gives, b.ready = tablewire.Give, it.gives+1, append(b.ready, it)
	}
}

// sort acts on the outcomes of offers, and returns the items for which a row has come.
func (b *batch) sort(offered []*item, reply *tablewire.Reply) (arrived []*item, err error) {
	if len(reply.Outcomes) != len(offered) {
		return nil, malformed("not one outcome for each offer")
	}
	rows, given, progress := reply.Rows, 0, false
	for i, it := range offered {
		outcome, byHash := reply.Outcomes[i], it.mode == tablewire.Want || it.mode == tablewire.Weigh
		progress = progress || outcome != tablewire.Later || it.mode == tablewire.Give
		switch {
		case outcome == tablewire.Later:
			if b.ready = append(b.ready, it); it.mode == tablewire.Give {
				it.mode = tablewire.Fetch
			}
		case outcome == tablewire.Same && !byHash:
			given += min(it.gives, 1)
		case outcome == tablewire.Absent || outcome == tablewire.Older && byHash:
			if it.mine.found && b.mayGive(it, outcome == tablewire.Older) {
				b.give(it)
			}
		case outcome == tablewire.Several && byHash:
			if b.addKeys(reply.Keys); it.mine.found {
				b.addKey(it.mine.Key)
			}
		case outcome == tablewire.Sent && len(rows) > 0 && (byHash || rows[0].Key == it.mine.Key):
			row := Row(rows[0])
			if rows = rows[1:]; row.Key != it.mine.Key && it.mine.found { // two keys have one hash
				b.addKey(it.mine.Key)
				it.mine = lookup{}
			}
			it.mine.Key, it.theirs, arrived = row.Key, row, append(arrived, it)
		case outcome >= tablewire.Failed:
			why := slices.IndexFunc(reply.Failures, func(f tablewire.Failure) bool { return f.Kind == outcome-tablewire.Failed })
			if why < 0 {
				return nil, malformed("a failure with no reason")
			}
			if f := fromWire(reply.Failures[why]); f.kind == tooLarge && it.mine.found && it.gives == 0 {
				b.give(it) // this one may replace it
			} else {
				b.fail(it, f, true)
			}
		default:
			return nil, malformed("an outcome that does not fit its offer")
		}
	}
	if !progress {
		return nil, malformed("a trade that makes no progress")
	}
	b.note(0, given)
	return arrived, nil
}

// merge merges the rows that have come, and gives back any result that differs from its row.
func (b *batch) merge(ctx context.Context, arrived []*item) error {
	// A row that the application keeps writing need not come to rest. It is enough that each
	// copy has merged what the other had. But one that is known never to settle is more likely
	// to have been rewritten by a merge with a third copy.
	returned := slices.DeleteFunc(slices.Clone(arrived), func(it *item) bool { return it.gives == 0 || b.past(it).unsettled })
	current, err := b.access.readAll(ctx, keysOf(returned))
	if err != nil {
		return err
	}
	rewritten := make(map[*item]bool)
	for i, it := range returned {
		rewritten[it] = current[i].found && !bytes.Equal(current[i].Version, it.mine.Version)
	}
	rows := make([]Row, len(arrived))
	for i, it := range arrived {
		rows[i] = it.theirs
	}
	results, err := b.access.merge(ctx, rows)
	if err != nil {
		return err
	}
	taken := 0
	for i, it := range arrived {
		if b.settle(it, results[i], rewritten[it]) {
			taken++
		}
	}
	b.note(taken, 0)
	b.turns.move(b.attempt, b.fetching)
	return nil
}

// settle acts on what the table has after an item's merge, and reports whether that changed it.
func (b *batch) settle(it *item, l lookup, rewritten bool) (taken bool) {
	same := bytes.Equal(l.Version, it.theirs.Version)
	taken = l.found && (!it.mine.found || !bytes.Equal(l.Version, it.mine.Version)) && it.gives <= 1
	switch it.mine, it.theirs = l, (Row{}); {
	case l.err != nil:
		b.fail(it, l.err, false)
	case !l.found:
		b.fail(it, neverSettles(l.Key, notKept), false)
	case !same && !rewritten:
		b.give(it)
	}
	return taken
}
