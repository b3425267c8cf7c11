package replica

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// When a map is new, every replica says that it is ready. One that is a little late must not ask them all.
func TestFewOfManyEmptyReplicasAreAsked(t *testing.T) {
	s, now := newSurvey("self", config{interval: time.Second, noBootstrap: true}, 0), time.Now()
	empty := mapwire.Summary{Writer: 1, Ready: true, Wall: 1}
	hear := func(prefix string) []string {
		for i := range 1000 {
			s.heard(now, fmt.Sprint(prefix, i), hintOf(empty))
		}
		return s.toAsk(now)
	}
	gone := hear("gone")
	for _, id := range gone {
		s.answer(now, id, 0, mapwire.Summary{}, sum{}, earshot.ErrUnreachable)
	}
	alive := hear("alive")
	if len(gone) != maxWitnesses || len(alive) != maxWitnesses {
		t.Fatalf("it asked %d, and %d when those had gone", len(gone), len(alive))
	}
	for _, id := range alive {
		s.answer(now, id, 0, empty, sum{}, nil)
	}
	if v := s.verdict(now, false); v.obstacle != nil {
		t.Errorf("not ready: %v", v.obstacle)
	}
	s.heard(now, "full", readyData)
	if asked := s.toAsk(now); !slices.Equal(asked, []string{"full"}) || s.verdict(now, false).obstacle == nil {
		t.Errorf("after a sign of data it asks %q, with the verdict %+v", asked, s.verdict(now, false))
	}
}

func TestEachIsAskedOnceBeforeAnyIsAskedAgain(t *testing.T) {
	const rounds = 10
	s, now := newSurvey("self", config{interval: time.Second}, 0), time.Now()
	for i := range rounds * maxAsking {
		s.heard(now, fmt.Sprint(i), exists)
	}
	asked := make(map[string]bool)
	for range rounds {
		now = now.Add(time.Minute)
		for _, id := range s.toAsk(now) {
			asked[id] = true
			s.answer(now, id, 0, mapwire.Summary{Writer: 1}, sum{}, nil)
		}
	}
	if len(asked) != rounds*maxAsking {
		t.Errorf("%d of %d were asked", len(asked), rounds*maxAsking)
	}
}
