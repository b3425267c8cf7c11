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

// A reply is what a child prints.
type reply struct {
	Figures figures
	// Skipped is why the workload cannot run on this machine.
	Skipped string
}

// virtualLimit is the virtual time after which a run is given up.
const virtualLimit = 30 * time.Minute

// spawn has the program run the job in a new process, which it kills after the timeout.
func spawn(ctx context.Context, program string, j job, timeout time.Duration) (r reply, err error) {
	text, err := json.Marshal(j)
	if err != nil {
		return r, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("not done after %v", timeout))
	defer cancel()
	cmd := exec.CommandContext(ctx, program)
	cmd.Env = append(os.Environ(), jobVariable+"="+string(text))
	if j.Isolated && !isolate(cmd) {
		return r, errors.ErrUnsupported
	}
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	switch {
	case err != nil && ctx.Err() != nil:
		return r, context.Cause(ctx)
	case err != nil:
		return r, fmt.Errorf("%w: %.2000s", err, strings.TrimSpace(stderr.String()))
	}
	err = json.Unmarshal(out, &r)
	return r, err
}

// serveJob does not return if the process is a child. The child exits with its
// cluster running, since closing thousands of connections would only take time.
func serveJob() {
	text, ok := os.LookupEnv(jobVariable)
	if !ok {
		return
	}
	t := &trial{figures: figures{}, network: cluster.Loopback{}, outside: newOutside()}
	var skipped string
	var once sync.Once
	exit := func(err error) {
		once.Do(func() {
			if err == nil {
				err = json.NewEncoder(os.Stdout).Encode(reply{t.figures, skipped})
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
	if t.Workload.Sockets {
		var err error
		if t.network, err = cluster.NewNamespaces(t.layout, exit); err != nil {
			skipped = err.Error()
			exit(nil)
		}
	}
	if !t.Workload.virtual() {
		exit(t.run(context.Background()))
	}
	// Virtual time is to be had only inside a test.
	virtual := func(test *testing.T) {
		synctest.Test(test, func(test *testing.T) {
			t.network = cluster.NewMemory(t.layout, t.Seed)
			time.AfterFunc(virtualLimit, func() { exit(fmt.Errorf("not done after %v of virtual time", virtualLimit)) })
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
		if err := cluster.RaiseLoopback(); err != nil {
			return fmt.Errorf("cannot bring up the loopback interface: %w", err)
		}
	}
	if t.System == "" {
		return nil
	}
	if t.graph, err = graph.Load(t.Workload.Graph, graphSeed); err != nil {
		return err
	}
	if t.layout = cluster.Uniform(t.graph.Len(), t.Workload.Delay); t.Workload.Regions {
		t.layout = cluster.World(t.graph.Len(), t.Workload.Bandwidth)
	}
	return nil
}

// graphSeed gives every run the same random graph.
const graphSeed = 1
