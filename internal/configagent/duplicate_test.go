package configagent

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/lab/testlog"
)

func TestNoWaitSucceedsOnAnAgentWithADuplicateID(t *testing.T) {
	addr := func(host int) string { return fmt.Sprintf("127.0.0.%d:7000", host) }
	for name, seed := range map[string]int{"its seed has the ID": 1, "another member has the ID": 2} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &rig{t: t, agents: map[string]*Agent{}, disks: map[string]*Storage{}}
				network := memnet.New(1, func(_, _ netip.AddrPort) memnet.Path { return memnet.Path{Delay: time.Millisecond} })
				start := func(name, id string, host, seed int) *testlog.Buffer {
					conn, err := network.Listen(netip.MustParseAddrPort(addr(host)))
					r.must(err)
					t.Cleanup(func() { conn.Close() })
					node, err := earshot.New(id, earshot.WithPacketConn(conn), earshot.WithSecret(bytes.Repeat([]byte("s"), 32)),
						earshot.WithGuests(func(string) bool { return true }))
					r.must(err)
					t.Cleanup(func() { node.Close() })
					log := &testlog.Buffer{}
					r.agents[name], err = Start(Config{Node: node, Storage: r.disk(name), Seeds: []string{addr(seed)}, Log: slog.New(slog.NewTextHandler(log, nil))})
					r.must(err)
					t.Cleanup(r.agents[name].Close)
					return log
				}
				start("a", "a", 1, 1)
				start("b", "b", 2, 1)
				time.Sleep(10 * time.Second)

				log := start("clone", "a", 3, seed)
				report := r.put("clone", "at once", everyone)
				if r.expect(report, "a | "+addr(seed)); !strings.Contains(report.Missing[0].Reason, "duplicate ID") || r.agents["clone"].CaughtUp() {
					t.Errorf("the clone has caught up, or does not say why not: %+v", report)
				}
				if !strings.Contains(log.String(), "duplicate ID") {
					t.Errorf("the log does not name the cause:\n%s", log)
				}

				start("c", "c", 4, 3)
				time.Sleep(time.Minute)
				r.expect(r.put("clone", "with a member of its own", everyone), "a c | "+addr(seed))
				r.expect(r.put("b", "the others go on", everyone), "a b")
			})
		})
	}
}
