package replica

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

const (
	nearKeys, nearSize = 500, 2000
	nearBytes          = nearKeys * nearSize
)

// regions returns a clique whose IDs are dealt in turn to so many regions, 80 ms apart.
// With zones, they are as close to each other as their own nodes are.
func regions(t *testing.T, count, size int, zones bool) *earshottest.Cluster {
	opts, zoneOf := []earshottest.Option{forgetful()}, make(map[string]string)
	if !zones {
		opts = append(opts, earshottest.WithDelay(40*time.Millisecond, 0))
	}
	for i := range count * size {
		id, name := fmt.Sprint(i), fmt.Sprint("r", i%count)
		opts = append(opts, earshottest.WithRegion(name, id), earshottest.WithDelayBetween(name, name, time.Millisecond/2, 0))
		zoneOf[id] = name
	}
	if zones {
		opts = append(opts, earshottest.WithNodeOptions(func(id string) []earshot.Option { return []earshot.Option{earshot.WithZone(zoneOf[id])} }))
	}
	return earshottest.New(t, fmt.Sprint("clique:", count*size), opts...)
}

// scribble gives every key of a prefix a new value that does not compress, with no broadcast.
func scribble(t *testing.T, m *Map, prefix string) {
	random, value := rand.NewChaCha8([32]byte{byte(m.table.writer), byte(m.Stats().Keys)}), make([]byte, nearSize)
	for i := range nearKeys {
		_, _ = random.Read(value)
		set(t, m.table, prefix+nthKey(i), string(value))
	}
}

func awaitEqual(t *testing.T, limit time.Duration, all ...*Map) {
	t.Helper()
	end := time.Now().Add(limit)
	for i := 0; i < len(all); i++ {
		if all[i].table.sum() != all[0].table.sum() {
			if time.Now().After(end) {
				t.Fatalf("after %v node %s has %+v, and node %s %+v", limit, all[i].node.ID(), all[i].Stats(), all[0].node.ID(), all[0].Stats())
			}
			time.Sleep(100 * time.Millisecond)
			i = 0
		}
	}
}

// populate opens equal, ready replicas on some nodes.
func populate(t *testing.T, c *earshottest.Cluster, ids ...string) (all []*Map, disks []*disk) {
	for _, id := range ids {
		d := newDisk()
		all, disks = append(all, openMap(t, c.Node(id), WithStore(d))), append(disks, d)
		t.Cleanup(d.heal)
	}
	waitReady(t, 10*time.Second, all...)
	scribble(t, all[0], "")
	awaitEqual(t, 30*time.Second, all...)
	time.Sleep(5 * time.Second)
	return all, disks
}

// crossings fails the test if more than so many copies cross between regions during do.
func crossings(t *testing.T, c *earshottest.Cluster, most float64, do func()) {
	t.Helper()
	before, began := c.BytesBetweenRegions(), time.Now()
	do()
	took := time.Since(began)
	time.Sleep(5 * time.Second)
	copies := float64(c.BytesBetweenRegions()-before) / nearBytes
	if t.Logf("%.2f copies crossed, in %v", copies, took); copies > most {
		t.Errorf("want at most %v", most)
	}
}

func TestANewReplicaCopiesFromANearOne(t *testing.T) {
	for _, tc := range []struct {
		name   string
		most   float64
		within time.Duration
	}{
		{"on a running node", 0.1, time.Second},
		{"on a new node", 0.2, 3 * time.Second},
		{"in a zone", 0.2, 2 * time.Second},
		{"whose store is slow", 0.1, 10 * time.Second},
		{"that cannot read a row", 0.2, 3 * time.Second},
		{"unless that is frozen", 1.5, 5 * time.Second},
		{"unless its store hangs", 1.6, 16 * time.Second},
		{"or else from a far one, once for all", 1.5, 8 * time.Second},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, ids := regions(t, 2, 4, tc.name == "in a zone"), []string{"1"}
				all, disks := populate(t, c, "0", "2", "4", "7")
				switch near := disks[3]; tc.name {
				case "whose store is slow":
					near.readTime.Store(int64(30 * time.Millisecond))
				case "that cannot read a row":
					near.unreadable.Store(nthKey(3))
				case "unless that is frozen":
					c.Freeze("7")
				case "unless its store hangs":
					near.hung.Store(true)
				case "or else from a far one, once for all":
					must(t, all[3].Close())
					ids = []string{"7", "5", "3", "1"}
				}
				crossings(t, c, tc.most, func() {
					if tc.name == "on a new node" || tc.name == "in a zone" {
						c.Restart("1")
					}
					var fresh []*Map
					for _, id := range ids {
						fresh = append(fresh, openMap(t, c.Node(id)))
					}
					waitReady(t, tc.within, fresh...)
					awaitEqual(t, 0, append(fresh, all[0])...)
				})
			})
		})
	}
}

func TestRegionsMendWithOneCrossing(t *testing.T) {
	for _, tc := range []struct {
		name    string
		regions int
		most    float64
	}{
		{"one has written", 2, 1.8},
		{"one has written, over a thin line", 2, 2.5},
		{"one has replaced every value", 2, 1.8},
		{"each has written", 2, 3},
		{"each has written", 3, 9},
		{"the first near replica's disk is full", 2, 3},
		{"the first near replica's disk hangs", 2, 3},
	} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			if !long() && (tc.regions > 2 || tc.name == "one has written" || strings.HasSuffix(tc.name, "full")) {
				t.Skip("needs EARSHOT_LONG=1")
			}
			synctest.Test(t, func(t *testing.T) {
				c := regions(t, tc.regions, 6-tc.regions, false)
				all, disks := populate(t, c, c.IDs()...)
				for r := range tc.regions {
					c.Partition(fmt.Sprint("r", r))
				}
				time.Sleep(10 * time.Second)
				switch tc.name {
				case "one has replaced every value":
					scribble(t, all[2], "")
				case "each has written":
					for _, m := range all[len(all)-tc.regions:] {
						scribble(t, m, m.node.ID())
					}
				default:
					scribble(t, all[2], "new")
				}
				time.Sleep(15 * time.Second)
				switch tc.name {
				case "one has written, over a thin line":
					c.Bandwidth("r0", "r1", 1e6)
				case "the first near replica's disk is full", "the first near replica's disk hangs":
					disks[1].full.Store(true)
					disks[1].hungApply.Store(tc.name == "the first near replica's disk hangs")
					all = append(all[:1], all[2:]...)
				}
				crossings(t, c, tc.most, func() {
					c.Heal(earshottest.Any, earshottest.Any)
					awaitEqual(t, 40*time.Second, all...)
				})
			})
		})
	}
}
