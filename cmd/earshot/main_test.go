package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// result is what a command line left behind.
type result struct {
	code     int
	out, err string
}

func runLine(t testing.TB, args ...string) result {
	t.Helper()
	return runWithInput(t, "", args...)
}

func runWithInput(t testing.TB, input string, args ...string) result {
	var out, err bytes.Buffer
	code := run(t.Context(), args, stdio{strings.NewReader(input), &out, &err})
	return result{code, out.String(), err.String()}
}

func writeFile(t testing.TB, path, content string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func tempFile(t testing.TB, content string) string {
	t.Helper()
	return writeFile(t, filepath.Join(t.TempDir(), "file"), content)
}

func TestEveryCommandHasHelpWithAnExample(t *testing.T) {
	overview := runLine(t, "help")
	for _, c := range commands() {
		if overview.code != exitOK || !strings.Contains(overview.out, c.summary) {
			t.Errorf("the overview lacks %s: %+v", c.name, overview)
		}
		for _, args := range [][]string{{"help", c.name}, {c.name, "--help"}} {
			got := runLine(t, args...)
			_, example, _ := strings.Cut(got.out, "Example")
			if got.code != exitOK || got.err != "" || !strings.Contains(example, "earshot "+c.name) {
				t.Errorf("%q: %+v", args, got)
			}
		}
	}
}

func TestMistakesExitWithTwoAndTheirCause(t *testing.T) {
	file := tempFile(t, "a b\nc\n")
	edges := tempFile(t, "a b\n")
	for line, want := range map[string]string{
		"":                                   "Usage",
		"dance":                              `unknown command "dance"`,
		"help dance":                         `unknown command "dance"`,
		"demo -rounds 0":                     "more than 0",
		"demo -graph clique:x":               "whole number",
		"demo -graph path:5000":              "at most 4096 nodes",
		"keygen -size 3":                     "not defined: -size",
		"keygen -out FILE":                   "exists",
		"inspect":                            "-graph is required",
		"inspect clique:4":                   `unexpected argument "clique:4"`,
		"inspect -graph FILE":                "line 2",
		"inspect -graph path:3 -svg .":       "is a folder",
		"inspect -graph EDGES -svg EDGES":    "would overwrite",
		"inspect -graph path:5000 -svg FILE": "at most 4096 nodes",
	} {
		args := strings.Fields(line)
		for i, arg := range args {
			args[i] = strings.NewReplacer("FILE", file, "EDGES", edges).Replace(arg)
		}
		if got := runLine(t, args...); got.code != exitUsage || got.out != "" || !strings.Contains(got.err, want) {
			t.Errorf("%q: got %+v, want an error with %q", line, got, want)
		}
	}
}

func TestProgressDrawsOnlyOnATerminal(t *testing.T) {
	var screen bytes.Buffer
	draw := func(bar *progress) string {
		bar.update("a label that is too long for the screen", 1, 2)
		bar.clear()
		return screen.String()
	}
	if got := draw(newProgress(&screen)); got != "" {
		t.Errorf("wrote %q to a buffer", got)
	}
	want := "\r[============            ] 1/2 a label \r" + strings.Repeat(" ", 39) + "\r"
	if got := draw(&progress{w: &screen, columns: 40}); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestVersionIsAFlagToo(t *testing.T) {
	want := runLine(t, "version")
	for _, flag := range []string{"-version", "--version"} {
		if got := runLine(t, flag); got != want {
			t.Errorf("%s: got %+v, want %+v", flag, got, want)
		}
	}
}

func TestAnUnsetVariableIsNoValue(t *testing.T) {
	for command, names := range map[string]string{
		"agent":   "data export api api-token on-change dns advertise zone tls-cert tls-key tls-ca",
		"list":    "api api-token",
		"version": "api",
		"inspect": "delays regions delay-column",
	} {
		for name := range strings.FieldsSeq(names) {
			if got := runLine(t, command, "-"+name, ""); got.code != exitUsage || !strings.Contains(got.err, "-"+name+" is empty") {
				t.Errorf("%s -%s: %+v", command, name, got)
			}
		}
	}
	for _, line := range []string{"agent -data -exit-on-eof", "agent -data --api=a.sock", "agent -data -api a.sock"} {
		if got := runLine(t, strings.Fields(line)...); got.code != exitUsage || !strings.Contains(got.err, "-data has no value") {
			t.Errorf("%s: %+v", line, got)
		}
	}
	secret, peers := tempFile(t, strings.Repeat("s", secretSize)), tempFile(t, "a 127.0.0.1:1")
	if _, err := parseAgent([]string{"-id", "a", "-secret", secret, "-peers", peers, "-listen", "", "-status", ""}, stdio{}); err != nil {
		t.Error(err)
	}
	for _, args := range [][]string{{"keygen", "-out", ""}, {"inspect", "-graph", "path:2", "-svg", ""}, {"sim", "-graph", "path:2", "-strategy", ""}} {
		if got := runLine(t, args...); got.code != exitOK {
			t.Errorf("%q: %+v", args, got)
		}
	}
}
