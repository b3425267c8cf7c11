package compat

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"
)

// releases are the commits whose nodes must work with today's.
var releases = []string{
	"4b0e52e",
}

const (
	module = "github.com/earshot-go/earshot"
	here   = "integration/compat"
	// releasedDir is where the second build sees a release's source. It is part
	// of today's module, so both versions use today's dependencies.
	releasedDir = here + "/released"
	// linkedEnv tells the second build which release it holds.
	linkedEnv = "EARSHOT_COMPAT_LINKED"
)

func TestRelease(t *testing.T) {
	if commit := os.Getenv(linkedEnv); commit != "" {
		t.Run(commit, runScenarios)
		return
	}
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) { runSecondBuild(t, commit) })
	}
}

// runSecondBuild runs this test again, in a program that links a release too.
func runSecondBuild(t *testing.T, commit string) {
	root, err := filepath.Abs("../..")
	check(t, err)
	if _, err := output(t, root, "git", "cat-file", "-e", commit+"^{commit}"); err != nil {
		const reason = "commit %s is not at hand, as in a module download or a shallow clone (git fetch --unshallow gets it): %v"
		if os.Getenv("CI") == "true" {
			t.Fatalf(reason, commit, err)
		}
		t.Skipf(reason, commit, err)
	}

	program := filepath.Join(t.TempDir(), "compat.exe")
	// vet cannot enter a folder that exists only in an overlay.
	build := []string{"test", "-c", "-vet=off", "-ldflags=-w", "-overlay", writeOverlay(t, root, commit), "-o", program}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build = append(build, "-race")
	}
	_, err = output(t, ".", "go", build...)
	check(t, err)

	args := []string{"-test.v", "-test.run=" + flag.Lookup("test.run").Value.String(), "-test.skip=" + flag.Lookup("test.skip").Value.String()}
	if deadline, ok := t.Deadline(); ok {
		// It times out first, so that its stacks are the ones that are printed.
		args = append(args, fmt.Sprint("-test.timeout=", max(time.Until(deadline)*9/10, time.Second)))
	}
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = append(os.Environ(), linkedEnv+"="+commit)
	out, err := cmd.CombinedOutput()
	for line := range strings.Lines(string(out)) {
		if !strings.HasPrefix(line, "=== ") {
			fmt.Fprint(t.Output(), "| ", line) // marked, or go test -json would read it as this program's
		}
	}
	check(t, err)
	if !bytes.Contains(out, []byte("--- PASS: "+t.Name()+"/")) {
		t.Error("no scenario ran")
	}
}

// writeOverlay returns a file for go build's -overlay. It adds a release and a
// copy of the adapter to the module, and points released_test.go at them. The
// checkout is not touched, and the build cache sees the same paths every time.
func writeOverlay(t *testing.T, root, commit string) string {
	dir := t.TempDir()
	replace := make(map[string]string)
	add := func(name string, source []byte) {
		file := filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
		source = bytes.ReplaceAll(source, []byte(`"`+module), []byte(`"`+module+"/"+releasedDir))
		check(t, os.WriteFile(file, source, 0o600))
		replace[filepath.Join(root, name)] = file
	}

	archive, err := output(t, root, "git", "archive", "--format=tar", commit)
	check(t, err)
	for files := tar.NewReader(bytes.NewReader(archive)); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		if name := header.Name; strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go") && !strings.HasPrefix(name, here+"/") {
			source, err := io.ReadAll(files)
			check(t, err)
			add(filepath.Join(releasedDir, name), source)
		}
	}
	// The copy is not in an internal folder, or this package could not import it.
	for name, copied := range map[string]string{
		"internal/adapter/adapter.go": releasedDir + "/adapter/adapter.go", "released_test.go": here + "/released_test.go",
	} {
		source, err := os.ReadFile(name)
		check(t, err)
		add(copied, bytes.ReplaceAll(source, []byte(here+"/internal/adapter"), []byte("adapter")))
	}

	overlay, err := json.Marshal(struct{ Replace map[string]string }{replace})
	check(t, err)
	file := filepath.Join(dir, "overlay.json")
	check(t, os.WriteFile(file, overlay, 0o600))
	return file
}

// output runs a command, and returns what it printed.
func output(t *testing.T, dir, name string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w: %s", name, args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
