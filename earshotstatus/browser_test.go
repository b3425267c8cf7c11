package earshotstatus

import (
	"context"
	"fmt"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// TestLayoutInABrowser has Chromium lay out 200 peers under each naming, for a phone and for a
// desktop, and measures where the text went.
func TestLayoutInABrowser(t *testing.T) {
	browser, err := exec.LookPath("chromium")
	if err != nil || os.Getenv("EARSHOT_LONG") == "" {
		t.Skip("it needs EARSHOT_LONG=1, and chromium on the PATH")
	}
	frames := fmt.Appendf(nil, `<!doctype html><meta charset="utf-8"><script>%s</script>`, must(os.ReadFile("testdata/measure.js")))
	var wants []string
	add := func(name string, width int, page, want string) {
		frames = fmt.Appendf(frames, `<iframe title="%s at %d" width="%[2]d" srcdoc="%s"></iframe>`, name, width, html.EscapeString(page))
		wants = append(wants, fmt.Sprintf("[%s at %d: %s]", name, width, want))
	}
	for name, naming := range namings {
		page := fullPage(sample(naming, 11, 185, 4))
		add(name, 375, page, "fine")
		add(name, 1280, page, "fine")
	}
	// This shows that the script can tell.
	add("unwrapped", 1280, fullPage(sample(namings["unbroken"], 3, 20, 4))+"<style>bdi { white-space: pre }</style><img>", "too wide, markup, overprinted")

	dir := t.TempDir()
	file := filepath.Join(dir, "frames.html")
	if err := os.WriteFile(file, frames, 0o600); err != nil {
		t.Fatal(err)
	}
	args := []string{"--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--user-data-dir=" + dir, "--dump-dom", "file://" + file}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // or it will not start
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, browser, args...).Output()
	if err != nil {
		t.Fatalf("chromium: %v", err)
	}
	_, got, _ := strings.Cut(string(out), "<body>")
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Fatalf("want %s in:\n%.2000s", want, got)
		}
	}
}
