package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/lockstep"
)

func TestSimPrintsOneObjectForOneStrategy(t *testing.T) {
	// Round robin takes the degree of the hub, though one round informs all.
	got := runLine(t, "sim", "-graph", "star:12", "-strategy", "roundrobin", "-json")
	var row struct{ Nodes, Edges, Rounds int }
	if err := json.Unmarshal([]byte(got.out), &row); err != nil || got.err != "" || row.Nodes != 12 || row.Edges != 11 || row.Rounds != 11 {
		t.Errorf("%+v: %v", got, err)
	}
}

func TestSimComparesEveryStrategy(t *testing.T) {
	for _, problem := range []string{"exchange", "rumor"} {
		args := []string{"sim", "-graph", "stall:40", "-problem", problem, "-runs", "3"}
		table, asJSON := runLine(t, args...), runLine(t, append(args, "-json")...)
		var rows []simRow
		if err := json.Unmarshal([]byte(asJSON.out), &rows); err != nil || len(rows) != len(lockstep.Strategies()) {
			t.Fatalf("%+v: %v", asJSON, err)
		}
		for i, s := range lockstep.Strategies() {
			if !strings.Contains(table.out, "\n"+s.String()+" ") || rows[i].Strategy != s.String() || rows[i].Rounds < 1 {
				t.Errorf("%s by %v: %+v in\n%s", problem, s, rows[i], table.out)
			}
		}
	}
}

func TestSimFollowsSeedAndTau(t *testing.T) {
	sim := func(flags ...string) simRow {
		var row simRow
		got := runLine(t, append([]string{"sim", "-graph", "clique:64", "-strategy", "superstep", "-json"}, flags...)...)
		if err := json.Unmarshal([]byte(got.out), &row); err != nil {
			t.Fatalf("%+v: %v", got, err)
		}
		return row
	}
	base := sim()
	if again, other, short := sim("-seed", "1"), sim("-seed", "2"), sim("-tau", "1"); again != base || other.Links == base.Links || short.Rounds <= base.Rounds {
		t.Errorf("default %+v\nseed 1 %+v\nseed 2 %+v\ntau 1 %+v", base, again, other, short)
	}
}

func TestSimSaysWhatIsWrong(t *testing.T) {
	split := tempFile(t, "a b\nc d\n")
	for _, c := range []struct {
		line string
		code int
		want string
	}{
		{"", exitUsage, "-graph is required"},
		{"-graph path:4 -strategy best-guess", exitUsage, "superstep, directexchange"},
		{"-graph path:4 -problem sort", exitUsage, `"sort"`},
		{"-graph path:4 -tau -1", exitUsage, "-tau is -1"},
		{"-graph path:4 -runs 0", exitUsage, "-runs is 0"},
		{"-graph path:4 -limit 0", exitUsage, "-limit is 0"},
		{"-graph path:4 -epsilon NaN", exitUsage, "-epsilon is NaN"},
		{"-graph stall:3", exitUsage, "from 16"},
		{"-graph path:40000", exitUsage, "at most 32768"},
		{"-graph " + split + " -problem rumor", exitUsage, "no path leads from a to c"},
		{"-graph " + split, exitOK, "2 components"},
		{"-graph path:40 -problem rumor -limit 5 -strategy uniform", exitFailure, "limit on rounds, 5"},
		{"-graph path:40 -problem rumor -limit 5", exitOK, "over 5"},
	} {
		got := runLine(t, append([]string{"sim"}, strings.Fields(c.line)...)...)
		if got.code != c.code || !strings.Contains(got.err+got.out, c.want) {
			t.Errorf("sim %s: %+v, want code %d and %q", c.line, got, c.code, c.want)
		}
	}
}
