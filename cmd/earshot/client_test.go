//go:build unix

package main

import (
	"bufio"
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/replica"
)

// served is an agent in this process, with an API and an export.
type served struct {
	*running
	dir string
}

func startServed(t *testing.T, id, peers string, args ...string) served {
	t.Helper()
	dir := shortTempDir(t)
	return served{startAgent(t, id, testSecret, peers, append([]string{"-api", dir + "/sock", "-export", dir + "/out"}, args...)...), dir}
}

func (s served) call(input, command string, args ...string) result {
	return runWithInput(s.t, input, append([]string{command, "-api", s.api}, args...)...)
}

func (s served) expectCall(want result, input, command string, args ...string) {
	s.t.Helper()
	got := s.call(input, command, args...)
	if got.code != want.code || got.out != want.out || !strings.Contains(got.err, want.err) || want.err == "" && got.err != "" {
		s.t.Errorf("%s %q: got %+v, want %+v", command, args, got, want)
	}
}

func TestKeysAndValuesArriveAsTheyWere(t *testing.T) {
	a := startServed(t, "a", "")
	for key, value := range map[string]string{
		"empty": "", "line": "no newline", "binary": "\x00\xff\r\n\r\n", "-dash": "-", "...": "dots",
		"a b/c+d%2Fe%/?x=1&y#z;": "url", "new\nline": "n", "ключ/é.conf": "é", `back\slash`: "b",
	} {
		if got := a.call(value, "put", "-wait", "all", "--", key, "-"); got.code != exitOK {
			t.Errorf("put %q: %+v", key, got)
		}
		a.expectCall(result{out: value}, "", "get", "--", key)
		if got, err := os.ReadFile(filepath.Join(a.dir, "out", key)); err != nil || string(got) != value {
			t.Errorf("the file of %q has %q, %v", key, got, err)
		}
	}
	a.expectCall(result{out: `"new\nline"` + "\n"}, "", "list", "new")
	a.expectCall(result{out: `{"key":"empty","size":0,"sha256":"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"}` + "\n"}, "", "list", "e", "-json")
	a.expectCall(result{}, "", "put", "file", tempFile(t, "from a file"))
	a.expectCall(result{out: "from a file"}, "", "get", "file")
	a.expectCall(result{out: `{"key":"file","deleted":true,"complete":true,"replaced":false,"done":["a"],"missing":[]}` + "\n"}, "", "delete", "file", "-wait", "a", "-json")
	a.expectCall(result{code: exitFailure, err: "not found"}, "", "get", "file")

	// What a Go program has set can be seen and cleaned up.
	for _, key := range []string{"../", "/\xff//"} {
		if err := a.shared.Map().Set(t.Context(), key, []byte("x")); err != nil {
			t.Fatal(err)
		}
		a.expectCall(result{out: printable(key) + "\n"}, "", "list", key)
		a.expectCall(result{out: "x"}, "", "get", key)
		a.expectCall(result{out: printable(key) + " is deleted on 1 of 1 agent\n"}, "", "delete", "-wait", "all", key)
	}
}

func TestRefusalsExitWithTwoAndTheReason(t *testing.T) {
	a := startServed(t, "a", "")
	a.expectCall(result{}, "", "put", "dir/file", "-")
	for want, args := range map[string][]string{
		`holds ".."`:            {"put", "../x", "-"},
		"absolute":              {"put", "/etc/x", "-"},
		"can have 255":          {"put", strings.Repeat("n", 256), "-"},
		"the key is empty":      {"delete", ""},
		"is a folder and not":   {"delete", "dir"},
		`"dir/": the key is`:    {"delete", "dir/"},
		`"./dir/file": the key`: {"delete", "./dir/file"},
		`"dir/file" exists`:     {"put", "dir", "-"},
		"a file and a folder":   {"put", "dir/file/x", "-"},
		"too large":             {"put", "k", tempFile(t, strings.Repeat("x", replica.MaxValue+1))},
		"comes from a file":     {"put", "k", "a value"},
		"FILE is missing":       {"put", "k"},
		`argument "-wait"`:      {"put", "--", "k", "-", "-wait", "all"},
		"not defined: -wiat":    {"put", "k", "-", "-wiat", "all"},
		"it is empty":           {"put", "-wait", "", "k", "-"},
		"is not an ID":          {"put", "-wait", "a,,b", "k", "-"},
		"give it once":          {"put", "-wait", "b", "-wait", "a", "k", "-"},
		"such as 20s":           {"get", "-timeout", "20", "k"},
		"more than 0":           {"get", "-timeout", "0s", "k"},
		"needs a token":         {"get", "-api", "127.0.0.1:0", "k"},
		"path is too long":      {"get", "-api", strings.Repeat("x", 200), "k"},
		"alive: stop it":        {"members", "-forget", "a"},
		`unexpected argument "`: {"members", "a"},
	} {
		a.expectCall(result{code: exitUsage, err: want}, "", args[0], args[1:]...)
	}
	a.expectCall(result{out: "dir/file\n"}, "", "list")
	a.expectCall(result{code: exitFailure, err: "cannot reach an agent"}, "", "list", "-api", a.api+"2")
}

func TestAWaitNamesEachWithItsReason(t *testing.T) {
	a := startServed(t, "a", "blocked\nplain\nnever")
	blocked := startServed(t, "blocked", a.entry())
	startAgent(t, "plain", testSecret, a.entry())
	theirs := writeFile(t, filepath.Join(blocked.dir, "out", "k"), "theirs")
	a.expectCall(result{out: "other is on 2 of 2 agents\n"}, "", "put", "-wait", "a, blocked", "other", "-")
	want := `earshot put: k is on 1 of 4 agents; missing:
  blocked: it cannot export the key: a file that the agent did not write is in the way
  never: it does not answer
  plain: it is not an agent with a map: it is of the first release, or runs without -data, -api or -export
`
	withEverMoreTime(t, "each was named", func(timeout string) bool {
		got := a.call("ours", "put", "-wait", "all", "-timeout", timeout, "k", "-")
		if t.Log(got.err); got.code != exitFailure || got.out != "" {
			t.Fatalf("%+v", got)
		}
		return got.err == want
	})
	if got, _ := os.ReadFile(theirs); string(got) != "theirs" {
		t.Errorf("the file has %q", got)
	}
}

func TestWatchPrintsChangesUntilTheAgentStops(t *testing.T) {
	a := startServed(t, "a", "")
	a.call("", "put", "app/empty", "-")
	watch := func(ctx context.Context) (*bufio.Reader, <-chan int) {
		out, w := io.Pipe()
		code := make(chan int, 1)
		go func() { code <- run(ctx, []string{"watch", "-api", a.api, "app/"}, stdio{nil, w, io.Discard}) }()
		return bufio.NewReader(out), code
	}
	expect := func(out *bufio.Reader, want string) {
		t.Helper()
		if got, err := out.ReadString('\n'); got != want+"\n" {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
	}
	ctx, interrupt := context.WithCancel(t.Context())
	out, code := watch(ctx)
	expect(out, `{"key":"app/empty","value":""}`)
	if interrupt(); <-code != exitOK {
		t.Error("an interrupt is a failure")
	}

	out, code = watch(t.Context())
	expect(out, `{"key":"app/empty","value":""}`)
	a.call("x", "put", "other", "-")
	a.call("\xff", "put", "app/k", "-")
	expect(out, `{"key":"app/k","value_base64":"/w=="}`)
	a.call("", "delete", "app/k")
	expect(out, `{"key":"app/k","deleted":true}`)
	if a.stop(); <-a.finished != nil || <-code != exitFailure {
		t.Error("the agent should stop cleanly, and the watch with a failure")
	}
}

func TestTokensOnTCPAreReloaded(t *testing.T) {
	old, next := tempFile(t, testSecret+"-old\r\n"), tempFile(t, testSecret+"-next")
	own := tempFile(t, testSecret+"-old")
	a := startServed(t, "a", "", "-api", "127.0.0.1:0", "-api-token", own)
	api := a.listener.Addr().String()
	refused := result{code: exitUsage, err: "the token is missing or wrong"}
	a.expectCall(result{}, "1", "put", "-api", api, "-api-token", old, "k", "-")
	a.expectCall(refused, strings.Repeat("2", replica.MaxValue), "put", "-api", api, "-api-token", next, "k", "-")
	writeFile(t, own, testSecret+"-next")
	a.hangups <- os.Interrupt
	a.awaitLog("msg=reloaded")
	a.expectCall(refused, "", "get", "-api", api, "-api-token", old, "k")
	a.expectCall(result{out: "1"}, "", "get", "-api", api, "-api-token", next, "k")
}

func TestAnAgentTakesNothingThatIsAnothers(t *testing.T) {
	data := t.TempDir()
	a := startServed(t, "a", "", "-data", data)
	precious := writeFile(t, a.dir+"/precious", "precious")
	for _, c := range []struct {
		args []string
		code int
		want string
	}{
		{[]string{"-data", data}, exitFailure, "another agent is using it"},
		{[]string{"-api", a.api}, exitFailure, "another process is listening"},
		{[]string{"-api", precious}, exitFailure, "not a socket"},
		{[]string{"-export", a.exportDir, "-data", t.TempDir()}, exitFailure, "another agent exports"},
		{[]string{"-api", "127.0.0.1:0"}, exitUsage, "needs a token"},
		{[]string{"-api", a.dir + "/" + strings.Repeat("x", 200)}, exitUsage, "too long"},
		{[]string{"-export", a.dir + "/x", "-data", a.dir + "/x/data"}, exitUsage, "cannot be in the -export folder"},
		{[]string{"-export", a.dir + "/x", "-on-change", "nginx -s reload"}, exitUsage, "-on-change-arg"},
		{[]string{"-on-change", "true"}, exitUsage, "needs -export"},
		{[]string{"-join", "127.0.0.1:1", "-advertise", "0.0.0.0:1"}, exitUsage, "agent: -advertise needs the HOST:PORT"},
		{[]string{"-zone", strings.Repeat("z", 300)}, exitUsage, "agent: -zone has 300 bytes"},
		{[]string{"-dns", "localhost:1"}, exitUsage, "takes the place of -peers"},
		{[]string{"-peers", "", "-dns", "no port"}, exitUsage, "want host:port or _service"},
		{[]string{"-join", "_earshot._udp.test"}, exitUsage, "use -dns"},
		{[]string{"-tls-ca", precious}, exitUsage, "either -secret or"},
		{[]string{"-data", t.TempDir(), "-max-payload", "0"}, exitUsage, "0 is not between"},
	} {
		args := append([]string{"agent", "-id", "b", "-secret", a.secretFile, "-peers", a.peersFile, "-listen", "127.0.0.1:0", "-exit-on-eof"}, c.args...)
		if got := runLine(t, args...); got.code != c.code || !strings.Contains(got.err, c.want) {
			t.Errorf("%q: got %+v, want exit code %d and %q", c.args, got, c.code, c.want)
		}
	}
	if got, _ := os.ReadFile(precious); string(got) != "precious" {
		t.Errorf("the file has %q", got)
	}
	if got := a.call("", "version"); got.code != exitOK || !strings.Contains(got.out, "agent a runs "+version()) {
		t.Errorf("%+v", got)
	}
}

func TestWritesThatAreOnlyInMemoryFailAStop(t *testing.T) {
	for want, args := range map[string][]string{"only in this agent's memory": nil, "": {"-data", t.TempDir()}} {
		a := startServed(t, "a", "absent", append(args, "-drain", "50ms")...)
		a.expectCall(result{}, "1", "put", "k", "-")
		a.stop()
		if err := <-a.finished; (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", args, err)
		}
	}
}
