package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

// results are the outcomes of workloads, in the order of the catalog.
type results []*outcome

// An outcome is all the runs of one workload, made in one invocation.
type outcome struct {
	workload
	Machine string `json:"machine"`
	Date    string `json:"date"`
	// Isolated says that the traffic figures include no other process's.
	Isolated bool                        `json:"isolated"`
	Seconds  float64                     `json:"seconds"`
	Runs     map[cluster.System][]sample `json:"runs"`
	// Skipped is why the machine could not run the workload.
	Skipped string `json:"skipped,omitempty"`
}

// A sample is the figures of one process, or the reason that there are none.
type sample struct {
	Figures figures `json:"figures,omitempty"`
	Error   string  `json:"error,omitempty"`
}

// values returns the metric from each of the system's runs that has it.
func (o *outcome) values(s cluster.System, m metric) []float64 {
	var values []float64
	for _, run := range o.Runs[s] {
		if v, ok := run.Figures[m]; ok {
			values = append(values, v)
		}
	}
	return values
}

// value returns the median of the system's runs or, of faults, the most.
func (o *outcome) value(s cluster.System, m metric) (float64, bool) {
	switch values := o.values(s, m); {
	case len(values) == 0:
		return 0, false
	case m.countsFaults():
		return slices.Max(values), true
	default:
		return median(values), true
	}
}

func (o *outcome) failures(s cluster.System) (count int) {
	for _, run := range o.Runs[s] {
		if run.Error != "" {
			count++
		}
	}
	return count
}

func (r results) find(name string) *outcome {
	if i := slices.IndexFunc(r, func(o *outcome) bool { return o.Name == name }); i >= 0 {
		return r[i]
	}
	return nil
}

// with replaces the workload's earlier outcome whole, so that no ratio is ever
// taken between two invocations.
func (r results) with(o *outcome) results {
	r = append(slices.DeleteFunc(r, func(old *outcome) bool { return old.Name == o.Name }), o)
	order := map[string]int{}
	for i, w := range catalog() {
		order[w.Name] = i
	}
	slices.SortStableFunc(r, func(a, b *outcome) int { return order[a.Name] - order[b.Name] })
	return r
}

// loadResults takes a missing file for an empty one.
func loadResults(path string) (results, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var r results
	if err == nil {
		err = json.Unmarshal(text, &r)
	}
	if err == nil && slices.Contains(r, nil) {
		err = errors.New("an entry is null")
	}
	if err != nil {
		return nil, fmt.Errorf("results in %s: %w", path, err)
	}
	return r, nil
}

func (r results) save(path string) error {
	text, err := json.MarshalIndent(r, "", " ")
	if err != nil {
		return err
	}
	return replaceFile(path, append(text, '\n'))
}

// replaceFile leaves the old contents in place if it is interrupted.
func replaceFile(path string, contents []byte) error {
	if err := os.WriteFile(path+".new", contents, 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

const unknownHardware = "unknown hardware"

// machine describes the hardware and the versions of what is compared.
func machine() string {
	parts := []string{
		fmt.Sprintf("%d cores", runtime.GOMAXPROCS(0)), hardware(), runtime.GOOS + "/" + runtime.GOARCH, runtime.Version(),
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, dep := range info.Deps {
			switch name := dep.Path[strings.LastIndex(dep.Path, "/")+1:]; name {
			case "quic-go", "memberlist", "go-libp2p", "go-libp2p-pubsub":
				parts = append(parts, name+" "+dep.Version)
			}
		}
	}
	return strings.Join(parts, ", ")
}
