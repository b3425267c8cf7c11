//go:build unix

package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/testca"
)

func TestTheStatusHasTheMapAndTheMembers(t *testing.T) {
	t.Parallel()
	out := t.TempDir()
	theirs := writeFile(t, filepath.Join(out, "k"), "theirs")
	a := startServed(t, "a", "b\nnever", "-status", "127.0.0.1:0", "-export", out)
	fetch := a.fetcher()
	shows := func(path, want string) {
		t.Helper()
		eventually(t, "/"+path+" had "+want, func() bool { return strings.Contains(fetch(path), want) })
	}
	shows("ready/map", "503 the map has not caught up")
	a.expectCall(result{}, "ours", "put", "k", "-")
	startServed(t, "b", a.entry())
	shows("ready/map", `503 cannot export "k": a file that`)
	shows("metrics", `earshot_export_failing_keys{node="a"} 1`)
	if err := os.Remove(theirs); err != nil {
		t.Fatal(err)
	}
	shows("ready/map", "200 ready")
	if got, _ := os.ReadFile(theirs); string(got) != "ours" {
		t.Errorf("it is ready, and the file has %q", got)
	}
	shows("ready", "503 not ready")
	shows("metrics", `earshot_members{node="a"} 2`)
	shows("metrics", `earshot_agent_absent_members{node="a"} 1`)
	shows("metrics", `earshot_replica_keys{map="config",node="a"} 1`)
	shows("?format=json", `"config"`)
	shows("?format=json", `"members"`)
}

func TestTheLastAgentFailsOnlyForLinesThatNoPeerHad(t *testing.T) {
	t.Parallel()
	for _, lateLine := range []bool{false, true} {
		a := startServed(t, "a", "b", "-drain", "1s")
		b := startServed(t, "b", a.entry())
		say := func(to ...served) {
			a.typeIn("line\n")
			for _, r := range to {
				if got, err := r.printed.ReadString('\n'); !strings.Contains(got, `"line"`) {
					t.Fatalf("%s printed %q, %v", r.id, got, err)
				}
			}
		}
		say(a, b)
		eventually(t, "a saw that the line had spread", func() bool { return a.spread.Load() == 1 })
		b.stop()
		if err := <-b.finished; err != nil {
			t.Fatal(err)
		}
		eventually(t, "a was alone", func() bool { return !a.shared.HasCompany() })
		if lateLine {
			say(a)
		}
		a.stop()
		if err := <-a.finished; (err != nil) != lateLine {
			t.Errorf("with a late line %v: %v", lateLine, err)
		}
	}
}

func TestAWaitThatItsAgentCutsShortSaysSo(t *testing.T) {
	a := startServed(t, "a", "never", "-data", t.TempDir())
	waited := make(chan result)
	go func() { waited <- a.call("1", "put", "-wait", "all", "-timeout", "1h", "-json", "k", "-") }()
	eventually(t, "it was stored", func() bool { return a.call("", "get", "k").code == exitOK })
	a.stop()
	if got := <-waited; got.code != exitFailure || !strings.Contains(got.out, `"interrupted":true`) ||
		!strings.Contains(got.err, "stopped during the wait") || !strings.Contains(got.err, "\n  never: ") {
		t.Errorf("%+v", got)
	}
	if err := <-a.finished; err != nil {
		t.Error(err)
	}
}

func TestJSONIsPrintedThoughTheAgentDies(t *testing.T) {
	socket := shortTempDir(t) + "/sock"
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	dying := &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, `{"progress":{"done":1,"total":2}}`)
		w.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	})}}
	dying.Start()
	for _, want := range []string{`"interrupted":true,"error":"the agent has stored the write`, `"error":"cannot reach an agent`} {
		want = `{"key":"k","deleted":false,"complete":false,"replaced":false,"done":[],"missing":[],` + want
		got := runLine(t, "put", "-api", socket, "-wait", "all", "-json", "k", "-")
		if got.code != exitFailure || !strings.HasPrefix(got.out, want) || !json.Valid([]byte(got.out)) || got.err == "" {
			t.Errorf("got %+v, want %s", got, want)
		}
		dying.Close()
	}
}

func TestProcessesWithCertificatesAndADNSName(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "a", "b")
	issue := func(id string, ca, trusted *testca.CA) {
		cert := ca.Issue(id, time.Hour)
		writePEM(t, f.path(id+".crt"), "CERTIFICATE", cert.Certificate[0])
		writePEM(t, f.path(id+".key"), "PRIVATE KEY", marshalKey(t, cert))
		writePEM(t, f.path(id+".ca"), "CERTIFICATE", trusted.Certificate().Raw)
	}
	ours, theirs := testca.New(t), testca.New(t)
	issue("a", ours, ours)
	issue("b", theirs, ours)
	name := strings.Replace(f.addr("a"), "127.0.0.1", "localhost", 1)
	for _, id := range []string{"a", "b"} {
		f.start(id, "-dns", name, "-secret", "", "-tls-cert", f.path(id+".crt"), "-tls-key", f.path(id+".key"), "-tls-ca", f.path(id+".ca"))
	}
	if got := f.run("b", "0", "put", "-wait", "all", "-timeout", "2s", "k", "-"); got.code != exitFailure {
		t.Fatalf("with a stranger's certificate: %+v", got)
	}

	issue("b", ours, ours)
	if err := f.hosts["b"].cmd.Process.Signal(syscall.SIGHUP); err != nil {
		t.Fatal(err)
	}
	f.must("b", "1", "put", "-wait", "all", "k", "-")
	f.expectFiles("k", "1", "a", "b")
}

func writePEM(t *testing.T, path, kind string, der []byte) {
	writeFile(t, path, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
}

func marshalKey(t *testing.T, cert tls.Certificate) []byte {
	der, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	return der
}
