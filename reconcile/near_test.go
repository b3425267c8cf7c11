package reconcile_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

// regions puts nodes 0 to 8 into three regions, mixed, that are some way apart.
func regions(apart time.Duration) []earshottest.Option {
	opts := []earshottest.Option{earshottest.WithDelay(apart, 0)}
	for i, name := range []string{"a", "b", "c"} {
		opts = append(opts, earshottest.WithRegion(name, fmt.Sprint(i), fmt.Sprint(i+3), fmt.Sprint(i+6)),
			earshottest.WithDelayBetween(name, name, 500*time.Microsecond, 0))
	}
	return opts
}

// crossings returns how many times some bytes have reached each other region while change ran.
// Frames, sketches and heartbeats count too.
func (w world) crossings(bytes int, change func()) float64 {
	before := w.BytesBetweenRegions()
	change()
	return float64(w.BytesBetweenRegions()-before) / float64(2*bytes)
}

func TestADifferenceCrossesToEachRegionAboutOnce(t *testing.T) {
	const rows, size = 300, 1000
	tries := scaled(1, 18)
	zones := append(regions(500*time.Microsecond), earshottest.WithNodeOptions(func(id string) []earshot.Option {
		return []earshot.Option{earshot.WithZone(fmt.Sprint("zone", id[0]%3))}
	}))
	for network, opts := range map[string][]earshottest.Option{"delays": regions(40 * time.Millisecond), "zones": zones} {
		t.Run(network, func(t *testing.T) {
			run(t, "clique:9", func(t *testing.T, w world) {
				time.Sleep(20 * time.Second)
				sites, v := w.startAll(w.IDs(), reconcile.WithScanInterval(3*time.Second)), 0
				for name, spread := range map[string]func(from int){
					"a scan":         func(int) {},
					"Sync":           func(from int) { must(t, sites[from].sync()) },
					"another's Sync": func(from int) { must(t, sites[(from+1)%9].sync()) },
					"Changed": func(from int) {
						for i := range rows {
							sites[from].Changed(key(i))
						}
					},
				} {
					var mean float64
					for range tries {
						v++
						mean += w.crossings(rows*size, func() {
							sites[v%9].fill(0, rows, v, size)
							spread(v % 9)
							converge(t, 20*time.Second, sites...)
							time.Sleep(time.Second)
						}) / float64(tries)
					}
					// If each copy fetched for itself it would be 3. One more in one region adds a half.
					if t.Logf("by %s: %.2f", name, mean); mean > 1.3+0.6/float64(tries) {
						t.Errorf("by %s, rows crossed %.2f times", name, mean)
					}
				}
			}, opts...)
		})
	}
}

func TestAnEmptyCopyIsFilledFromItsOwnRegion(t *testing.T) {
	const rows, size = 600, 1000
	for _, calls := range []bool{false, true} {
		run(t, "clique:9", func(t *testing.T, w world) {
			time.Sleep(20 * time.Second)
			var sites []site
			for _, id := range w.IDs()[1:] {
				table := newTable()
				table.fill(0, rows, 1, size)
				sites = append(sites, w.startWith(id, table))
			}
			time.Sleep(5 * time.Second)
			n := w.crossings(rows*size, func() {
				late := w.start("0")
				if calls {
					must(t, late.sync())
				}
				converge(t, 5*time.Second, late, sites[0])
			})
			if n > 0.1 {
				t.Errorf("with Sync %v, %.0f%% of the table came from afar", calls, 200*n)
			}
		}, regions(40*time.Millisecond)...)
	}
}

func TestABrokenNearCopyDoesNotKeepItsRegionBehind(t *testing.T) {
	for _, f := range []fault{faults[0], faults[3]} {
		for _, method := range []string{"Get", "Merge"}[:scaled(1, 2)] {
			t.Run(method+" "+f.name, func(t *testing.T) {
				run(t, "clique:9", func(t *testing.T, w world) {
					sites := w.startAll([]string{"0", "3", "6", "1"})
					f.inflict(t, sites[0], method, "")
					sites[3].fill(0, 700, 1, 10)
					converge(t, 45*time.Second, sites[1:]...)
				}, regions(40*time.Millisecond)...)
			})
		}
	}
}
