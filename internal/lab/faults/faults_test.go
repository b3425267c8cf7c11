package faults

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/neighborx"
)

const defaultSeeds = 200

var (
	seedsFlag = flag.String("seeds", "", "the seeds to run, as N or FIRST-LAST")
	shrink    = flag.Bool("shrink", false, "drop the steps and features that a failing seed does not need, and list the rest")
	logFile   = flag.String("log", "", "write the events and frames of a failing seed to this `file`")
)

// TestMain trades memory for time: a run makes much garbage and keeps little.
func TestMain(m *testing.M) {
	debug.SetGCPercent(1000)
	debug.SetMemoryLimit(256 << 20)
	m.Run()
}

func seedRange(t *testing.T) (first, last uint64) {
	if *seedsFlag == "" {
		return 1, defaultSeeds
	}
	from, to, isRange := strings.Cut(*seedsFlag, "-")
	if !isRange {
		to = from
	}
	first, err1 := strconv.ParseUint(from, 10, 64)
	last, err2 := strconv.ParseUint(to, 10, 64)
	if err1 != nil || err2 != nil || first > last {
		t.Fatalf("-seeds %q is neither N nor FIRST-LAST", *seedsFlag)
	}
	return first, last
}

func TestSeeds(t *testing.T) {
	first, last := seedRange(t)
	var sum Result
	for seed := first; seed <= last; seed++ {
		sc := Generate(seed)
		r := Run(sc, Options{})
		if r.Violation != nil {
			t.Errorf("seed %d: %v", seed, r.Violation)
			explain(t, sc, r.Violation.Promise)
			continue
		}
		sum.Recovery = max(sum.Recovery, r.Recovery)
		sum.Complete, sum.Partial, sum.Gone = sum.Complete+r.Complete, sum.Partial+r.Partial, sum.Gone+r.Gone
		sum.Messages, sum.Gaps, sum.Relayed = sum.Messages+r.Messages, sum.Gaps+r.Gaps, sum.Relayed+r.Relayed
		sum.Superseded, sum.Waits = sum.Superseded+r.Superseded, sum.Waits+r.Waits
		sum.Shutdowns, sum.Answered = sum.Shutdowns+r.Shutdowns, sum.Answered+r.Answered
	}
	report := fmt.Sprintf("seeds %d-%d: calls %d complete, %d partial, %d gone; %d messages, %d superseded, %d gaps, %d waits; "+
		"%d requests; %d shutdowns; %d relayed peers; slowest recovery %v",
		first, last, sum.Complete, sum.Partial, sum.Gone, sum.Messages, sum.Superseded, sum.Gaps, sum.Waits,
		sum.Answered, sum.Shutdowns, sum.Relayed, sum.Recovery.Round(time.Millisecond))
	t.Log(report)
	least := min(sum.Complete, sum.Partial, sum.Gone, sum.Messages, sum.Gaps, sum.Waits, sum.Answered, sum.Shutdowns, sum.Relayed)
	if *seedsFlag == "" && !t.Failed() && least == 0 {
		t.Errorf("the scenarios leave something untried: %s", report)
	}
}

func TestSeedsWithGuests(t *testing.T) {
	first, last := seedRange(t)
	if *seedsFlag == "" {
		last = 30
	}
	guests := 0
	for seed := first; seed <= last; seed++ {
		sc := Generate(seed).WithGuests()
		r := Run(sc, Options{})
		if guests += r.Guests; r.Violation != nil {
			t.Errorf("seed %d: %v", seed, r.Violation)
			explain(t, sc, r.Violation.Promise)
		}
	}
	if t.Logf("seeds %d-%d: %d links of guests", first, last, guests); *seedsFlag == "" && guests == 0 {
		t.Error("the scenarios have no guests")
	}
}

func TestDefaultSeedsPairEveryFaultWithEverySetting(t *testing.T) {
	type pair struct {
		op      Op
		setting string
	}
	met := map[pair]bool{}
	for seed := range uint64(defaultSeeds) {
		sc := Generate(seed + 1)
		for _, step := range sc.Steps {
			s := sc.Nodes[step.Node]
			met[pair{step.Op, s.Strategy.String()}] = true
			if s.NoCache {
				met[pair{step.Op, "no cache"}] = true
			}
			if s.Strategy != sc.Nodes[0].Strategy {
				met[pair{step.Op, "mixed"}] = true
			}
		}
	}
	settings := []string{"no cache", "mixed"}
	for s := neighborx.Strategy(0); s.Valid(); s++ {
		settings = append(settings, s.String())
	}
	for _, op := range append([]Op{Exchange, Gather, Broadcast}, faultOps...) {
		for _, setting := range settings {
			if !met[pair{op, setting}] {
				t.Errorf("no seed has %s with %s", op, setting)
			}
		}
	}
}

func explain(t *testing.T, sc Scenario, broken Promise) {
	if *shrink {
		sc = Shrink(sc, Options{}, broken)
		t.Logf("shrunk to %v\n%v", Run(sc, Options{}).Violation, sc)
	}
	if *logFile != "" {
		writeLog(t, sc, plant{})
	}
}

func writeLog(t *testing.T, sc Scenario, p plant) {
	var log bytes.Buffer
	Run(sc, Options{Log: &log, plant: p})
	if err := os.WriteFile(*logFile, log.Bytes(), 0o600); err != nil {
		t.Error(err)
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	trace := func(seed uint64) string {
		h := sha256.New()
		Run(Generate(seed), Options{Trace: h})
		return string(h.Sum(nil))
	}
	first, last := seedRange(t)
	if *seedsFlag == "" {
		last = 10
	}
	seen := map[string]uint64{}
	for seed := first; seed <= last; seed++ {
		h := trace(seed)
		if trace(seed) != h {
			t.Errorf("seed %d ran differently the second time", seed)
		}
		if other, ok := seen[h]; ok {
			t.Errorf("seeds %d and %d have one trace", other, seed)
		}
		seen[h] = seed
	}
}
