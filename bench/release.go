package main

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

// released is Earshot as it was at the commit that -release names.
const released cluster.System = "released"

const (
	module = "github.com/earshot-go/earshot"
	// releasedDir is where the second build sees the commit's source. It is part of this
	// module, so both versions have the same dependencies and the same harness.
	releasedDir = "bench/released"
	// driver is the file that runs Earshot, and keeps to the released API.
	driver = "bench/internal/cluster/earshot.go"
)

// buildRelease builds this program in dir, with Earshot taken from a commit, and returns
// its path. The checkout is not touched.
func buildRelease(ctx context.Context, commit, dir string) (string, error) {
	found, err := output(ctx, ".", "go", "list", "-m", "-f", "{{.Dir}}", module)
	if err != nil {
		return "", fmt.Errorf("-release works only inside a checkout: %w", err)
	}
	root := strings.TrimSpace(string(found))
	archive, err := output(ctx, root, "git", "archive", "--format=tar", "--end-of-options", commit)
	if err != nil {
		return "", fmt.Errorf("commit %q is not at hand (a shallow clone needs git fetch --unshallow): %w", commit, err)
	}
	sources, err := goFiles(archive)
	if err != nil {
		return "", err
	}
	if sources[driver], err = os.ReadFile(filepath.Join(root, driver)); err != nil {
		return "", err
	}
	overlay, err := writeOverlay(root, dir, sources)
	if err != nil {
		return "", err
	}
	program := filepath.Join(dir, "bench.exe")
	_, err = output(ctx, filepath.Join(root, "bench"), "go", "build", "-overlay", overlay, "-o", program, ".")
	return program, err
}

// goFiles returns the source in an archive, by its paths in releasedDir.
func goFiles(archive []byte) (map[string][]byte, error) {
	sources := map[string][]byte{}
	for files := tar.NewReader(bytes.NewReader(archive)); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			return sources, nil
		}
		if err == nil && strings.HasSuffix(header.Name, ".go") && !strings.HasSuffix(header.Name, "_test.go") {
			sources[releasedDir+"/"+header.Name], err = io.ReadAll(files)
		}
		if err != nil {
			return nil, err
		}
	}
}

// writeOverlay returns a file for go build's -overlay, in which the sources import
// Earshot from releasedDir.
func writeOverlay(root, dir string, sources map[string][]byte) (string, error) {
	replace := map[string]string{}
	for name, source := range sources {
		file := filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
		replace[filepath.Join(root, name)] = file
		if err := os.WriteFile(file, bytes.ReplaceAll(source, []byte(`"`+module), []byte(`"`+module+"/"+releasedDir)), 0o600); err != nil {
			return "", err
		}
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	overlay := filepath.Join(dir, "overlay.json")
	return overlay, os.WriteFile(overlay, text, 0o600)
}

// output runs a command, and returns what it printed.
func output(ctx context.Context, dir, name string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w: %s", name, args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}

// releaseTable sets each of today's figures beside the release's.
func (r results) releaseTable() string {
	const tolerance = 1.1
	rows := [][]string{{"workload", "figure", "today", "released", "today over released", "note"}}
	for _, o := range r {
		for _, c := range columns {
			today, ok := o.value(cluster.Earshot, c.metric)
			before, had := o.value(released, c.metric)
			if !ok || !had || today == 0 && before == 0 {
				continue
			}
			var ratio, note string
			if before > 0 {
				ratio = times(today / before)
			}
			if c.metric.moreIsBetter() && today*tolerance < before || !c.metric.moreIsBetter() && today > before*tolerance {
				note = "over 10% worse"
			}
			rows = append(rows, []string{
				o.Name, c.title, c.format(today) + o.spread(cluster.Earshot, c.metric), c.format(before) + o.spread(released, c.metric), ratio, note,
			})
		}
	}
	return table(rows)
}
