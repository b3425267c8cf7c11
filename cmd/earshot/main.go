// Command earshot demonstrates, simulates and inspects Earshot clusters, runs a
// node beside a service, and spreads configuration. Run "earshot help" for its subcommands.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

// Exit codes.
const (
	exitOK      = 0
	exitFailure = 1 // the command ran and failed, or found a wrong result
	exitUsage   = 2 // bad flags, or a bad file that they name
)

// stdio is a command's standard streams. Results go to out, and all else to err.
type stdio struct {
	in       io.Reader
	out, err io.Writer
}

func main() {
	ctx, stop := context.Background(), func() {}
	if c, ok := findCommand(os.Args[1:]); ok && c.graceful {
		ctx, stop = signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		context.AfterFunc(ctx, stop) // a second signal ends the process at once
	}
	code := run(ctx, os.Args[1:], stdio{os.Stdin, os.Stdout, os.Stderr})
	stop()
	os.Exit(code)
}

// run carries out a command line and returns its exit code.
func run(ctx context.Context, args []string, std stdio) int {
	if len(args) == 0 {
		printOverview(std.err)
		return exitUsage
	}
	if isHelp(args[0]) {
		if len(args) == 1 || isHelp(args[1]) {
			printOverview(std.out)
			return exitOK
		}
		args = []string{args[1], "-h"}
	}
	if args[0] == "-version" || args[0] == "--version" {
		args = append([]string{"version"}, args[1:]...)
	}
	c, ok := findCommand(args)
	if !ok {
		fmt.Fprintf(std.err, "earshot: unknown command %q\n\n", args[0])
		printOverview(std.err)
		return exitUsage
	}
	return c.exec(ctx, args[1:], std)
}

// exec runs the subcommand, reports its error and returns the exit code.
func (c command) exec(ctx context.Context, args []string, std stdio) int {
	err := c.run(ctx, args, std)
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return exitOK
	}
	fmt.Fprintf(std.err, "earshot %s: %v\n", c.name, strings.TrimPrefix(err.Error(), "earshot: "))
	if _, ok := errors.AsType[usageError](err); ok {
		return exitUsage
	}
	return exitFailure
}

func isHelp(arg string) bool {
	return slices.Contains([]string{"help", "-h", "-help", "--help"}, arg)
}

func findCommand(args []string) (command, bool) {
	for _, c := range commands() {
		if len(args) > 0 && c.name == args[0] {
			return c, true
		}
	}
	return command{}, false
}

func printOverview(w io.Writer) {
	fmt.Fprint(w, "Earshot is a gossip transport to embed in Go services, in any graph: racks, regions,\ngateways or one full mesh.\n\n")
	fmt.Fprint(w, "Usage: earshot COMMAND [flags]\n\n")
	for _, c := range commands() {
		fmt.Fprintf(w, "  %-8s %s\n", c.name, c.summary)
	}
	fmt.Fprint(w, "\nRun 'earshot help COMMAND' for its flags and an example.\n")
	fmt.Fprint(w, "Exit codes: 0 success, 1 failure or a wrong result, 2 bad flags or a bad input file.\n")
}
