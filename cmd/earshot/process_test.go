//go:build unix

package main

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/earshot-go/earshot/internal/agentapi"
	"github.com/earshot-go/earshot/internal/configagent"
)

const absent = "(no file)"

func (f *fleet) file(id, key string) string {
	content, err := os.ReadFile(f.path(id, key))
	if err != nil {
		return absent
	}
	return string(content)
}

func (f *fleet) expectFiles(key, want string, ids ...string) {
	f.t.Helper()
	for _, id := range ids {
		if got := f.file(id, key); got != want {
			f.t.Fatalf("%s has %.40q for %s, want %.40q", id, got, key, want)
		}
	}
}

// expectMissing makes a write that waits for all, which has to fail and name just these.
// It is repeated while others are named too, as they may only be slow, and be the only ones to know of these.
func (f *fleet) expectMissing(id, input string, args []string, want ...string) {
	f.t.Helper()
	withEverMoreTime(f.t, "only "+strings.Join(want, ", ")+" were missing", func(timeout string) bool {
		got := f.run(id, input, append(args, "-wait", "all", "-timeout", timeout, "-json")...)
		var r agentapi.Result
		if got.code == exitFailure && got.out == "" {
			return false // too slow even to store it
		}
		if err := json.Unmarshal([]byte(got.out), &r); err != nil || got.code != exitFailure || r.Complete {
			f.t.Fatalf("%q: %+v, %v", args, got, err)
		}
		if slices.ContainsFunc(r.Missing, func(m configagent.Missing) bool { return !slices.Contains(want, m.ID) }) {
			return false
		}
		for _, id := range want {
			if slices.Contains(r.Done, id) || !strings.Contains(got.err, "\n  "+id+": ") {
				f.t.Fatalf("%s is not named: %+v", id, got)
			}
		}
		return true
	})
}

func TestProcessesThroughAKillAPartitionAndALateJoin(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "a", "b", "c", "d")
	three := f.list("a", "b", "c")
	for _, id := range []string{"a", "b", "c"} {
		f.start(id, three...)
	}
	largest := strings.Repeat("\x00\xff\r\n", 1<<18)
	f.must("a", largest, "put", "-wait", "all", "large", "-")
	f.must("b", "old", "put", "-wait", "all", "old/conf", "-")
	if got := f.must("a", "1", "put", "-wait", "all", "app/conf", "-"); got != "app/conf is on 3 of 3 agents\n" {
		t.Errorf("printed %q", got)
	}
	f.expectFiles("app/conf", "1", "a", "b", "c")
	f.expectFiles("large", largest, "a", "b", "c")

	f.stop("c", syscall.SIGKILL)
	f.expectMissing("a", "2", []string{"put", "app/conf", "-"}, "c")
	f.must("b", "", "delete", "-wait", "a,b", "old/conf")
	f.expectFiles("old/conf", absent, "a", "b")

	// It comes back over the socket that it left, cut off, and serves what it had.
	f.setCut("c", true)
	f.start("c", three...)
	if got := f.must("c", "", "get", "app/conf"); got != "1" {
		t.Errorf("alone, c has %q", got)
	}
	f.expectMissing("c", "from c", []string{"put", "apart", "-"}, "a", "b")
	f.expectFiles("old/conf", "old", "c")

	f.setCut("c", false)
	f.must("a", "3", "put", "-wait", "all", "app/conf", "-")
	f.expectFiles("app/conf", "3", "a", "b", "c")
	eventually(t, "the two sides agreed", func() bool {
		_, err := os.Stat(f.path("c", "old"))
		return os.IsNotExist(err) && f.file("b", "apart") == "from c"
	})

	// Only c lists d, and a still knows to wait for it.
	writeFile(t, three[1], "a "+f.addr("a")+"\nb "+f.addr("b")+"\nd "+f.addr("d"))
	if err := f.hosts["c"].cmd.Process.Signal(syscall.SIGHUP); err != nil {
		t.Fatal(err)
	}
	eventually(t, "c listed d", func() bool { return strings.Contains(f.must("c", "", "members"), "\nd ") })
	f.expectMissing("a", "4", []string{"put", "app/conf", "-"}, "d")
	f.start("d", f.list("c")...)
	f.must("a", "", "put", "-wait", "all", "empty", "-")
	f.expectFiles("empty", "", "a", "b", "c", "d")
	eventually(t, "d caught up", func() bool { return f.file("d", "large") == largest && f.file("d", "app/conf") == "4" })
	if got := f.must("d", "", "list"); got != "apart\napp/conf\nempty\nlarge\n" {
		t.Errorf("d lists %q", got)
	}

	for _, id := range []string{"d", "c", "b", "a"} {
		if code := f.stop(id, syscall.SIGTERM); code != exitOK {
			t.Errorf("%s exited with %d", id, code)
		}
		if _, err := os.Lstat(f.path(id + ".sock")); err == nil {
			t.Errorf("%s left its socket", id)
		}
	}
}

func TestProcessesThatJoinByASeedAreRememberedUntilTheyLeave(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "a", "b", "c", "d")
	join := func(id string, seeds string) { f.start(id, "-join", seeds, "-advertise", f.addr(id), "-zone", "z"+id) }
	put := []string{"put", "k", "-"}

	// An agent that has met nobody does not take itself for the whole cluster.
	join("b", f.addr("a"))
	f.expectMissing("b", "0", put, f.addr("a"))
	join("a", f.addr("a"))
	join("c", strings.Replace(f.addr("a"), "127.0.0.1", "localhost", 1))
	join("d", f.addr("c")+","+f.addr("b"))
	eventually(t, "all had joined", func() bool { return strings.Count(f.must("a", "", "members"), " alive ") == 4 })
	f.must("a", "1", append(put, "-wait", "all")...)
	f.expectFiles("k", "1", "a", "b", "c", "d")

	if code := f.stop("d", syscall.SIGTERM); code != exitOK {
		t.Errorf("d exited with %d", code)
	}
	f.stop("c", syscall.SIGKILL)
	f.stop("a", syscall.SIGKILL)
	join("a", f.addr("b"))
	f.expectMissing("a", "2", put, "c")
	eventually(t, "c had failed", func() bool { return f.run("b", "", "members", "-forget", "c").code == exitOK })
	if got := f.must("a", "3", append(put, "-wait", "all")...); got != "k is on 2 of 2 agents\n" {
		t.Errorf("printed %q", got)
	}
	if got := strings.Fields(f.must("a", "", "members")); len(got) != 3*7 || got[14] != "b" || got[19] != "zb" {
		t.Errorf("the members are %q", got)
	}
}
