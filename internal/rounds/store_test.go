package rounds

import (
	"errors"
	"strconv"
	"testing"

	"github.com/earshot-go/earshot/internal/proto"
)

type store = Store[struct{}]

func begin(t *testing.T, s *store, id ID, payload []byte) *Own[struct{}] {
	t.Helper()
	own, err := s.Begin(id, payload)
	if own == nil {
		t.Fatalf("%v did not begin: %v", id, err)
	}
	return own
}

func TestARoundWithACallOutlastsTheWindow(t *testing.T) {
	s := NewStore[struct{}](0)
	open := begin(t, s, At("x", 0), nil)
	for n := range uint64(proto.KeptRounds + 1) {
		s.End(begin(t, s, At("x", n+1), nil), proto.Outcome{})
	}
	if dropped := s.DropOld("x"); len(dropped) != 1 || dropped[0].Number != 1 {
		t.Fatalf("dropped %v, want round 1 alone", dropped)
	}
	if _, err := s.Begin(At("x", 0), []byte("other")); !errors.Is(err, proto.ErrPayloadChanged) {
		t.Errorf("another payload gave %v", err)
	}
	s.End(open, proto.Outcome{})
	s.DropOld("x")
	if own, err := s.Begin(At("x", 0), nil); own != nil || err != nil || s.Bytes() != proto.KeptRounds*Overhead {
		t.Errorf("round 0 gave %v, %v, with %d bytes kept; want it gone", own, err, s.Bytes())
	}
}

func TestSkippedRoundsAreGoneOnlyAfterAWait(t *testing.T) {
	s := NewStore[struct{}](0)
	s.End(begin(t, s, At("x", 100), nil), proto.Outcome{})
	far, near := At("x", 100-proto.KeptRounds), At("x", 99)
	if s.Gone(far, false) || !s.Gone(far, true) || s.Gone(near, true) {
		t.Error("want only the far round gone, and only after a wait")
	}
	s.End(begin(t, s, At("x", 3), nil), proto.Outcome{Gone: true, Current: 100})
	if !s.Gone(near, true) || s.Gone(At("x", 101), true) {
		t.Error("want the rounds before the one to resume from gone, and no later one")
	}
}

func TestTheLeastRecentlyUsedRoundGoesFirst(t *testing.T) {
	s := NewStore[struct{}](0)
	payload := make([]byte, minLimit/4)
	for _, name := range []string{"a", "b", "c", "d"} {
		s.End(begin(t, s, At(name, 7), payload), proto.Outcome{})
	}
	s.Touch(s.Find(At("a", 7)))
	if dropped := s.DropExcess(); len(dropped) != 1 || dropped[0].Name != "b" {
		t.Fatalf("dropped %d rounds, want that of b alone", len(dropped))
	}
	if !s.Gone(At("b", 7), false) || s.Current("b") != 8 {
		t.Errorf("the name is at round %d; want 8, with 7 gone", s.Current("b"))
	}
}

func TestNamesAreBounded(t *testing.T) {
	s := NewStore[struct{}](0)
	for i := range 3 * maxTombstones {
		s.End(begin(t, s, At(strconv.Itoa(i), 0), nil), proto.Outcome{})
		s.DropExcess()
	}
	if len(s.series) != 2*maxTombstones || len(s.tombstones) != maxTombstones {
		t.Errorf("%d names and %d tombstones, want %d with a round and as many without", len(s.series), len(s.tombstones), maxTombstones)
	}
}
