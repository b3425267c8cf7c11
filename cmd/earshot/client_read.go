package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
	"text/tabwriter"

	"github.com/earshot-go/earshot/internal/agentapi"
)

const getHelp = `
Writes a key's value to standard output, byte for byte. It exits with 1 if the
agent has no such key.

Example:
  earshot get -api a.sock app/main.conf`

func runGet(ctx context.Context, args []string, std stdio) error {
	flags := newClientFlags("get")
	args, client, err := flags.connect(args, std, "KEY", getHelp)
	if err != nil {
		return err
	}
	return flags.call(ctx, 0, func(ctx context.Context) error {
		value, err := client.Get(ctx, args[0])
		if err == nil {
			_, err = std.out.Write(value)
		}
		return err
	})
}

const listHelp = `
Prints the keys, or those that start with PREFIX, in order and one a line.

Example:
  earshot list -api a.sock app/`

func runList(ctx context.Context, args []string, std stdio) error {
	flags := newClientFlags("list")
	asJSON := flags.Bool("json", false, "print a line of JSON for each key, with its value's size and SHA-256")
	args, client, err := flags.connect(args, std, "[PREFIX]", listHelp)
	if err != nil {
		return err
	}
	return flags.call(ctx, 0, func(ctx context.Context) error {
		out := bufio.NewWriter(std.out)
		caughtUp, err := client.List(ctx, args[0], func(item agentapi.Item) error {
			if *asJSON {
				return printLine(out, item)
			}
			_, err := fmt.Fprintln(out, printable(item.String()))
			return err
		})
		if err = cmp.Or(err, out.Flush()); err == nil && !caughtUp {
			fmt.Fprintln(std.err, "earshot list: this agent has not caught up with the others yet")
		}
		return err
	})
}

const watchHelp = `
Prints each key and its value, or those that start with PREFIX, and then every
change, as lines of JSON. A slow reader skips to each key's latest value. It runs
until SIGTERM or Ctrl-C, and exits with 1 if the agent stops.

Example:
  earshot watch -api a.sock app/`

func runWatch(ctx context.Context, args []string, std stdio) error {
	flags := newClientFlags("watch")
	flags.Bool("json", true, "changes nothing: the output is always JSON")
	args, client, err := flags.connect(args, std, "[PREFIX]", watchHelp)
	if err != nil {
		return err
	}
	err = client.Watch(ctx, args[0], func(e agentapi.Event) error { return printLine(std.out, e) })
	if ctx.Err() != nil {
		return nil
	}
	return blameUser(err)
}

const membersHelp = `
Prints whom -wait all waits for: the listed peers, and the members that have not
left. One that has crashed or is cut off stays here as "failed". If it is gone for
good, -forget drops it on every agent.

Example:
  earshot members -api a.sock
  earshot members -api a.sock -forget c`

func runMembers(ctx context.Context, args []string, std stdio) error {
	flags := newClientFlags("members")
	asJSON := flags.Bool("json", false, "print the members as JSON")
	var forget []string
	flags.Func("forget", "stop waiting for the failed member with this `ID`; may be repeated", appendTo(&forget))
	_, client, err := flags.connect(args, std, "", membersHelp)
	if err != nil {
		return err
	}
	return flags.call(ctx, 0, func(ctx context.Context) error {
		for _, id := range forget {
			if err := client.Forget(ctx, id); err != nil {
				return err
			}
		}
		members, err := client.Members(ctx)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printLine(std.out, members)
		}
		yes := map[bool]string{true: "yes", false: "no"}
		table := tabwriter.NewWriter(std.out, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ID\tSTATE\tLISTED\tMAP\tEXPORT\tZONE\tVERSION")
		for _, m := range members {
			about := []string{"-", "-", "-", "-"}
			if m.Version != "" {
				about = []string{yes[m.Map], yes[m.Export], printable(cmp.Or(m.Zone, "-")), printable(m.Version)}
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", printable(m.ID), m.State, yes[m.Listed], strings.Join(about, "\t"))
		}
		return table.Flush()
	})
}

const versionHelp = `
Prints the version of this program, and with -api that of a running agent too.

Example:
  earshot version`

func runVersion(ctx context.Context, args []string, std stdio) error {
	flags := newClientFlags("version")
	asJSON := flags.Bool("json", false, "print the versions as JSON")
	if err := parseFlags(flags.FlagSet, args, std, versionHelp); err != nil {
		return err
	}
	v := struct {
		Version string            `json:"version"`
		Go      string            `json:"go"`
		System  string            `json:"system"`
		Agent   *agentapi.Version `json:"agent,omitempty"`
	}{Version: version(), Go: runtime.Version(), System: runtime.GOOS + "/" + runtime.GOARCH}
	text := fmt.Sprintf("earshot %s, built with %s for %s\n", v.Version, v.Go, v.System)
	if flags.api != "" {
		client, err := flags.client()
		if err != nil {
			return err
		}
		if err := flags.call(ctx, 0, func(ctx context.Context) error {
			running, err := client.Version(ctx)
			v.Agent = &running
			return err
		}); err != nil {
			return err
		}
		text += fmt.Sprintf("agent %s runs %s\n", printable(v.Agent.ID), printable(v.Agent.Version))
	}
	if *asJSON {
		return printLine(std.out, v)
	}
	_, err := fmt.Fprint(std.out, text)
	return err
}

// version is what the go command recorded: a tag, or a date and a commit.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
