package export

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"
)

// maxOutput is how much of a command's output is kept for the log, in bytes.
const maxOutput = 4 << 10

// A Command is a program to run after files have changed. It reads the keys from
// its standard input, one JSON object a line, and finds the folder in $EARSHOT_EXPORT.
type Command struct {
	Path    string
	Args    []string
	Timeout time.Duration
}

// A change is one line of a command's input.
type change struct {
	Key     string `json:"key"`
	Deleted bool   `json:"deleted"`
}

// run returns the start of what the program printed.
func (c *Command) run(ctx context.Context, folder string, changes []change) (string, error) {
	var input bytes.Buffer
	encoder := json.NewEncoder(&input)
	encoder.SetEscapeHTML(false)
	for _, line := range changes {
		if err := encoder.Encode(line); err != nil {
			return "", err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	var output head
	cmd := exec.CommandContext(ctx, c.Path, c.Args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = &input, &output, &output
	cmd.Env = append(os.Environ(), "EARSHOT_EXPORT="+folder)
	cmd.WaitDelay = time.Second // a daemon that it starts may keep the pipes open
	killWithChildren(cmd)
	err := cmd.Run()
	switch {
	case errors.Is(err, exec.ErrWaitDelay):
		err = nil
	case err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = fmt.Errorf("it was killed after %v", c.Timeout)
	}
	return strings.TrimSpace(string(output)), err
}

// head keeps the first maxOutput bytes that are written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), maxOutput-len(*h))]...)
	return len(p), nil
}

// The command waits until the folder is quiet, but no longer than mostDelay. After
// a failure it is run again, after pauses that double from firstRetry to lastRetry.
const (
	quietTime  = 100 * time.Millisecond
	mostDelay  = 5 * time.Second
	firstRetry = time.Second
	lastRetry  = time.Minute
)

// A commandRun is the outcome of one run.
type commandRun struct {
	changes []change
	output  string
	err     error
}

// A commandState schedules the command. It belongs to the export's goroutine.
type commandState struct {
	timer    *time.Timer
	since    time.Time // of the oldest change that waits; zero if none does
	pause    time.Duration
	running  bool
	finished chan commandRun
}

// scheduleCommand is called when files may have changed.
func (e *Export) scheduleCommand() {
	s := &e.command
	if len(e.files.changed) == 0 || s.running {
		return
	}
	if s.since.IsZero() {
		s.since = time.Now()
	}
	s.timer.Reset(min(quietTime, mostDelay-time.Since(s.since)))
}

func (e *Export) startCommand(ctx context.Context) {
	s := &e.command
	changes := make([]change, 0, len(e.files.changed))
	for _, key := range sortedKeys(e.files.changed) {
		changes = append(changes, change{key, !e.files.record.has(rowFile, key)})
	}
	clear(e.files.changed)
	s.running, s.since = true, time.Time{}
	e.tasks.Go(func() {
		output, err := e.Command.run(ctx, e.files.folder.path, changes)
		s.finished <- commandRun{changes, output, err}
	})
}

func (e *Export) commandFinished(run commandRun) {
	s := &e.command
	s.running = false
	if run.err != nil {
		s.pause = min(max(2*s.pause, firstRetry), lastRetry)
		e.commandFailures.Add(1)
		e.Log.Error("the command after a change failed", "err", run.err, "output", run.output, "retry", s.pause)
		for _, c := range run.changes {
			e.files.changed[c.Key] = true
		}
		s.timer.Reset(s.pause)
		return
	}
	s.pause = 0
	e.Log.Info("ran the command after a change", "keys", len(run.changes), "output", run.output)
	for _, c := range run.changes {
		if !e.files.changed[c.Key] {
			e.files.record.drop(rowOwed, c.Key)
		}
	}
	_ = e.files.record.save() // at worst the command runs once more after a restart
	e.scheduleCommand()
}
