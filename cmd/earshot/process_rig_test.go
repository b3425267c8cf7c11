//go:build unix

package main

import (
	"bufio"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// asCommand in the environment makes the test binary the earshot command.
const asCommand = "EARSHOT_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(m.Run())
}

// shortTempDir leaves room for a socket's name, as t.TempDir may not.
func shortTempDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "earshot")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// A fleet is agents in processes of their own. Each is known to the others by the
// address of a relay on loopback, which can cut it off.
type fleet struct {
	t   *testing.T
	dir string

	mu    sync.Mutex
	hosts map[string]*host
}

type host struct {
	front *net.UDPConn
	real  netip.AddrPort
	cut   bool
	cmd   *exec.Cmd
	done  chan struct{} // closed when the process has ended
}

func newFleet(t *testing.T, ids ...string) *fleet {
	f := &fleet{t: t, dir: shortTempDir(t), hosts: map[string]*host{}}
	writeFile(t, f.path("key"), testSecret)
	for _, id := range ids {
		front, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { front.Close() })
		f.hosts[id] = &host{front: front}
	}
	for _, h := range f.hosts {
		go f.relay(h)
	}
	return f
}

// relay passes on what comes for one host, from the front of the host that sent it.
func (f *fleet) relay(to *host) {
	for packet := make([]byte, 1<<16); ; {
		n, source, err := to.front.ReadFromUDPAddrPort(packet)
		if err != nil {
			return
		}
		f.mu.Lock()
		for _, from := range f.hosts {
			if from.real == source && !from.cut && !to.cut {
				_, _ = from.front.WriteToUDPAddrPort(packet[:n], to.real) // as good as a lost packet
			}
		}
		f.mu.Unlock()
	}
}

func (f *fleet) path(names ...string) string { return filepath.Join(f.dir, filepath.Join(names...)) }

func (f *fleet) addr(id string) string { return f.hosts[id].front.LocalAddr().String() }

func (f *fleet) setCut(id string, cut bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hosts[id].cut = cut
}

// list writes a peers file, and returns the flag for it.
func (f *fleet) list(ids ...string) []string {
	var text strings.Builder
	for _, id := range ids {
		text.WriteString(id + " " + f.addr(id) + "\n")
	}
	return []string{"-peers", tempFile(f.t, text.String())}
}

var listeningLine = regexp.MustCompile(`msg=listening .*addr=(\S+)`)

// start runs an agent with -data, -api and -export, until its API is up.
func (f *fleet) start(id string, flags ...string) {
	f.t.Helper()
	h := f.hosts[id]
	cmd := exec.Command(os.Args[0], append([]string{
		"agent", "-id", id, "-secret", f.path("key"), "-listen", "127.0.0.1:0",
		"-data", f.path(id + ".data"), "-api", f.path(id + ".sock"), "-export", f.path(id),
	}, flags...)...)
	cmd.Env = append(os.Environ(), asCommand+"=1")
	log, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		f.t.Fatal(err)
	}
	up, done := make(chan struct{}), make(chan struct{})
	h.cmd, h.done = cmd, done
	f.t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended
		<-done
	})
	go func() {
		defer close(done)
		for lines := bufio.NewScanner(log); lines.Scan(); {
			f.t.Log(id, lines.Text())
			if match := listeningLine.FindStringSubmatch(lines.Text()); match != nil {
				f.mu.Lock()
				h.real = netip.MustParseAddrPort(match[1])
				f.mu.Unlock()
			} else if strings.Contains(lines.Text(), "serving the API") {
				close(up)
			}
		}
		_ = cmd.Wait() // stop looks at the exit code
	}()
	select {
	case <-up:
	case <-done:
		f.t.Fatalf("%s did not start", id)
	}
}

// stop sends a signal, and returns the exit code.
func (f *fleet) stop(id string, signal syscall.Signal) int {
	f.t.Helper()
	h := f.hosts[id]
	if err := h.cmd.Process.Signal(signal); err != nil {
		f.t.Fatal(err)
	}
	<-h.done
	return h.cmd.ProcessState.ExitCode()
}

// run calls an agent. The flags that every call needs come after the arguments.
func (f *fleet) run(id, input string, args ...string) result {
	return runWithInput(f.t, input, append(args, "-api", f.path(id+".sock"))...)
}

func (f *fleet) must(id, input string, args ...string) string {
	f.t.Helper()
	got := f.run(id, input, append(args, "-timeout", patience.String())...)
	if got.code != exitOK {
		f.t.Fatalf("%q on %s: %+v", args, id, got)
	}
	return got.out
}

// patience bounds what has to happen. Only a failure uses it up, so it allows for a starved machine.
const patience = 3 * time.Minute

// withEverMoreTime is for a wait that has to time out, but only once the healthy are done.
func withEverMoreTime(t *testing.T, what string, holds func(timeout string) bool) {
	t.Helper()
	for timeout := 300 * time.Millisecond; !holds(timeout.String()); timeout *= 2 {
		if timeout > patience/3 {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

// eventually is for what nothing announces: another process's progress.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	ticks, limit := time.Tick(20*time.Millisecond), time.After(patience)
	for !holds() {
		select {
		case <-ticks:
		case <-limit:
			t.Fatalf("it never happened that %s", what)
		}
	}
}
