package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot/bench/internal/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph"
)

type options struct {
	// catalog has all the workloads, and workloads those that are to run.
	catalog, workloads    []workload
	release               string
	repeats, otherRepeats int
	timeout               time.Duration
	list                  bool
	json, docs            string
	// job has the settings that all children share.
	job job
}

// errUsage stands for a mistake that the flag package has already explained.
var errUsage = errors.New("bad usage")

func parseOptions(args []string, stderr io.Writer) (*options, error) {
	o := &options{catalog: catalog(), job: job{Rest: time.Second}}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	names := flags.String("workloads", "*", "`names` or patterns, with commas between, such as 'bulk,exchange-*'; or loopback; or none")
	systems := flags.String("systems", "", "`names` among "+join(cluster.Systems())+" (default all)")
	spec := flags.String("graph", "", "a graph `spec` or file, in place of each workload's own")
	ops := flags.Int("ops", 0, "rounds, broadcasts or idle seconds, in place of each workload's own")
	payload := flags.Int("size", 0, "`bytes` in a payload, in place of each workload's own")
	flags.StringVar(&o.release, "release", "", "also run Earshot as it was at this `commit`, and compare each figure")
	tiny := flags.Bool("tiny", false, "run small cases once, to check that everything works")
	flags.BoolVar(&o.list, "list", false, "list the workloads and stop")
	flags.IntVar(&o.repeats, "repeats", 3, "runs of each case that a target depends on")
	flags.IntVar(&o.otherRepeats, "other-repeats", 1, "runs of each other case")
	flags.DurationVar(&o.timeout, "timeout", 15*time.Minute, "limit for one run")
	flags.Uint64Var(&o.job.Seed, "seed", 1, "seed of the first run's dial order and origins")
	flags.StringVar(&o.json, "json", "", "keep results in this `file`, with those of other workloads that it has")
	flags.StringVar(&o.docs, "docs", "", "rewrite the tables of "+pageName+" and the charts that were measured, in this `folder`")
	flags.StringVar(&o.job.CPUProfile, "cpuprofile", "", "write a CPU profile of one workload's timed part to this `file`")
	flags.StringVar(&o.job.HeapProfile, "memprofile", "", "write a heap profile, taken after that part, to this `file`")
	flags.BoolVar(&o.job.ProfileStart, "profile-start", false, "profile the start of an exchange or members workload, in place of what follows")
	if err := flags.Parse(args); err != nil {
		return nil, errors.Join(errUsage, err)
	}
	profiling := o.job.CPUProfile != "" || o.job.HeapProfile != ""
	switch {
	case flags.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q; choose workloads with -workloads", flags.Arg(0))
	case o.repeats < 1 || o.otherRepeats < 1 || o.timeout <= 0 || *ops < 0:
		return nil, errors.New("-repeats, -other-repeats, -timeout and -ops must be positive")
	case *payload != 0 && (*payload < numberSize || *payload > largePayload):
		return nil, fmt.Errorf("-size must be from %d to %d", numberSize, largePayload)
	case profiling && o.release != "":
		return nil, errors.New("a profile is of today's code, so it does not go with -release")
	case profiling && (o.json != "" || o.docs != ""):
		return nil, errors.New("profiling slows a run, so it does not go with -json or -docs")
	case *names == "none" && o.json == "":
		return nil, errors.New("-workloads none needs -json, to have something to report")
	case *names == "none":
		return o, nil
	}

	if *tiny {
		o.catalog, o.repeats, o.otherRepeats, o.job.Rest = tinyCatalog(), 1, 1, 0
	}
	var err error
	if o.workloads, err = pick(o.catalog, strings.Split(*names, ",")); err != nil {
		return nil, err
	}
	if profiling && *systems == "" {
		*systems = string(cluster.Earshot)
	}
	if err := errors.Join(o.keepSystems(*systems), o.override(*spec, *ops, *payload)); err != nil {
		return nil, err
	}
	if profiling {
		o.repeats, o.otherRepeats = 1, 1
		if len(o.workloads) != 1 || len(o.workloads[0].systems) != 1 {
			return nil, errors.New("a profile needs exactly one workload and one system")
		}
	}
	if err := o.addRelease(); err != nil {
		return nil, err
	}
	if o.job.ProfileStart && (!profiling || o.workloads[0].Kind != exchangeKind && o.workloads[0].Kind != membersKind) {
		return nil, errors.New("-profile-start needs an exchange or members workload, and -cpuprofile or -memprofile")
	}
	return o, nil
}

// addRelease has the release run wherever Earshot does, as far as its API goes.
func (o *options) addRelease() error {
	if o.release == "" {
		return nil
	}
	err := errors.New("-release needs Earshot, and a workload that exchanges, broadcasts or idles")
	for i, w := range o.workloads {
		if at := slices.Index(w.systems, cluster.Earshot); at >= 0 && w.sendsPayloads() {
			o.workloads[i].systems, err = slices.Insert(slices.Clone(w.systems), at+1, released), nil
		}
	}
	return err
}

// keepSystems drops the systems that are not named, if any are.
func (o *options) keepSystems(list string) error {
	if list == "" {
		return nil
	}
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.Contains(cluster.Systems(), cluster.System(name)) {
			return fmt.Errorf("unknown system %q; there are %s", name, join(cluster.Systems()))
		}
	}
	return o.dropSystems(func(s cluster.System) bool { return !slices.Contains(names, string(s)) })
}

func (o *options) dropSystems(drop func(cluster.System) bool) error {
	for i, w := range o.workloads {
		o.workloads[i].systems = slices.DeleteFunc(slices.Clone(w.systems), drop)
	}
	o.workloads = slices.DeleteFunc(o.workloads, func(w workload) bool { return len(w.systems) == 0 })
	if len(o.workloads) == 0 {
		return errors.New("none of those systems runs those workloads on that graph; -list shows which do")
	}
	return nil
}

// override gives every workload the graph, the count and the size, where they are set, and
// drops the systems that cannot run on that graph.
func (o *options) override(spec string, ops, payload int) error {
	for i := range o.workloads {
		w := &o.workloads[i]
		w.Graph, w.Ops = cmp.Or(spec, w.Graph), cmp.Or(ops, w.Ops)
		if w.sendsPayloads() {
			w.Size = cmp.Or(payload, w.Size)
		}
	}
	if spec == "" {
		return nil
	}
	g, err := graph.Load(spec, graphSeed)
	if err != nil {
		return err
	}
	if g.Len() < 2 || !g.Connected() {
		return fmt.Errorf("graph %q must be connected, with two nodes or more", spec)
	}
	return o.dropSystems(func(s cluster.System) bool { return !s.RunsOn(g) })
}

func join(systems []cluster.System) string {
	names := make([]string, len(systems))
	for i, s := range systems {
		names[i] = string(s)
	}
	return strings.Join(names, ", ")
}
