// Command bench measures Earshot beside memberlist, gossipsub, a plain QUIC mesh
// and a raw QUIC stream. The method and the figures are in docs/benchmarks.md.
//
//	go run . -list
//	go run . -workloads 'burst-*' -systems earshot,mesh
//	go run . -workloads loopback -systems earshot -release 4b0e52e
//	go run . -json results.json -docs ../docs
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	serveJob()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	switch {
	case err == nil, errors.Is(err, flag.ErrHelp):
	case errors.Is(err, errUsage):
		os.Exit(2)
	default:
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// run fails if a run of Earshot does. A missed target is a result, and so is a peer that
// does not finish.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parseOptions(args, stderr)
	if err != nil {
		return err
	}
	if o.list {
		rows := [][]string{{"workload", "load", "systems"}}
		for _, w := range o.workloads {
			rows = append(rows, []string{w.Name, w.describe(), join(w.systems)})
		}
		_, err := io.WriteString(stdout, table(rows))
		return err
	}
	all, err := o.checkOutputs()
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("", "earshot-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	r, err := newRunner(ctx, o, scratch, stderr)
	if err != nil {
		return err
	}
	for _, w := range o.workloads {
		measured, err := r.measure(ctx, w)
		if err != nil {
			return err
		}
		if all = all.with(measured); o.json != "" {
			if err := all.save(o.json); err != nil {
				return err
			}
		}
	}
	all.print(stdout)
	if o.docs != "" {
		if err := all.publish(o.docs, o.catalog, stderr); err != nil {
			return err
		}
	}
	if r.failed > 0 {
		return fmt.Errorf("%d of Earshot's runs did not finish", r.failed)
	}
	return nil
}

// checkOutputs finds a bad path before minutes are spent, and returns the results
// that are already stored.
func (o *options) checkOutputs() (stored results, err error) {
	if o.json != "" {
		if stored, err = loadResults(o.json); err != nil {
			return nil, err
		}
		if len(stored)+len(o.workloads) == 0 {
			return nil, fmt.Errorf("there are no results in %s", o.json)
		}
		if err := stored.save(o.json); err != nil {
			return nil, err
		}
	}
	if o.docs != "" {
		_, err = readPage(o.docs, o.catalog)
	}
	return stored, err
}
