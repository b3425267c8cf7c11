package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/earshot-go/earshot/internal/agentapi"
	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/replica"
)

const waitHelp = `

Without -wait it returns once this agent has stored the write. With -wait all it
exits with 0 when every agent has stored it and, if it exports, put the file
right. "Every" is the listed peers and all members that have not left. At the
timeout it names the rest and exits with 1; the write stands, and reaches them later.`

const putHelp = `
Sets a key to the bytes of FILE, or with "-" to those of standard input. The key
is a relative path, such as app/main.conf, and the value has at most 1 MiB.` + waitHelp + `

Example:
  earshot put -api a.sock -wait all -timeout 20s app/main.conf ./main.conf`

const deleteHelp = `
Deletes one key. It is no error if the key has no value, but a folder is refused.` + waitHelp + `

Example:
  earshot delete -api a.sock -wait all app/main.conf`

// answerTime is how long past its timeout an agent may take to say who is missing.
const answerTime = 3 * time.Second

// A failedWrite is what -json prints when the agent has given no result.
type failedWrite struct {
	agentapi.Result
	Error string `json:"error"`
}

func runPut(ctx context.Context, args []string, std stdio) error {
	return runWrite(ctx, "put", args, std, "KEY FILE", putHelp)
}

func runDelete(ctx context.Context, args []string, std stdio) error {
	return runWrite(ctx, "delete", args, std, "KEY", deleteHelp)
}

func runWrite(ctx context.Context, name string, args []string, std stdio, synopsis, help string) error {
	flags := newClientFlags(name)
	var wait string
	flags.Func("wait", "wait for `whom`: all, or IDs with commas between them", func(text string) error {
		_, err := agentapi.ParseWhom(text)
		if err == nil && wait != "" {
			err = errors.New("give it once, with commas between the IDs")
		}
		wait = text
		return err
	})
	asJSON := flags.Bool("json", false, "print the result as JSON")
	args, client, err := flags.connect(args, std, synopsis, help)
	if err != nil {
		return err
	}
	write := configagent.Write{Key: args[0], Deleted: name == "delete"}
	if err = configagent.Check(write); err == nil && !write.Deleted {
		write.Value, err = readValue(args[1], std.in)
	}
	if err != nil {
		return usageError{err}
	}

	var result agentapi.Result
	bar := newProgress(std.err)
	err = flags.call(ctx, answerTime, func(ctx context.Context) (err error) {
		defer bar.clear()
		result, err = client.Write(ctx, write, wait, flags.timeout, func(p agentapi.Progress) {
			bar.update("agents are done", p.Done, p.Total)
		})
		return err
	})
	switch {
	case err != nil && *asJSON:
		return errors.Join(err, printLine(std.out, failedWrite{result, err.Error()}))
	case err != nil:
		return err
	case *asJSON:
		err = printLine(std.out, result)
	case wait != "" && result.Complete:
		_, err = fmt.Fprintln(std.out, summarize(result))
	}
	if result.Replaced {
		fmt.Fprintf(std.err, "earshot %s: a later write to %s has replaced this one\n", name, printable(write.Key))
	}
	return errors.Join(err, missingError(result))
}

// readValue reads no more than it takes to refuse a value that is too large.
func readValue(path string, in io.Reader) ([]byte, error) {
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, fmt.Errorf(`%w; the value comes from a file, or with "-" from standard input`, err)
		}
		defer file.Close()
		in = file
	}
	value, err := io.ReadAll(io.LimitReader(in, replica.MaxValue+1))
	if err != nil {
		return nil, err
	}
	return value, agentapi.CheckSize(int64(len(value)))
}

func summarize(r agentapi.Result) string {
	verb := "is on"
	if r.Deleted {
		verb = "is deleted on"
	}
	return fmt.Sprintf("%s %s %d of %s", printable(r.String()), verb, len(r.Done), count(len(r.Done)+len(r.Missing), "agent"))
}

func missingError(r agentapi.Result) error {
	if r.Complete {
		return nil
	}
	lines := []string{summarize(r) + "; missing:"}
	if r.Interrupted {
		lines[0] = "this agent stopped during the wait; " + lines[0]
	}
	for _, m := range r.Missing {
		lines = append(lines, fmt.Sprintf("  %s: %s", printable(m.ID), printable(m.Reason)))
	}
	return errors.New(strings.Join(lines, "\n"))
}
