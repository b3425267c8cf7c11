package engine_test

import (
	"math"
	"reflect"
	"slices"

	"github.com/earshot-go/earshot/internal/wire"
)

// service is the one that the engine offers.
const service = "s"

var (
	// The engine starts by listing members. It has no edge to the last two IDs.
	ids     = []string{"b", "c", "d", "e", "f", "g", "h", self, "y", "z"}
	members = ids[:7]
	// words serve as names, topics, services and IDs alike.
	words = append([]string{""}, ids...)
	edges = []uint64{
		63, 64, 65, 255, 1 << 16, math.MaxUint16, math.MaxInt32, math.MaxUint32 - 1, math.MaxUint32,
		math.MaxInt64 - wire.MaxRunMessages, math.MaxInt64, math.MaxInt64 + 1, math.MaxUint64 - 1, math.MaxUint64,
	}
)

// frameTypes has the type of every kind of frame that the decoder knows.
var frameTypes = func() (types []reflect.Type) {
	for kind := range 256 {
		if f, err := wire.Decode([]byte{0x91, 0xcc, byte(kind)}); err == nil {
			types = append(types, reflect.TypeOf(f).Elem())
		}
	}
	return types
}()

// A script turns a fuzzer's bytes into choices. Random fields would never name
// a node, round or request that the engine knows, so each byte picks among
// small numbers, extreme ones, and those that the engine has itself sent.
type script struct {
	bytes []byte
	heard []uint64
}

func (s *script) next() int {
	if len(s.bytes) == 0 {
		return 0
	}
	b := s.bytes[0]
	s.bytes = s.bytes[1:]
	return int(b)
}

func choose[T any](s *script, from []T) T { return from[s.next()%len(from)] }

func (s *script) flip() bool { return s.next()%2 == 1 }

func (s *script) number() uint64 {
	switch b := s.next(); {
	case b < 160:
		return uint64(b % 4)
	case b < 192:
		return uint64(b % 32)
	case b < 224 && len(s.heard) > 0:
		return s.heard[len(s.heard)-1-b%32%len(s.heard)]
	default:
		return edges[b%len(edges)]
	}
}

func (s *script) blob() (b []byte) {
	switch n := s.next(); {
	case n < 96:
		for range n % 4 {
			b = append(b, byte(s.next()))
		}
	case n < 250: // a list of IDs, as Gather has them
		for range n % 5 {
			b = append(b, 1, choose(s, ids)[0])
		}
	default:
		b = make([]byte, 70<<10)
	}
	return b
}

func (s *script) frame() wire.Frame {
	v := reflect.New(choose(s, frameTypes))
	s.fill(v.Elem())
	f, _ := v.Interface().(wire.Frame)
	if s.next() < 230 {
		s.mend(f)
	}
	return f
}

// mend makes a frame's fields agree, so that it gets past the first checks.
func (s *script) mend(f wire.Frame) {
	hops := func(n int) []byte {
		b := make([]byte, n)
		for i := range b {
			b[i] = byte(s.number())
		}
		return b
	}
	switch f := f.(type) {
	case *wire.Routes:
		f.Hops = hops(len(f.Nodes))
	case *wire.Gossip:
		slices.Sort(f.Keys)
		f.Keys = slices.Compact(f.Keys)
		f.Hops = hops(len(f.Keys))
	case *wire.NodeInfos:
		for i := range f.Infos {
			f.Infos[i].Node = wire.KeyOf(f.Infos[i].ID)
		}
	case *wire.Request:
		if s.flip() {
			f.To, f.Service = self, service
		}
	case *wire.Rumor:
		for i := range f.Reports {
			f.Reports[i].Floor = min(f.Reports[i].Floor, f.Reports[i].Have)
		}
		for i := range f.Runs {
			run := &f.Runs[i]
			if run.Gap = run.Gap[:min(len(run.Gap), 1)]; len(run.Gap) > 0 {
				run.Gap[0].To += run.After + 1
				run.Gap[0].Others = run.Gap[0].To
			}
		}
	}
}

func (s *script) fill(v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeFor[wire.Key]():
		v.SetUint(uint64(wire.KeyOf(choose(s, ids))))
	case v.CanUint():
		v.SetUint(s.number())
	case v.Kind() == reflect.Bool:
		v.SetBool(s.flip())
	case v.Kind() == reflect.String:
		v.SetString(choose(s, words))
	case v.Type() == reflect.TypeFor[[]byte]():
		v.SetBytes(s.blob())
	case v.Kind() == reflect.Slice:
		n := choose(s, []int{0, 1, 1, 0, 1, 2, 0, 3})
		v.Set(reflect.MakeSlice(v.Type(), n, n))
		for i := range n {
			s.fill(v.Index(i))
		}
	default:
		for i := range v.NumField() {
			s.fill(v.Field(i))
		}
	}
}

// overhear notes the digests and random numbers in a frame of the engine's.
func (s *script) overhear(v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeFor[uint64]() && v.Uint() > math.MaxUint32:
		s.heard = append(s.heard, v.Uint())
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			s.overhear(v.Field(i))
		}
	case v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Struct:
		for i := range v.Len() {
			s.overhear(v.Index(i))
		}
	}
}
