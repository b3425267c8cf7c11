//go:build unix

package replica_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica"
	"github.com/earshot-go/earshot/replica/boltstore"
)

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// listen starts a node that keeps next to no broadcasts, so that all comes by repair.
func listen(b *testing.B, id string) *earshot.Node {
	n, err := earshot.New(id, earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret(make([]byte, 32)),
		earshot.WithRetention(4096, time.Second))
	check(b, err)
	return n
}

func heapInUse() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// A cost is what a step took: seconds by the clock and of the process's CPU, and bytes of heap.
type cost struct{ seconds, cpu, heap float64 }

func cpuSeconds(b *testing.B) float64 {
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()).Seconds()
}

// measure returns a function that gives the cost of what has been done since.
func measure(b *testing.B) func() cost {
	heap, cpu, start := heapInUse(), cpuSeconds(b), time.Now()
	return func() cost { return cost{time.Since(start).Seconds(), cpuSeconds(b) - cpu, heapInUse() - heap} }
}

// rowsOf returns rows of 100 bytes that do not compress, in order or scattered.
func rowsOf(count int, scattered bool) []replica.Entry {
	random := rand.NewChaCha8([32]byte{})
	rows := make([]replica.Entry, count)
	for i := range rows {
		rows[i] = replica.Entry{Key: fmt.Sprintf("key/%012d", i), Value: make([]byte, 100-keySize)}
		_, _ = random.Read(rows[i].Value)
	}
	if scattered {
		rand.New(random).Shuffle(count, func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
	}
	return rows
}

const keySize = len("key/") + 12

// writeLocally times the writing of rows in batches on a node with no peers, and weighs the map.
func writeLocally(b *testing.B, into replica.Store, rows []replica.Entry) cost {
	n := listen(b, "filler")
	defer n.Close()
	spent := measure(b)
	m, err := replica.Open(n, "bench", replica.WithStore(into))
	check(b, err)
	defer m.Close()
	for batch := range slices.Chunk(rows, 8192) { // as many as a copy stores at once
		check(b, m.WriteBatch(b.Context(), batch))
	}
	defer runtime.KeepAlive(rows)
	return spent()
}

// newStore returns a store in memory or on bbolt, and a function that closes it.
func newStore(b *testing.B, kind string) (replica.Store, func()) {
	if kind == "memory" {
		return replica.NewMemoryStore(), func() {}
	}
	file, err := boltstore.Open(filepath.Join(b.TempDir(), "map.db"))
	check(b, err)
	return file, func() { check(b, file.Close()) }
}

// copyOnce times an empty replica from Open until it is ready, and weighs it.
func copyOnce(b *testing.B, from, into replica.Store, keys int) cost {
	source, target := listen(b, "source"), listen(b, "target")
	defer source.Close()
	defer target.Close()
	full, err := replica.Open(source, "bench", replica.WithStore(from), replica.WithSyncInterval(10*time.Millisecond))
	check(b, err)
	defer full.Close()
	check(b, full.WaitReady(b.Context()))
	check(b, source.SetPeers(earshot.Peer{ID: "target", Addr: target.Addr().String()}))
	check(b, target.SetPeers(earshot.Peer{ID: "source", Addr: source.Addr().String()}))
	check(b, target.WaitReady(b.Context()))

	spent := measure(b)
	empty, err := replica.Open(target, "bench", replica.WithStore(into))
	check(b, err)
	defer empty.Close()
	check(b, empty.WaitReady(b.Context()))
	c := spent()
	if s := empty.Stats(); s.Keys != keys || s.KeysRepaired < uint64(keys)-100 {
		b.Fatalf("ready with %+v", s)
	}
	return c
}

// BenchmarkCopy writes 100,000 rows and then 1,000,000 in batches, in order, and has an
// empty replica copy them over QUIC on loopback into the same kind of store. The source's
// sync interval is short so that finding it takes no part of the time.
func BenchmarkCopy(b *testing.B) {
	for _, kind := range []string{"memory", "bbolt"} {
		b.Run(kind, func(b *testing.B) {
			run := func(keys int) (local, copied cost) {
				from, closeFrom := newStore(b, kind)
				defer closeFrom()
				into, closeInto := newStore(b, kind)
				defer closeInto()
				return writeLocally(b, from, rowsOf(keys, false)), copyOnce(b, from, into, keys)
			}
			for b.Loop() {
				smallLocal, small := run(100_000)
				local, copied := run(1_000_000)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(copied.seconds, "s/million")
				b.ReportMetric(copied.cpu, "CPU-s/million")
				b.ReportMetric(local.seconds/copied.seconds, "of-local-speed")
				b.ReportMetric(copied.heap/1e6, "MB/million")
				b.ReportMetric(copied.seconds/small.seconds, "time-ratio")
				b.ReportMetric(copied.cpu/small.cpu, "CPU-ratio")
				b.ReportMetric(local.cpu/smallLocal.cpu, "local-CPU-ratio")
				b.ReportMetric(copied.heap/small.heap, "memory-ratio")
			}
		})
	}
}

// A forgetfulStore keeps nothing, so that a map's own memory can be weighed.
type forgetfulStore struct{ replica.Store }

func (forgetfulStore) Apply([]replica.Change) error { return nil }

// BenchmarkMemory reports the heap that a map takes for a row, besides its key and its store.
func BenchmarkMemory(b *testing.B) {
	for _, count := range []int{100_000, 1_000_000} {
		for _, scattered := range []bool{false, true} {
			b.Run(fmt.Sprintf("rows=%d/scattered=%v", count, scattered), func(b *testing.B) {
				for b.Loop() {
					heap := writeLocally(b, forgetfulStore{replica.NewMemoryStore()}, rowsOf(count, scattered)).heap
					b.ReportMetric(heap/float64(count)-float64(keySize), "B/row")
				}
			})
		}
	}
}

// BenchmarkSetOnDisk shows what writers gain by sharing a flush.
func BenchmarkSetOnDisk(b *testing.B) {
	for _, writers := range []int{1, 64} {
		b.Run(fmt.Sprint("writers=", writers), func(b *testing.B) {
			n := listen(b, "writer")
			defer n.Close()
			file, err := boltstore.Open(filepath.Join(b.TempDir(), "map.db"))
			check(b, err)
			defer file.Close()
			m, err := replica.Open(n, "bench", replica.WithStore(file))
			check(b, err)
			defer m.Close()
			b.ResetTimer()
			var all sync.WaitGroup
			for first := range writers {
				all.Go(func() {
					for i := first; i < b.N; i += writers {
						if err := m.Set(b.Context(), fmt.Sprint(i), make([]byte, 100)); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			all.Wait()
		})
	}
}

// BenchmarkBatchOnDisk writes values of 100 bytes to bbolt under scattered keys, in a
// plain loop of Set and then in batches, and reports the ratio of their speeds.
func BenchmarkBatchOnDisk(b *testing.B) {
	speed := func(rows, size int) float64 {
		n := listen(b, "writer")
		defer n.Close()
		file, err := boltstore.Open(filepath.Join(b.TempDir(), "map.db"))
		check(b, err)
		defer file.Close()
		m, err := replica.Open(n, "bench", replica.WithStore(file))
		check(b, err)
		defer m.Close()
		entries := make([]replica.Entry, rows)
		for i := range entries {
			entries[i] = replica.Entry{Key: fmt.Sprintf("key/%012d", uint32(i)*2654435761), Value: make([]byte, 100)}
		}
		start := time.Now()
		for batch := range slices.Chunk(entries, size) {
			if size == 1 {
				check(b, m.Set(b.Context(), batch[0].Key, batch[0].Value))
			} else {
				check(b, m.WriteBatch(b.Context(), batch))
			}
		}
		return float64(rows) / time.Since(start).Seconds()
	}
	for b.Loop() {
		plain := speed(1000, 1)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(plain, "sets/s")
		for _, size := range []int{100, 1000, 10_000} {
			b.ReportMetric(speed(50_000, size)/plain, fmt.Sprint("times-in-", size, "s"))
		}
	}
}

// BenchmarkLocal reads and overwrites the keys of a map in memory.
func BenchmarkLocal(b *testing.B) {
	n := listen(b, "local")
	defer n.Close()
	m, err := replica.Open(n, "bench")
	check(b, err)
	defer m.Close()
	keys, value := make([]string, 1000), make([]byte, 100)
	for i := range keys {
		keys[i] = fmt.Sprintf("key/%012d", i)
		check(b, m.Set(b.Context(), keys[i], value))
	}
	b.Run("Get", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			if _, err := m.Get(keys[i%len(keys)]); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("Set", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			if err := m.Set(b.Context(), keys[i%len(keys)], value); err != nil {
				b.Fatal(err)
			}
		}
	})
}
