package main

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
)

const testSecret = "0123456789abcdef0123456789abcdef"

// running is an agent on loopback, with pipes for its streams.
type running struct {
	*agent
	t        *testing.T
	in       *io.PipeWriter
	out      *io.PipeReader
	printed  *bufio.Reader
	logged   chan string
	hangups  chan os.Signal
	stop     context.CancelFunc
	finished chan error
}

// Write takes the log, which comes a line at a time.
func (r *running) Write(line []byte) (int, error) {
	select {
	case r.logged <- string(line):
	default:
	}
	return len(line), nil
}

func startAgent(t *testing.T, id, secrets, peers string, args ...string) *running {
	t.Helper()
	r := &running{t: t, logged: make(chan string, 1000), hangups: make(chan os.Signal), finished: make(chan error, 1)}
	var std stdio
	std.in, r.in = io.Pipe()
	r.out, std.out = io.Pipe()
	std.err, r.printed = r, bufio.NewReader(r.out)

	args = append(args, "-id", id, "-listen", "127.0.0.1:0", "-secret", tempFile(t, secrets), "-peers", tempFile(t, peers))
	var err error
	if r.agent, err = parseAgent(args, std); err == nil {
		err = r.start()
	}
	if err != nil {
		t.Fatal(err)
	}
	var ctx context.Context
	ctx, r.stop = context.WithCancel(t.Context())
	go func() { r.finished <- r.serve(ctx, std, r.hangups) }()
	t.Cleanup(func() {
		r.in.Close()
		r.out.Close()
		r.close()
	})
	return r
}

// entry is the agent's line in a peers file.
func (r *running) entry() string { return r.id + " " + r.node.Addr().String() + "\n" }

func (r *running) typeIn(text string) {
	go func() { _, _ = io.WriteString(r.in, text) }() // a failure shows as missing output
}

func (r *running) expect(lines ...string) {
	r.t.Helper()
	defer time.AfterFunc(time.Minute, func() { r.out.Close() }).Stop()
	for _, want := range lines {
		if got, err := r.printed.ReadString('\n'); got != want+"\n" {
			r.t.Fatalf("%s printed %q, %v; want %q", r.id, got, err, want)
		}
	}
}

// awaitLog returns the next line of the log that holds the text.
func (r *running) awaitLog(text string) string {
	r.t.Helper()
	for limit := time.After(time.Minute); ; {
		select {
		case line := <-r.logged:
			if strings.Contains(line, text) {
				return line
			}
		case <-limit:
			r.t.Fatalf("%s never logged %q", r.id, text)
		}
	}
}

// fetcher returns a function that gives the status and the body at a path of the agent's -status.
func (r *running) fetcher() func(path string) string {
	_, url, _ := strings.Cut(strings.TrimSpace(r.awaitLog("status page")), "url=")
	return func(path string) string {
		r.t.Helper()
		response, err := http.Get(url + path)
		if err != nil {
			r.t.Fatal(err)
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if err != nil {
			r.t.Fatal(err)
		}
		return response.Status[:4] + string(body)
	}
}

func TestAgentsCarryEveryKindOfLine(t *testing.T) {
	a := startAgent(t, "a", testSecret, "b", "-max-payload", "5000")
	b := startAgent(t, "b", testSecret, a.entry())
	longest := strings.Repeat("x", 5000)
	a.typeIn("<é>\"\r\n\n\xff\n" + longest + "\r\n" + longest + "y\n" + strings.Repeat(longest, 9) + "\nlast\n")
	for _, r := range []*running{a, b} {
		r.expect(
			`{"origin":"a","topic":"lines","seq":1,"payload":"<é>\""}`,
			`{"origin":"a","topic":"lines","seq":2,"payload":""}`,
			`{"origin":"a","topic":"lines","seq":3,"payload_base64":"/w=="}`,
			`{"origin":"a","topic":"lines","seq":4,"payload":"`+longest+`"}`,
			`{"origin":"a","topic":"lines","seq":5,"payload":"last"}`,
		)
	}
	a.awaitLog("line=5 limit=5000")
	a.awaitLog("line=6 limit=5000")

	a.in.Close()
	a.awaitLog("standard input has ended")
	b.typeIn("still there?\n")
	for _, r := range []*running{a, b} {
		r.expect(`{"origin":"b","topic":"lines","seq":1,"payload":"still there?"}`)
	}
	for _, r := range []*running{b, a} {
		r.stop()
		if err := <-r.finished; err != nil {
			t.Errorf("%s: %v", r.id, err)
		}
	}
}

func TestAgentHandsOnItsInputBeforeItExits(t *testing.T) {
	a := startAgent(t, "a", testSecret, "b")
	b := startAgent(t, "b", testSecret, a.entry(), "-exit-on-eof", "-drain", "1m")
	if _, err := io.WriteString(b.in, "one\ntwo"); err != nil {
		t.Fatal(err)
	}
	b.in.Close()
	want := []string{`{"origin":"b","topic":"lines","seq":1,"payload":"one"}`, `{"origin":"b","topic":"lines","seq":2,"payload":"two"}`}
	b.expect(want...)
	if err := <-b.finished; err != nil {
		t.Fatal(err)
	}
	a.expect(want...)
}

func TestAgentFailsIfNoPeerTookItsLines(t *testing.T) {
	a := startAgent(t, "a", testSecret, "b", "-drain", "50ms")
	a.typeIn("lost\n")
	a.expect(`{"origin":"a","topic":"lines","seq":1,"payload":"lost"}`)
	a.stop()
	if err := <-a.finished; err == nil || !strings.Contains(err.Error(), "reached no peer") {
		t.Errorf("got %v", err)
	}
}

func TestAgentStopsWhenItsOutputCloses(t *testing.T) {
	a := startAgent(t, "a", testSecret, "", "-drain", "50ms")
	a.out.Close()
	a.typeIn("unread\n")
	if err := <-a.finished; err == nil {
		t.Error("no error")
	}
}

func TestAgentReloadsPeersAndSecrets(t *testing.T) {
	next := strings.ToUpper(testSecret)
	a := startAgent(t, "a", next+"\n"+testSecret, "b")
	b := startAgent(t, "b", "an-outdated-secret-that-nobody-accepts", "c")

	writeFile(t, b.peersFile, a.entry())
	writeFile(t, b.secretFile, "short")
	b.hangups <- syscall.SIGHUP
	b.awaitLog("not reloaded")
	if peers := b.node.Peers(); len(peers) != 1 || peers[0].ID != "c" {
		t.Errorf("a failed reload left the peers %v", peers)
	}

	writeFile(t, b.secretFile, testSecret)
	b.hangups <- syscall.SIGHUP
	a.typeIn("hello\n")
	b.expect(`{"origin":"a","topic":"lines","seq":1,"payload":"hello"}`)

	c := startAgent(t, "c", next, "", "-reload", "10ms")
	writeFile(t, c.peersFile, "d\n")
	c.awaitLog("msg=reloaded peers=1")
}

func TestAgentStatus(t *testing.T) {
	a := startAgent(t, "a", testSecret, "absent", "-status", "127.0.0.1:0")
	fetch := a.fetcher()
	for path, want := range map[string]string{
		"":        "200 <!doctype html>",
		"metrics": `earshot_links{node="a"} 0`,
		"ready":   "503 not ready",
		"other":   "404",
	} {
		if got := fetch(path); !strings.Contains(got, want) {
			t.Errorf("/%s: got %q, want %q in it", path, got, want)
		}
	}
}

func TestAgentExitCodes(t *testing.T) {
	taken := startAgent(t, "a", testSecret, "")
	for _, c := range []struct {
		args []string
		code int
		want string
	}{
		{[]string{"-id", ""}, exitUsage, "-id is required"},
		{[]string{"-id", "b"}, exitUsage, "-listen is required"},
		{[]string{"-listen", "nonsense"}, exitUsage, "nonsense"},
		{[]string{"-secret", "absent"}, exitUsage, `secret file "absent"`},
		{nil, exitFailure, taken.node.Addr().String()},
		{[]string{"-listen", "127.0.0.1:0", "-exit-on-eof"}, exitOK, "shutting down"},
	} {
		args := append([]string{"agent", "-id", "a", "-secret", taken.secretFile, "-peers", tempFile(t, taken.entry())}, c.args...)
		if got := runLine(t, args...); got.code != c.code || !strings.Contains(got.err, c.want) {
			t.Errorf("%q: got %+v, want exit code %d and %q", c.args, got, c.code, c.want)
		}
	}
}

// gapped is a subscription that has missed some messages.
type gapped struct{}

func (gapped) Next(context.Context) (earshot.Message, error) {
	return earshot.Message{}, &earshot.GapError{Origin: "a", Topic: "t", From: 3, To: 9}
}

func TestAGapIsPrintedAndEndsNothing(t *testing.T) {
	var out bytes.Buffer
	err := printNext(t.Context(), gapped{}, &out)
	if want := `{"origin":"a","topic":"t","gap":{"from":3,"to":9}}` + "\n"; out.String() != want || err != nil {
		t.Errorf("printed %q, with error %v", &out, err)
	}
}

func TestAnAgentWarnsOfHostsInPlaceOfIDs(t *testing.T) {
	a := startAgent(t, "a.test", testSecret, "a.test\nb.test")
	a.awaitLog("first=b.test count=1")
	writeFile(t, a.peersFile, "c.test\nd.test")
	a.hangups <- syscall.SIGHUP
	a.awaitLog("first=c.test count=2")
}
