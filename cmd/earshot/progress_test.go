package main

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

func TestProgressShowsLifeUntilItIsCleared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var screen strings.Builder
		bar := &progress{w: &screen, columns: 80}
		bar.update("nodes", 0, 4)
		bar.update("nodes", 1, 4) // too soon to draw
		time.Sleep(2500 * time.Millisecond)
		bar.clear()
		time.Sleep(time.Minute)
		want := []string{
			"",
			"[                        ] 0/4 nodes",
			"[======                  ] 1/4 nodes (1 s)",
			"[======                  ] 1/4 nodes (2 s)",
			strings.Repeat(" ", 42),
			"",
		}
		if got := strings.Split(screen.String(), "\r"); !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}
	})
}

func TestProgressOfTheScheduleIsDrawnByTheClockAndNotByTheEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var screen strings.Builder
		bar := &progress{w: &screen, columns: 80}
		if _, err := simulateLinks(graphtest.Load(t, "barbell:32"), 1, bar); err != nil {
			t.Fatal(err)
		}
		bar.clear()
		if got := screen.String(); strings.Count(got, "[") != 2 || !strings.Contains(got, "0/32 nodes started") || !strings.Contains(got, "0/5 quiet") {
			t.Errorf("while no time passed, it drew %q", got)
		}
	})
}
