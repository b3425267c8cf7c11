package riblt

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Sizes on the wire.
const (
	IDSize          = 16
	MaxSymbolSize   = IDSize + 4 + binary.MaxVarintLen32
	leastSymbolSize = IDSize + 4 + 1
	// MaxSymbols is the length of the longest sketch. Its encoding is under 4 MiB.
	MaxSymbols = 1 << 17
)

// Append appends the sketch's encoding: for each symbol its sum, its checksum, and as a signed
// varint how far its count is from the expected one. That is about 22 bytes a symbol.
func (s Sketch) Append(b []byte) []byte {
	for i, symbol := range s {
		b = binary.BigEndian.AppendUint32(symbol.Sum.Append(b), symbol.Check)
		b = binary.AppendVarint(b, int64(int32(symbol.Count-s.expected(i))))
	}
	return b
}

// expected returns the likely count of symbol i, given the symbols before it.
func (s Sketch) expected(i int) uint32 {
	if i == 0 {
		return 0
	}
	return uint32(2 * uint64(s[0].Count) / uint64(i+2))
}

// Parse decodes the sketch that fills b. It allocates little more than len(b) bytes.
func Parse(b []byte) (Sketch, error) {
	s := make(Sketch, 0, min(len(b)/leastSymbolSize, MaxSymbols))
	for len(b) > 0 {
		if len(b) < leastSymbolSize {
			return nil, errors.New("a sketch ends within a symbol")
		}
		if len(s) == MaxSymbols {
			return nil, fmt.Errorf("a sketch has over %d symbols", MaxSymbols)
		}
		off, n := binary.Varint(b[IDSize+4:])
		if n <= 0 || off < math.MinInt32 || off > math.MaxInt32 {
			return nil, errors.New("a symbol's count is cut short or too large")
		}
		s = append(s, Symbol{IDFrom([IDSize]byte(b)), binary.BigEndian.Uint32(b[IDSize:]), s.expected(len(s)) + uint32(off)})
		b = b[IDSize+4+n:]
	}
	return s, nil
}
