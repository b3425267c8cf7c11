package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/bench/internal/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph"
)

// jobVariable makes the program a child, and holds its job as JSON.
const jobVariable = "EARSHOT_BENCH_JOB"

// A job is what a child process is to measure. One with no system is a probe,
// which only shows that a child can start.
type job struct {
	Workload workload
	System   cluster.System
	Seed     uint64
	// Rest is how long a cluster that is ready is left alone.
	Rest time.Duration
	// Isolated says that the child has its own network namespace.
	Isolated                bool
	CPUProfile, HeapProfile string
	ProfileStart            bool
}

// spawn runs the job in a new process, which it kills after the timeout.
func spawn(ctx context.Context, j job, timeout time.Duration) (figures, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(j)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("not done after %v", timeout))
	defer cancel()
	cmd := exec.CommandContext(ctx, self)
	cmd.Env = append(os.Environ(), jobVariable+"="+string(text))
	if j.Isolated && !isolate(cmd) {
		return nil, errors.ErrUnsupported
	}
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, fmt.Errorf("%w: %.2000s", err, strings.TrimSpace(stderr.String()))
	}
	var f figures
	return f, json.Unmarshal(out, &f)
}

// serveJob does not return if the process is a child. The child exits with its
// cluster running, since closing thousands of connections would only take time.
func serveJob() {
	text, ok := os.LookupEnv(jobVariable)
	if !ok {
		return
	}
	t := &trial{figures: figures{}, network: &cluster.Network{}}
	var once sync.Once
	exit := func(err error) {
		once.Do(func() {
			if err == nil {
				err = json.NewEncoder(os.Stdout).Encode(t.figures)
			}
			if err != nil {
				fmt.Fprintln(os.Stderr, err)
				os.Exit(1)
			}
			os.Exit(0)
		})
	}
	t.fail = exit
	if err := t.prepare(text); err != nil || t.System == "" {
		exit(err)
	}
	if t.Workload.Delay == 0 {
		exit(t.run(context.Background()))
	}
	// Virtual time is to be had only inside a test.
	virtual := func(test *testing.T) {
		synctest.Test(test, func(test *testing.T) {
			t.network = cluster.Delayed(t.Workload.Delay)
			exit(t.run(test.Context()))
		})
	}
	matchAll := func(_, _ string) (bool, error) { return true, nil }
	testing.Main(matchAll, []testing.InternalTest{{Name: t.Workload.Name, F: virtual}}, nil, nil)
}

func (t *trial) prepare(text string) (err error) {
	if err := json.Unmarshal([]byte(text), &t.job); err != nil {
		return fmt.Errorf("%s: %w", jobVariable, err)
	}
	if t.Isolated {
		if err := raiseLoopback(); err != nil {
			return fmt.Errorf("cannot bring up the loopback interface: %w", err)
		}
	}
	if t.System != "" {
		t.graph, err = graph.Load(t.Workload.Graph, graphSeed)
	}
	return err
}

// graphSeed gives every run the same random graph.
const graphSeed = 1
