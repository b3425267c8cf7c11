//go:build unix

package main

import (
	"bufio"
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// TestMain runs the example in place of the tests, in a process that start has made.
func TestMain(m *testing.M) {
	if os.Getenv("RUN_EXAMPLE") != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

type process struct {
	*exec.Cmd
	t     *testing.T
	lines *bufio.Scanner
	addr  string
}

func start(t *testing.T, id string, seeds ...string) *process {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	cmd := exec.CommandContext(ctx, os.Args[0], append([]string{id, "127.0.0.1:0"}, seeds...)...)
	cmd.Env = append(os.Environ(), "RUN_EXAMPLE=1", "SECRET="+strings.Repeat("s", 32))
	cmd.Stderr = t.Output()
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cancel(); _ = cmd.Wait() })
	p := &process{Cmd: cmd, t: t, lines: bufio.NewScanner(out)}
	p.addr = p.await("others can join by ")
	return p
}

// await reads up to a line that begins with the text, and returns the rest of it.
func (p *process) await(text string) string {
	p.t.Helper()
	for p.lines.Scan() {
		if rest, ok := strings.CutPrefix(p.lines.Text(), text); ok {
			return rest
		}
	}
	p.t.Fatalf("%v ended before it printed %q", p.Args[1:], text)
	return ""
}

func TestMembersJoinByASeedAndOutliveIt(t *testing.T) {
	a := start(t, "a")
	b := start(t, "b", a.addr)
	b.await("a joined (v1), which makes 2")

	if err := a.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	b.await("a left (v1), which makes 1")
	if err := a.Wait(); err != nil {
		t.Fatal(err)
	}

	c := start(t, "c", b.addr)
	b.await("c joined (v1), which makes 2")
	c.await("b joined (v1), which makes 2")
}
