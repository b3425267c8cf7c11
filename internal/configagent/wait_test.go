package configagent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/replica"
)

// pastRetention is when no broadcast and no list of members remembers any more.
const pastRetention = 6 * time.Minute

var (
	everyone = Whom{All: true}
	silent   = slog.New(slog.DiscardHandler)
)

// A rig is agents in virtual time. None has a peers file, so they know only the members.
type rig struct {
	*earshottest.Cluster
	t      *testing.T
	agents map[string]*Agent
	disks  map[string]*Storage
}

func inRig(t *testing.T, graph string, test func(*rig), opts ...earshottest.Option) {
	synctest.Test(t, func(t *testing.T) {
		test(&rig{earshottest.New(t, graph, opts...), t, map[string]*Agent{}, map[string]*Storage{}})
	})
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// disk returns a storage that outlives its agent.
func (r *rig) disk(id string) *Storage {
	if r.disks[id] == nil {
		s, err := OpenStorage("", "", silent)
		r.must(err)
		s.record, s.durable, r.disks[id] = replica.NewMemoryStore(), true, s
	}
	return r.disks[id]
}

func (r *rig) startWith(id string, c Config) {
	c.Node, c.Storage, c.Log = r.Node(id), r.disk(id), silent
	a, err := Start(c)
	r.must(err)
	r.t.Cleanup(a.Close)
	r.agents[id] = a
}

func (r *rig) start(ids ...string) {
	for _, id := range ids {
		r.startWith(id, Config{})
	}
	time.Sleep(5 * time.Second)
}

func (r *rig) crash(id string) {
	r.Kill(id)
	r.agents[id].Close()
}

func (r *rig) put(id, value string, whom Whom) Report {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	w := Write{Key: "k", Value: []byte(value)}
	err := r.agents[id].Write(ctx, w)
	report, waitErr := r.agents[id].Wait(ctx, w, whom, nil)
	if err != nil || waitErr != nil {
		r.t.Error(err, waitErr)
	}
	return report
}

// expect compares a report with "DONE IDS | MISSING IDS".
func (r *rig) expect(got Report, want string) {
	r.t.Helper()
	ids := slices.Clone(got.Done)
	for i, m := range got.Missing {
		if i == 0 {
			ids = append(ids, "|")
		}
		ids = append(ids, m.ID)
	}
	if strings.Join(ids, " ") != want || got.Complete == strings.Contains(want, "|") {
		r.t.Fatalf("got %+v, want %s", got, want)
	}
}

func TestAFailedMemberIsWaitedForUntilItIsForgotten(t *testing.T) {
	inRig(t, "clique:4", func(r *rig) {
		r.start("0", "1", "2")
		r.crash("2")
		time.Sleep(pastRetention)
		r.crash("0")
		r.crash("1")
		r.Restart("0")
		r.start("0")
		r.expect(r.put("0", "after a restart alone", everyone), "0 | 1 2")

		r.Restart("1")
		r.start("1", "3")
		r.expect(r.put("3", "from one that never met it", everyone), "0 1 3 | 2")

		if err := r.agents["1"].Forget(r.t.Context(), "0"); !errors.Is(err, ErrConflict) {
			t.Errorf("forgetting the living: %v", err)
		}
		r.agents["1"].SetListed([]string{"2"})
		if err := r.agents["1"].Forget(r.t.Context(), "2"); !errors.Is(err, ErrConflict) {
			t.Errorf("forgetting the listed: %v", err)
		}
		r.agents["1"].SetListed(nil)
		r.must(r.agents["1"].Forget(r.t.Context(), "2"))
		r.expect(r.put("3", "forgotten", everyone), "0 1 3")

		r.Restart("2")
		r.start("2")
		r.Partition("2")
		time.Sleep(time.Minute)
		r.expect(r.put("0", "back, and cut off", everyone), "0 1 3 | 2")

		// One that is forgotten while it lives puts itself back.
		r.must(r.agents["1"].Forget(r.t.Context(), "2"))
		r.Heal(earshottest.Any, earshottest.Any)
		time.Sleep(time.Minute)
		r.crash("2")
		time.Sleep(time.Minute)
		r.expect(r.put("0", "dead again", everyone), "0 1 3 | 2")
	})
}

func TestOneThatLeftIsNotWaitedForUnlessListed(t *testing.T) {
	inRig(t, "clique:4", func(r *rig) {
		r.start("0", "1", "2", "3")
		r.crash("0") // and so does not hear of it
		r.must(r.agents["3"].Leave(r.t.Context()))
		r.crash("3")
		time.Sleep(pastRetention)
		r.Restart("0")
		r.startWith("0", Config{})
		r.expect(r.put("0", "1", everyone), "0 1 2")
		r.agents["2"].SetListed([]string{"3"})
		r.expect(r.put("0", "2", everyone), "0 1 2 | 3")
	})
}

func TestAnAgentThatHasJustStartedLeavesNobodyOut(t *testing.T) {
	inRig(t, "path:5", func(r *rig) {
		r.start("1", "2", "3", "4")
		r.crash("4")
		r.Restart("0")
		r.startWith("0", Config{Listed: []string{"1"}})
		r.expect(r.put("0", "1", everyone), "0 1 2 3 | 4")
	}, earshottest.WithDelay(100*time.Millisecond, 0))
}

func TestGoProgramsCountByWhatTheyRun(t *testing.T) {
	inRig(t, "clique:3", func(r *rig) {
		m, err := replica.Open(r.Node("1"), MapName)
		r.must(err)
		defer m.Close()
		list, err := members.Join(r.Node("2"), []byte("not JSON"))
		r.must(err)
		defer list.Close()
		r.start("0")
		r.expect(r.put("0", "1", Whom{IDs: []string{"1", "1"}}), "1")
		report := r.put("0", "2", everyone)
		if r.expect(report, "0 | 2"); !strings.Contains(report.Missing[0].Reason, "not an agent with a map") {
			t.Errorf("%+v", report)
		}
		r.must(list.Leave(r.t.Context()))
		r.expect(r.put("0", "3", everyone), "0")
		time.Sleep(time.Minute)
		if _, err := r.agents["0"].roster.rows.Get("2"); !errors.Is(err, replica.ErrNotFound) {
			t.Errorf("its row: %v", err)
		}
	})
}

type fullStore struct {
	replica.Store
	full atomic.Bool
}

func (s *fullStore) Apply(changes []replica.Change) error {
	if s.full.Load() {
		return syscall.ENOSPC
	}
	return s.Store.Apply(changes)
}

func TestAFullDiskIsNamedAndThenWaitedOut(t *testing.T) {
	inRig(t, "clique:2", func(r *rig) {
		store := &fullStore{Store: replica.NewMemoryStore()}
		r.disk("1").config.Store = store
		r.start("0", "1")
		store.full.Store(true)
		report := r.put("0", "1", everyone)
		if r.expect(report, "0 | 1"); report.Missing[0].Stored || !strings.Contains(report.Missing[0].Reason, "no space left") {
			t.Errorf("%+v", report)
		}
		time.AfterFunc(5*time.Second, func() { store.full.Store(false) })
		r.expect(r.put("0", "2", everyone), "0 1")
	})
}

// An agent that had stored the write, and restarts with an empty map, has a file to show that is not the write's.
func TestAConfirmationDoesNotOutliveItsProcess(t *testing.T) {
	inRig(t, "clique:2", func(r *rig) {
		dir := t.TempDir()
		r.must(os.Mkdir(filepath.Join(dir, "k"), 0o755))
		r.startWith("1", Config{Export: dir})
		r.start("0")
		reports := make(chan Report)
		go func() { reports <- r.put("0", "1", everyone) }()
		time.Sleep(5 * time.Second)

		r.crash("1")
		delete(r.disks, "1")
		store := &fullStore{Store: replica.NewMemoryStore()}
		r.disk("1").config.Store = store
		r.Restart("1")
		r.startWith("1", Config{Export: dir})
		store.full.Store(true)
		r.expect(<-reports, "0 | 1")
	})
}

func TestALaterWriteEndsTheWaitAndIsReported(t *testing.T) {
	inRig(t, "clique:3", func(r *rig) {
		r.start("0", "1", "2")
		r.Partition("2")
		time.AfterFunc(time.Second, func() {
			r.put("1", "later", Whom{})
			r.Heal(earshottest.Any, earshottest.Any)
		})
		report := r.put("0", "earlier", everyone)
		if r.expect(report, "0 1 2"); !report.Replaced {
			t.Errorf("%+v", report)
		}
	})
}

func TestAWaitCostsThreeRoundTrips(t *testing.T) {
	const delay = 50 * time.Millisecond
	inRig(t, "clique:8", func(r *rig) {
		r.start(r.IDs()...)
		began := time.Now()
		r.expect(r.put("0", "1", everyone), "0 1 2 3 4 5 6 7")
		if took := time.Since(began); took > 7*delay {
			t.Errorf("it took %v", took)
		}
	}, earshottest.WithDelay(delay, 0))
}

func TestAnEmptyMapWipesNoExport(t *testing.T) {
	inRig(t, "clique:2", func(r *rig) {
		dir := t.TempDir()
		r.startWith("0", Config{Export: dir})
		r.start("1")
		r.expect(r.put("0", "1", everyone), "0 1")
		r.crash("0")
		r.crash("1")
		r.disks["0"].config = &watchedStore{Store: replica.NewMemoryStore()}
		delete(r.disks, "1")
		r.Restart("0")
		r.startWith("0", Config{Export: dir})
		time.Sleep(time.Minute)
		r.Restart("1")
		r.start("1")
		time.Sleep(time.Minute)
		if _, err := os.Stat(filepath.Join(dir, "k")); err != nil || !r.agents["0"].CaughtUp() {
			t.Fatalf("two new maps: %v", err)
		}
		r.must(r.agents["1"].Write(r.t.Context(), Write{Key: "other"}))
		time.Sleep(time.Minute)
		if _, err := os.Stat(filepath.Join(dir, "k")); err == nil {
			t.Error("the map is in use, and the file of a key that it lacks is still there")
		}
	})
}

func TestTheFirstAgentOfASeedIsItsWholeCluster(t *testing.T) {
	inRig(t, "clique:2", func(r *rig) {
		for _, id := range r.IDs() {
			r.must(r.Node(id).SetPeers())
		}
		r.Partition("1")
		r.startWith("0", Config{Seeds: []string{r.Addr("0")}})
		r.startWith("1", Config{Seeds: []string{r.Addr("1"), r.Addr("0")}})
		r.expect(r.put("0", "1", everyone), "0")
		r.expect(r.put("1", "1", everyone), "1 | "+r.Addr("0"))
		if !r.agents["0"].CaughtUp() || r.agents["1"].CaughtUp() {
			t.Error("only the first has all that there is")
		}
		r.Heal(earshottest.Any, earshottest.Any)
		r.expect(r.put("1", "2", everyone), "0 1")

		r.crash("1")
		r.crash("0")
		r.Restart("0")
		r.must(r.Node("0").SetPeers())
		r.startWith("0", Config{Seeds: []string{r.Addr("0")}})
		if r.expect(r.put("0", "3", everyone), "0 | 1"); r.agents["0"].Ready() == nil {
			t.Error("it has restarted alone, and takes its copy for the latest")
		}
	}, earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true })))
}

func TestOfAFileAndAFolderWrittenAtOnceOneIsRefused(t *testing.T) {
	inRig(t, "clique:1", func(r *rig) {
		r.start("0")
		for i := range 50 {
			var writers sync.WaitGroup
			var taken atomic.Int32
			for _, key := range []string{fmt.Sprint(i), fmt.Sprint(i, "/x")} {
				writers.Go(func() {
					if r.agents["0"].Write(r.t.Context(), Write{Key: key}) == nil {
						taken.Add(1)
					}
				})
			}
			if writers.Wait(); taken.Load() != 1 {
				t.Fatalf("%d were taken", taken.Load())
			}
		}
	})
}

func FuzzMessages(f *testing.F) {
	f.Add([]byte(`{"run":"r","known":["a",""]}`))
	f.Add(Info{Format: 1, Map: true}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if reply, err := parseAnswer(data); err == nil && (reply.Run == "" || slices.Contains(reply.Known, "")) {
			t.Errorf("took %+v", reply)
		}
		if info := parseInfo(data); info != parseInfo(info.encode()) {
			t.Errorf("%+v does not survive", info)
		}
	})
}

func TestAMisspeltIDIsToldFromAnAgentThatIsDown(t *testing.T) {
	inRig(t, "clique:2", func(r *rig) {
		r.start("0", "1")
		r.crash("1")
		report := r.put("0", "v", Whom{IDs: []string{"1", "l"}})
		r.expect(report, "| 1 l")
		for _, m := range report.Missing {
			if strings.Contains(m.Reason, "nobody with that ID") != (m.ID == "l") {
				t.Errorf("%+v", m)
			}
		}
	})
}
