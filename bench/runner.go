package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

// A runner starts the children, one at a time, and shows its progress.
type runner struct {
	*options
	progress io.Writer
	// self is this program, and old its build with the release.
	self, old string
	// failed counts only Earshot's runs.
	done, failed, total int
}

func newRunner(ctx context.Context, o *options, scratch string, progress io.Writer) (r *runner, err error) {
	r = &runner{options: o, progress: progress}
	if r.self, err = os.Executable(); err != nil {
		return nil, err
	}
	if o.release != "" && len(o.workloads) > 0 {
		fmt.Fprintf(progress, "Building %s.\n", o.release)
		if r.old, err = buildRelease(ctx, o.release, scratch); err != nil {
			return nil, err
		}
	}
	for _, w := range o.workloads {
		for _, s := range w.systems {
			r.total += r.runs(w, s)
		}
	}
	if r.total > 0 {
		_, err := spawn(ctx, r.self, job{Isolated: true}, time.Minute)
		if o.job.Isolated = err == nil; err != nil {
			fmt.Fprintf(progress, "No network namespace (%v): traffic figures will include other processes'.\n", err)
		}
	}
	return r, nil
}

func (r *runner) runs(w workload, s cluster.System) int {
	if targeted(w, s) {
		return r.repeats
	}
	return r.otherRepeats
}

// measure lets the systems take turns, so that a drift in the machine's speed
// falls on all of them. It fails only if it is interrupted.
func (r *runner) measure(ctx context.Context, w workload) (*outcome, error) {
	began := time.Now()
	o := &outcome{
		workload: w, Machine: machine(), Date: began.Format(time.DateOnly), Isolated: r.job.Isolated,
		Runs: map[cluster.System][]sample{},
	}
	for repeat := range max(r.repeats, r.otherRepeats) {
		for _, s := range w.systems {
			if repeat >= r.runs(w, s) {
				continue
			}
			if r.done++; o.Skipped != "" {
				continue
			}
			j := r.job
			j.Workload, j.System, j.Seed = w, s, j.Seed+uint64(repeat)
			r.sample(ctx, j, o)
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
		}
	}
	o.Seconds = time.Since(began).Round(time.Millisecond).Seconds()
	return o, nil
}

// sample adds one run to the outcome.
func (r *runner) sample(ctx context.Context, j job, o *outcome) {
	fmt.Fprintf(r.progress, "[%d/%d] %s, %s: ", r.done, r.total, j.Workload.Name, j.System)
	began := time.Now()
	s, program := j.System, r.self
	if s == released {
		j.System, program = cluster.Earshot, r.old
	}
	got, err := spawn(ctx, program, j, r.timeout)
	if err != nil {
		if s == cluster.Earshot {
			r.failed++
		}
		fmt.Fprintf(r.progress, "did not finish: %v\n", err)
		o.Runs[s] = append(o.Runs[s], sample{Error: err.Error()})
		return
	}
	if o.Skipped = got.Skipped; o.Skipped != "" {
		fmt.Fprintf(r.progress, "skipped: %s\n", o.Skipped)
		return
	}
	for _, c := range columns {
		if v, ok := got.Figures[c.metric]; ok && (slices.Contains(headlines, c.metric) || c.metric.countsFaults() && v > 0) {
			fmt.Fprintf(r.progress, "%s %s, ", c.title, c.format(v))
		}
	}
	fmt.Fprintf(r.progress, "took %.1f s\n", time.Since(began).Seconds())
	o.Runs[s] = append(o.Runs[s], sample{Figures: got.Figures})
}
