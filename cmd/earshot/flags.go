package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/dot"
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
	_, err := parseArguments(flags, args, std, "", help)
	return err
}

// parseArguments is parseFlags for a subcommand that also takes the arguments in
// synopsis, where brackets mark one that may be left out. It returns one string for
// each. Flags may come anywhere before a "--".
func parseArguments(flags *flag.FlagSet, args []string, std stdio, synopsis, help string) ([]string, error) {
	flags.Init(flags.Name(), flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	names, see := strings.Fields(synopsis), fmt.Sprintf("(see 'earshot help %s')", flags.Name())
	var found []string
	for len(args) > 0 {
		err := flags.Parse(args)
		switch {
		case errors.Is(err, flag.ErrHelp):
			usage := strings.TrimSpace(flags.Name() + " [flags] " + synopsis)
			fmt.Fprintf(std.out, "Usage: earshot %s\n\n%s\n\nFlags:\n", usage, strings.TrimSpace(help))
			flags.SetOutput(std.out)
			flags.PrintDefaults()
			return nil, err
		case err != nil:
			return nil, usagef("%w%s %s", err, durationAdvice(flags, err), see)
		case missingValue(flags) != "":
			return nil, usagef("%s %s", missingValue(flags), see)
		case flags.NArg() > 0 && synopsis == "":
			return nil, usagef("unexpected argument %q: every input is given by a flag %s", flags.Arg(0), see)
		}
		rest := flags.Args()
		take := min(1, len(rest))
		if parsed := len(args) - len(rest); parsed > 0 && args[parsed-1] == "--" {
			take = len(rest)
		}
		found, args = append(found, rest[:take]...), rest[take:]
	}
	if len(found) > len(names) {
		return nil, usagef("unexpected argument %q: it takes %s %s", found[len(names)], synopsis, see)
	}
	for _, name := range names[len(found):] {
		if !strings.HasPrefix(name, "[") {
			return nil, usagef("%s is missing: it takes %s %s", name, synopsis, see)
		}
		found = append(found, "")
	}
	return found, nil
}

// mayBeEmpty has the flags of the first release, for which an empty value is as good as none.
var mayBeEmpty = strings.Fields("id secret peers listen topic status graph svg out strategy problem")

// missingValue looks for what an unset shell variable leaves: a flag whose value is
// empty or, if the variable had no quotes, is the next flag.
func missingValue(flags *flag.FlagSet) (problem string) {
	flags.Visit(func(f *flag.Flag) {
		getter, ok := f.Value.(flag.Getter)
		if !ok || slices.Contains(mayBeEmpty, f.Name) {
			return
		}
		value, isText := getter.Get().(string)
		next, _, _ := strings.Cut(strings.TrimLeft(value, "-"), "=")
		switch {
		case isText && strings.TrimSpace(value) == "":
			problem = fmt.Sprintf("-%s is empty: give it a value, or leave the flag out", f.Name)
		case strings.HasPrefix(value, "-") && flags.Lookup(next) != nil:
			problem = fmt.Sprintf("-%s has no value: %q after it is another flag", f.Name, value)
		}
	})
	return problem
}

// durationAdvice explains a bad duration, of which package flag says only "parse error".
func durationAdvice(flags *flag.FlagSet, err error) (advice string) {
	flags.VisitAll(func(f *flag.Flag) {
		if getter, ok := f.Value.(flag.Getter); ok && strings.HasSuffix(err.Error(), " -"+f.Name+": parse error") {
			if _, ok := getter.Get().(time.Duration); ok {
				advice = ": it takes a number and a unit, such as 20s or 5m"
			}
		}
	})
	return advice
}

// appendTo is the setter of a flag that may be repeated.
func appendTo(values *[]string) func(string) error {
	return func(value string) error {
		*values = append(*values, value)
		return nil
	}
}

// graphUsage describes a -graph flag.
const graphUsage = "a `file` (an edge list, GraphML, GML, DOT, Pajek, Matrix Market or node-link JSON), or one of\n" + graph.Specs

// loadGraph returns the graph that a -graph flag names.
func loadGraph(specOrFile string, seed uint64) (*graph.Graph, error) {
	if specOrFile == "" {
		return nil, usagef("-graph is required: a file, or one of %s", graph.Specs)
	}
	g, err := graph.LoadWithDOT(specOrFile, seed, dot.Parse)
	if err != nil {
		return nil, usageError{err}
	}
	return g, nil
}
