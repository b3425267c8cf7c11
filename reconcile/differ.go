package reconcile

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// partSymbols is about the length of a sketch. A larger difference is found part by part.
	partSymbols = 1 << 15
	// maxSketches is how many a part gets before the rows are listed instead.
	maxSketches = 4
)

// A lead names a row that differs, by the other copy's ID for it if that has one.
type lead struct {
	id     riblt.ID
	theirs bool
}

// A gap is what the start of a comparison shows of the difference.
type gap struct {
	ours, theirs tablewire.Summary
	extent       uint32           // of their index
	sample       riblt.Difference // empty if either table is
}

// measure returns the gap to the sender of a reply to Compare or Scan.
func (p *session) measure(ctx context.Context, reply *tablewire.Reply) (gap, error) {
	g := gap{ours: p.summary(), theirs: reply.Summary, extent: reply.Extent}
	if equal(g.ours, g.theirs) || g.ours.Digest.Count == 0 || g.theirs.Digest.Count == 0 {
		return g, nil
	}
	var err error
	if len(reply.Data) == 0 { // this copy has changed since it asked
		g.sample, err = p.difference(ctx, riblt.Part{}, sampleSize(g.ours, g.theirs))
		return g, err
	}
	theirs, err := riblt.Parse(reply.Data)
	if err != nil {
		return g, malformed(err.Error())
	}
	g.sample = riblt.Subtract(theirs, p.index.sketch(riblt.Part{}, min(len(theirs), keptSymbols)))
	return g, nil
}

// size returns about how many IDs differ. A row that has changed counts twice.
func (g gap) size() int {
	if len(g.sample) == 0 && !equal(g.ours, g.theirs) {
		return int(min(max(g.ours.Digest.Count, g.theirs.Digest.Count), math.MaxInt32))
	}
	return g.sample.Estimate()
}

// difference subtracts this copy's sketch of a part from the other's. The two are made at once.
func (p *session) difference(ctx context.Context, part riblt.Part, n int) (riblt.Difference, error) {
	ours := make(chan riblt.Sketch, 1)
	go func() { ours <- p.index.sketch(part, n) }()
	reply, err := p.ask(ctx, &tablewire.Request{Op: tablewire.Symbols, Part: part, Count: uint32(n)})
	if err != nil {
		return nil, err
	}
	theirs, err := riblt.Parse(reply.Data)
	if err != nil || len(theirs) != n {
		return nil, malformed("not the sketch that was asked for")
	}
	return riblt.Subtract(theirs, <-ours), nil
}

// find gives a transfer the rows that differ, by the cheapest way to find them.
func (t *transfer) find(ctx context.Context, g gap) error {
	switch {
	case equal(g.ours, g.theirs):
		return nil
	case g.ours.Digest.Count == 0 && len(t.before) == 0:
		return t.dump(ctx, g.extent)
	case len(g.sample) == 0:
		return t.list(ctx, g)
	}
	if theirs, ours, ok := g.sample.Decode(); ok {
		return t.add(ctx, leadsOf(theirs, ours))
	}
	if n := g.sample.Next(); !riblt.ListIsCheaper(n, int(g.theirs.Digest.Count)) {
		if found, err := t.decode(ctx, n); found || err != nil {
			return err
		}
	}
	return t.list(ctx, g)
}

// decode finds the difference with about this many symbols, and reports whether it has.
func (t *transfer) decode(ctx context.Context, symbols int) (bool, error) {
	parts := (symbols + partSymbols - 1) / partSymbols
	n := symbols / parts
	for i := range parts {
		for try := 0; ; try++ {
			if try == maxSketches || n > riblt.MaxSymbols {
				return false, nil
			}
			d, err := t.difference(ctx, riblt.Part{Index: uint32(i), Of: uint32(parts)}, n)
			if err != nil {
				return false, err
			}
			theirs, ours, ok := d.Decode()
			if !ok {
				n = d.Next()
				continue
			}
			if err := t.add(ctx, leadsOf(theirs, ours)); err != nil {
				return false, err
			}
			found := len(theirs) + len(ours) // the next part has about as many
			n = riblt.Enough(found + 4*int(math.Sqrt(float64(found))))
			break
		}
	}
	return true, nil
}

// leadsOf returns one lead for each hash of a key.
func leadsOf(theirs, ours []riblt.ID) []lead {
	leads, seen := make([]lead, 0, len(theirs)+len(ours)), make(map[uint64]bool, len(theirs))
	for i, id := range slices.Concat(theirs, ours) {
		if !seen[id.Hi] {
			leads, seen[id.Hi] = append(leads, lead{id, i < len(theirs)}), true
		}
	}
	return leads
}

// list goes through all of the other copy's IDs, and then through those that it has not named.
func (t *transfer) list(ctx context.Context, g gap) error {
	extent := t.index.extent()
	unnamed := make(bitset, extent/64+1)
	t.index.each(0, extent, func(position uint32, _ riblt.ID, _ []byte) { unnamed.set(position) })
	if g.theirs.Digest.Count == 0 {
		g.extent = 0
	}
	for _, pages := range t.order(g.extent) {
		for from := pages[0]; from < pages[1]; {
			count := min(uint32(t.currentBudget()/riblt.IDSize), pages[1]-from)
			reply, err := t.ask(ctx, &tablewire.Request{Op: tablewire.List, From: from, Count: count})
			if err != nil {
				return err
			}
			if len(reply.Data)%riblt.IDSize != 0 {
				return malformed("a list ends within an ID")
			}
			if err := t.add(ctx, t.sift(reply.Data, unnamed)); err != nil {
				return err
			}
			from += count
		}
	}
	for _, pages := range t.order(extent) {
		for from := pages[0]; from < pages[1]; from += tablewire.MaxIDs {
			var leads []lead
			t.index.each(from, min(tablewire.MaxIDs, pages[1]-from), func(position uint32, id riblt.ID, _ []byte) {
				if unnamed.has(position) {
					leads = append(leads, lead{id: id})
				}
			})
			if err := t.add(ctx, leads); err != nil {
				return err
			}
		}
	}
	return nil
}

// order returns two ranges that cover the positions of an index. After failures they start
// anywhere, so that a long run of rows that fail does not hide the rest for ever.
func (t *transfer) order(extent uint32) [2][2]uint32 {
	var start uint32
	if len(t.before) >= hopelessRows && extent > 0 {
		start = rand.N(extent)
	}
	return [2][2]uint32{{start, extent}, {0, start}}
}

// sift returns leads for the IDs of a page that this copy lacks, and strikes from unnamed the
// rows that the page accounts for.
func (t *transfer) sift(page []byte, unnamed bitset) (leads []lead) {
	for b := range slices.Chunk(page, riblt.IDSize) {
		theirs := riblt.IDFrom([riblt.IDSize]byte(b))
		same := t.index.has(theirs)
		t.index.withHash(theirs.Hi, func(position uint32, ours riblt.ID, _ []byte) {
			if !same || ours == theirs {
				unnamed.clear(position)
			}
		})
		if !same {
			leads = append(leads, lead{theirs, true})
		}
	}
	return leads
}

type bitset []uint64

func (b bitset) set(i uint32)      { b[i/64] |= 1 << (i % 64) }
func (b bitset) has(i uint32) bool { return b[i/64]&(1<<(i%64)) != 0 }

func (b bitset) clear(i uint32) {
	if int(i/64) < len(b) {
		b[i/64] &^= 1 << (i % 64)
	}
}
