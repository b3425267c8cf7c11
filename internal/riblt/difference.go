package riblt

import "math"

// A Difference is a sketch of the members that only one of two sets has.
type Difference []Symbol

// Subtract returns the difference of two sketches, as long as the shorter. It changes neither.
func Subtract(theirs, ours Sketch) Difference {
	d := make(Difference, min(len(theirs), len(ours)))
	for i := range d {
		d[i] = theirs[i]
		d[i].add(ours[i].Sum, ours[i].Check, -ours[i].Count)
	}
	return d
}

// Decode returns the IDs that only they have, and those that only we have. If there are too
// few symbols, or they are not those of a set, it returns false. Whatever the symbols are, it
// finds at most len(d) IDs. It does not change d.
func (d Difference) Decode() (theirs, ours []ID, ok bool) {
	if len(d) == 0 {
		return nil, nil, false
	}
	rest := append(Difference(nil), d...)
	var single []int32 // symbols that may have one member
	for i := range rest {
		if rest[i].mayBeSingle() {
			single = append(single, int32(i))
		}
	}
	for len(single) > 0 && len(theirs)+len(ours) < len(d) {
		s := rest[single[len(single)-1]]
		single = single[:len(single)-1]
		w, check := newWalk(s.Sum)
		if !s.mayBeSingle() || s.Check != check {
			continue
		}
		if s.Count == 1 {
			theirs = append(theirs, s.Sum)
		} else {
			ours = append(ours, s.Sum)
		}
		for ; w.at < int64(len(rest)); w.next() {
			if rest[w.at].add(s.Sum, check, -s.Count); rest[w.at].mayBeSingle() {
				single = append(single, int32(w.at))
			}
		}
	}
	for _, s := range rest {
		if s != (Symbol{}) {
			return nil, nil, false
		}
	}
	return theirs, ours, true
}

func (s Symbol) mayBeSingle() bool { return s.Count == 1 || s.Count == minusOne }

// Estimate returns about how many IDs differ, however many that is. Its standard error is
// sqrt(2/len(d)) of the true number: an eighth, with [Sample] symbols.
//
// Each ID that differs moves the count of symbol i by one with a chance p, so the count's
// variance is p(1-p) times their number.
func (d Difference) Estimate() int {
	if len(d) == 0 {
		return 0
	}
	surplus := float64(int32(d[0].Count))
	var total float64
	for i := 1; i < len(d); i++ {
		p := 2 / float64(i+2)
		off := float64(int32(d[i].Count)) - surplus*p
		total += off * off / (p * (1 - p))
	}
	return int(min(max(total/float64(max(len(d)-1, 1)), math.Abs(surplus)), maxEstimate))
}

// maxEstimate keeps what is computed from an estimate within 32 bits.
const maxEstimate = 1 << 29

// Next returns how many symbols to try after d has failed to decode. They are enough about
// 99 times in 100, and at least half as many again as d has.
func (d Difference) Next() int {
	doubt := 1 + 3.2*math.Sqrt(2/float64(max(len(d), 8)))
	return max(Enough(int(min(float64(d.Estimate())*doubt, maxEstimate))), len(d)+len(d)/2)
}

// Enough returns how many symbols decode a difference of n IDs about 99 times in 100.
func Enough(n int) int { return int(1.36*float64(n)+3.5*math.Sqrt(float64(n))) + 24 }

// Sample is a good length for a first sketch. It takes under 3 kB, decodes about 60 IDs, and
// estimates any larger difference.
const Sample = 128

// ListIsCheaper reports whether sending every ID of a set takes fewer bytes than that many
// symbols. It does where the sets share little.
func ListIsCheaper(symbols, members int) bool {
	return int64(members)*IDSize <= int64(symbols)*(leastSymbolSize+1)
}
