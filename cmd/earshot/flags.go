package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// usageError is a mistake in the command line, or in a file that it names.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// usagef returns an error that exits with exitUsage.
func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// parseFlags parses a subcommand's arguments. On -h it prints help, which says
// what the command does and gives an example, and returns flag.ErrHelp.
func parseFlags(flags *flag.FlagSet, args []string, std stdio, help string) error {
	flags.Init(flags.Name(), flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	err := flags.Parse(args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		fmt.Fprintf(std.out, "Usage: earshot %s [flags]\n\n%s\n\nFlags:\n", flags.Name(), strings.TrimSpace(help))
		flags.SetOutput(std.out)
		flags.PrintDefaults()
		return err
	case err != nil:
		return usagef("%w (see 'earshot help %s')", err, flags.Name())
	case flags.NArg() > 0:
		return usagef("unexpected argument %q: every input is given by a flag (see 'earshot help %s')", flags.Arg(0), flags.Name())
	}
	return nil
}

// graphUsage describes a -graph flag.
const graphUsage = "an edge-list or GraphML `file`, or one of\n" + graph.Specs

// loadGraph returns the graph that a -graph flag names.
func loadGraph(specOrFile string, seed uint64) (*graph.Graph, error) {
	if specOrFile == "" {
		return nil, usagef("-graph is required: a file, or one of %s", graph.Specs)
	}
	g, err := graph.Load(specOrFile, seed)
	if err != nil {
		return nil, usageError{err}
	}
	return g, nil
}
