package databases

import (
	"bufio"
	"context"
	"database/sql"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/reconcile/sqltable"
)

// The test binary doubles as an application: a node with a database, which takes commands
// on its standard input, answers each with a line, and ends when the input does.

const processVariable = "EARSHOT_TEST_PROCESS"

func TestMain(m *testing.M) {
	if os.Getenv(processVariable) == "" {
		os.Exit(m.Run())
	}
	serve(os.Args[1], os.Args[2], os.Args[3], must(strconv.ParseUint(os.Args[4], 10, 64)))
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// A cuttable socket drops all packets while it is cut.
type cuttable struct {
	net.PacketConn
	cut atomic.Bool
}

func (c *cuttable) WriteTo(b []byte, to net.Addr) (int, error) {
	if c.cut.Load() {
		return len(b), nil
	}
	return c.PacketConn.WriteTo(b, to)
}

func (c *cuttable) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if n, from, err := c.PacketConn.ReadFrom(b); err != nil || !c.cut.Load() {
			return n, from, err
		}
	}
}

func (*cuttable) SetReadBuffer(int) error  { return nil }
func (*cuttable) SetWriteBuffer(int) error { return nil }

const (
	ledgerTable = "CREATE TABLE items (id bigint PRIMARY KEY, version bigint, name text, echo text, gone boolean)"
	hotKeys     = 150 // few enough that writers meet each other and the merges
)

func ledger() sqltable.Config {
	config := items()
	config.Deleted = "gone"
	return config
}

func serve(id, driver, source string, seed uint64) {
	db := must(sql.Open(driver, source))
	socket := &cuttable{PacketConn: must(net.ListenPacket("udp", "127.0.0.1:0"))}
	node := must(earshot.New(id, earshot.WithPacketConn(socket), earshot.WithSecret([]byte(os.Getenv(processVariable)))))
	table := must(sqltable.New(context.Background(), db, ledger()))
	syncer := must(reconcile.Start(node, "items", table,
		reconcile.WithScanInterval(time.Second), reconcile.WithInterval(200*time.Millisecond)))
	fmt.Println("done", socket.LocalAddr())

	stop := func() {}
	for commands := bufio.NewScanner(os.Stdin); commands.Scan(); fmt.Println("done") {
		switch words := strings.Fields(commands.Text()); words[0] {
		case "peers":
			var peers []earshot.Peer
			for _, word := range words[1:] {
				id, addr, _ := strings.Cut(word, "=")
				peers = append(peers, earshot.Peer{ID: id, Addr: addr})
			}
			must(0, node.SetPeers(peers...))
		case "cut", "heal":
			socket.cut.Store(words[0] == "cut")
		case "write":
			var stopping atomic.Bool
			stopped := make(chan struct{})
			stop = func() { stopping.Store(true); <-stopped }
			go func() {
				defer close(stopped)
				for random := rand.New(rand.NewPCG(seed, 0)); !stopping.Load(); time.Sleep(2 * time.Millisecond) {
					write(db, table, syncer, random)
				}
			}()
		case "stop":
			stop()
		}
	}
}

// write counts a row's version up, so that writers on different copies often tie. It
// prints the write once the database has committed it.
func write(db *sql.DB, table *sqltable.Table, syncer *reconcile.Syncer, random *rand.Rand) {
	w := written{id: 1 + random.IntN(hotKeys), name: fmt.Sprintf("%016x", random.Uint64()), gone: random.IntN(5) == 0}
	if random.IntN(4) == 0 { // a row that no later write will cover up
		w.id = -1 - random.IntN(1<<30)
	}
	err := db.QueryRow(`INSERT INTO items VALUES ($1, 1, $2, $2, $3) ON CONFLICT (id) DO UPDATE
		SET version = items.version + 1, name = $2, echo = $2, gone = $3 RETURNING version`, w.id, w.name, w.gone).Scan(&w.version)
	if err != nil {
		fmt.Println("failed", strings.ReplaceAll(err.Error(), "\n", " "))
		return
	}
	fmt.Println("wrote", w.id, w.version, w.name, w.gone)
	if random.IntN(2) == 0 { // the others are left to the scan
		syncer.Changed(must(table.Key(w.id)))
	}
}

type written struct {
	id, version int
	name        string
	gone        bool
}

// A process is the test's handle on one run of the application.
type process struct {
	t       *testing.T
	command *exec.Cmd
	input   io.Writer
	answers chan string
	addr    string
	count   atomic.Int64 // of writes

	// These may be read after kill.
	writes   []written
	failures []string
}

func spawn(t *testing.T, id string, db *database, secret string, seed uint64) *process {
	t.Helper()
	p := &process{t: t, answers: make(chan string, 1)}
	p.command = exec.Command(must(os.Executable()), id, db.driver, db.source, fmt.Sprint(seed))
	p.command.Env, p.command.Stderr = append(os.Environ(), processVariable+"="+secret), os.Stderr
	p.input = must(p.command.StdinPipe())
	lines := bufio.NewScanner(must(p.command.StdoutPipe()))
	check(t, p.command.Start())
	t.Cleanup(p.kill)
	go func() {
		defer close(p.answers)
		for lines.Scan() {
			switch kind, rest, _ := strings.Cut(lines.Text(), " "); kind {
			case "done":
				p.answers <- rest
			case "wrote":
				var w written
				must(fmt.Sscan(rest, &w.id, &w.version, &w.name, &w.gone))
				p.writes = append(p.writes, w)
				p.count.Add(1)
			default:
				p.failures = append(p.failures, rest)
			}
		}
	}()
	p.addr = p.answer()
	return p
}

func (p *process) answer() string {
	p.t.Helper()
	answer, alive := <-p.answers
	if !alive {
		p.t.Fatal("the process has ended")
	}
	return answer
}

func (p *process) tell(command string) {
	p.t.Helper()
	fmt.Fprintln(p.input, command)
	p.answer()
}

// kill is kill -9.
func (p *process) kill() {
	if p.command.ProcessState != nil {
		return
	}
	check(p.t, p.command.Process.Kill())
	for answer := range p.answers {
		p.t.Logf("an answer went unread: %q", answer)
	}
	if err := p.command.Wait(); err == nil {
		p.t.Error("the process ended by itself")
	}
}
