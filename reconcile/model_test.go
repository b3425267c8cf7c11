package reconcile_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

// A model makes random writes and faults, and knows what the copies should come to hold.
type model struct {
	world
	rng   *rand.Rand
	opts  []reconcile.Option
	calls sync.WaitGroup

	mu     sync.Mutex
	sites  []site
	writes int
	newest map[string]int
}

const modelKeys = 1500

// write gives some rows of a copy the newest version of all.
func (m *model) write(at, lo, count int, tell bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.writes++
	for i := lo; i < lo+count; i++ {
		m.sites[at].put(key(i), m.writes, fmt.Sprint(i, "@", m.writes))
		if m.newest[key(i)] = m.writes; tell {
			m.sites[at].Changed(key(i))
		}
	}
}

// lose removes rows of a copy, or puts back old ones, if the first copy has them. That one loses none.
func (m *model) lose(at, lo, count int, restore bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	safe, s := m.sites[0].all(), m.sites[at]
	for i := lo; i < lo+count && at > 0; i++ {
		switch {
		case !bytes.Equal(safe[key(i)].Version, version(m.newest[key(i)])):
		case restore:
			s.put(key(i), 0, "from a backup")
		default:
			s.remove(key(i))
		}
	}
}

func (m *model) restart(at int, crash bool) {
	s := m.sites[at]
	if crash {
		m.Kill(s.id)
		time.Sleep(m.pause())
		m.Restart(s.id)
	}
	must(m.t, s.Close())
	s = m.startWith(s.id, s.memTable, m.opts...)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sites[at] = s
}

func (m *model) pause() time.Duration {
	return time.Duration(m.rng.ExpFloat64() * float64(time.Second))
}

func (m *model) step(ctx context.Context) {
	ids := m.IDs()
	at, node := m.rng.IntN(len(m.sites)), ids[m.rng.IntN(len(ids))]
	s, lo, count := m.sites[at], m.rng.IntN(modelKeys/2), 1+m.rng.IntN(1<<m.rng.IntN(10))
	switch m.rng.IntN(14) {
	case 0, 1, 2:
		m.write(at, lo, count, m.rng.IntN(2) == 0)
	case 3, 4:
		m.lose(at, lo, count, m.rng.IntN(2) == 0)
	case 5:
		m.Partition(node)
	case 6:
		m.CutOneWay(node, earshottest.Any)
	case 7, 8:
		m.Heal(earshottest.Any, earshottest.Any)
	case 9:
		m.Loss(node, earshottest.Any, 0.2*m.rng.Float64())
	case 10:
		m.restart(at, m.rng.IntN(2) == 0)
	case 11:
		mend := faults[m.rng.IntN(4)].inflict(m.t, s, []string{"Scan", "Get", "Merge"}[m.rng.IntN(3)], "")
		time.Sleep(3 * m.pause())
		mend()
	default:
		ctx, cancel := context.WithTimeout(ctx, 3*m.pause())
		m.calls.Go(func() {
			defer cancel()
			_ = s.Sync(ctx) // under faults it may fail
		})
	}
	time.Sleep(m.pause())
}

// keepWriting has each copy write a few hot rows until the context ends.
func (m *model) keepWriting(ctx context.Context) {
	for at := range m.sites {
		rng := rand.New(rand.NewPCG(m.rng.Uint64(), 0))
		m.calls.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(time.Duration(rng.IntN(600)) * time.Millisecond) {
				m.write(at, rng.IntN(8), 1, rng.IntN(4) > 0)
			}
		})
	}
}

// behind returns a row of which some copy has an older version than is given, or "".
func (m *model) behind(newest map[string]int) string {
	for _, s := range m.sites {
		rows := s.all()
		for key, v := range newest {
			if bytes.Compare(rows[key].Version, version(v)) < 0 {
				return fmt.Sprintf("%s has %s as %q, not version %d", s.id, key, rows[key].Value, v)
			}
		}
	}
	return ""
}

// checkSync checks that once Sync returns nil, every copy has all that was written before the call.
func (m *model) checkSync() {
	time.Sleep(15 * time.Second) // for the routes, since Sync passes over a copy that is out of reach
	m.write(m.rng.IntN(len(m.sites)), m.rng.IntN(modelKeys/2), 300, false)
	m.mu.Lock()
	before := maps.Clone(m.newest)
	m.mu.Unlock()
	s := m.sites[m.rng.IntN(len(m.sites))]
	must(m.t, s.sync())
	if row := m.behind(before); row != "" {
		m.t.Fatalf("Sync on %s returned nil, but %s", s.id, row)
	}
}

func TestCopiesConvergeAfterRandomFaults(t *testing.T) {
	for seed := range uint64(scaled(2, 100)) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 18))
			graph := []string{"path:6", "barbell:8", "grid:3:3", "clique:9", "star:6"}[seed%5]
			network := []earshottest.Option{earshottest.WithDelay(time.Duration(1+rng.IntN(40))*time.Millisecond, time.Millisecond)}
			if graph == "clique:9" {
				network = regions(40 * time.Millisecond)
			}
			run(t, graph, func(t *testing.T, w world) {
				m := &model{world: w, rng: rng, newest: make(map[string]int), opts: []reconcile.Option{reconcile.WithTimeout(2 * time.Second)}}
				ids := slices.Clone(w.IDs())
				rng.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
				m.sites = w.startAll(ids[:2+rng.IntN(5)], m.opts...)
				ctx, stop := context.WithCancel(t.Context())
				defer m.calls.Wait()
				defer stop()
				m.keepWriting(ctx)
				for range 40 {
					m.step(ctx)
				}
				w.Heal(earshottest.Any, earshottest.Any)
				if w.Loss(earshottest.Any, earshottest.Any, 0); seed%2 == 0 {
					m.checkSync()
				}
				stop()
				m.calls.Wait()
				if !within(2*time.Minute, func() bool { return m.behind(m.newest) == "" }) {
					t.Error(m.behind(m.newest))
				}
				mustBeSame(t, m.sites...)
				for _, s := range m.sites {
					if stats := s.Stats(); stats.Failures.Unsettled > 0 {
						t.Errorf("a sound Merge on %s is said never to settle: %q", s.id, s.log.all())
					}
				}
				time.Sleep(15 * time.Second) // every write has been scanned
				trips := total(m.sites, roundTrips)
				if time.Sleep(10 * time.Second); total(m.sites, roundTrips) > trips+2 {
					t.Errorf("equal copies made %d requests", total(m.sites, roundTrips)-trips)
				}
			}, append(network, earshottest.WithSeed(seed))...)
		})
	}
}
