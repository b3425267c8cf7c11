package configagent

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

const srvName = "_earshot._udp.agents.test"

// A zone gives each of its nodes an SRV record with the target ID.agents.test.
type zone struct {
	addrs map[string]netip.AddrPort
	ids   atomic.Pointer[[]string]
}

func (z *zone) publish(ids ...string) { z.ids.Store(&ids) }

func (z *zone) LookupSRV(_ context.Context, _, _, name string) (_ string, records []*net.SRV, _ error) {
	for _, id := range *z.ids.Load() {
		records = append(records, &net.SRV{Target: id + ".agents.test.", Port: z.addrs[id].Port()})
	}
	if len(records) == 0 {
		return "", nil, &net.DNSError{Err: "no such host", Name: name, IsNotFound: true}
	}
	return name, records, nil
}

func (z *zone) LookupNetIP(_ context.Context, network, host string) ([]netip.Addr, error) {
	id, _, _ := strings.Cut(host, ".")
	if network == "ip6" {
		return nil, nil
	}
	return []netip.Addr{z.addrs[id].Addr()}, nil
}

// inZone runs a test on nodes that have no peers. Its function starts agents that follow the zone.
func inZone(t *testing.T, graph string, test func(r *rig, z *zone, start func(ids ...string))) {
	inRig(t, graph, func(r *rig) {
		z := &zone{addrs: map[string]netip.AddrPort{}}
		z.publish()
		for _, id := range r.IDs() {
			z.addrs[id] = netip.MustParseAddrPort(r.Addr(id))
			r.must(r.Node(id).SetPeers())
		}
		test(r, z, func(ids ...string) {
			for _, id := range ids {
				r.startWith(id, Config{DNS: srvName, Resolver: z})
			}
		})
	}, earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true })))
}

func TestTheRecordsOfANameAreTheListedPeers(t *testing.T) {
	inZone(t, "clique:4", func(r *rig, z *zone, start func(...string)) {
		r.Kill("2")
		z.publish("0", "1", "2")
		start("0", "1")
		r.expect(r.put("0", "at once, and one has never run", everyone), "0 1 | 2")
		if err := r.agents["0"].Forget(r.t.Context(), "2"); !errors.Is(err, ErrConflict) || !strings.Contains(err.Error(), "DNS") {
			t.Errorf("forgetting one that has a record: %v", err)
		}

		time.AfterFunc(5*time.Second, func() { z.publish("0", "1") })
		r.expect(r.put("0", "its record goes during the wait", everyone), "0 1")

		start("3")
		time.Sleep(5 * time.Second)
		r.expect(r.put("0", "a newcomer whose record lags", everyone), "0 1 3")

		r.crash("1")
		z.publish("0", "3")
		time.Sleep(pastRetention)
		r.expect(r.put("0", "a crash outlasts its record", everyone), "0 3 | 1")
		r.must(r.agents["3"].Forget(r.t.Context(), "1"))
		r.expect(r.put("0", "forgotten", everyone), "0 3")
	})
}

func TestAnAgentIsAloneOnlyIfDNSSaysSo(t *testing.T) {
	inZone(t, "clique:2", func(r *rig, z *zone, start func(...string)) {
		start("0")
		report := r.put("0", "1", everyone)
		if r.expect(report, "0 | "+srvName); !strings.Contains(report.Missing[0].Reason, "no such host") || r.agents["0"].CaughtUp() {
			t.Errorf("with no record: %+v", report)
		}
		z.publish("0")
		if r.expect(r.put("0", "2", everyone), "0"); !r.agents["0"].CaughtUp() {
			t.Error("the only agent has not caught up")
		}
	})
}

func TestAStartThatFailsLeavesNoMember(t *testing.T) {
	inRig(t, "clique:3", func(r *rig) {
		r.start("0")
		for id, c := range map[string]Config{"1": {DNS: "no port"}, "2": {Export: "/dev/null/out"}} {
			c.Node, c.Storage, c.Log = r.Node(id), r.disk(id), silent
			if _, err := Start(c); err == nil || errors.Is(err, ErrInvalid) != (c.DNS != "") {
				t.Errorf("%s started with %v", id, err)
			}
		}
		time.Sleep(time.Minute)
		ids, err := r.agents["0"].roster.ids()
		if r.must(err); !slices.Equal(ids, []string{"0"}) {
			t.Errorf("the members are %q", ids)
		}
	})
}

func TestTheMapOfALoneAgentIsReadyUnlessItWasLost(t *testing.T) {
	inZone(t, "clique:3", func(r *rig, _ *zone, _ func(...string)) {
		expect := func(id string, want bool) {
			r.t.Helper()
			if time.Sleep(time.Minute); r.agents[id].Map().Stats().Ready != want {
				r.t.Errorf("the map of %s should be ready: %v", id, want)
			}
		}
		exports := Config{Export: r.t.TempDir()}
		r.Partition("2")
		r.startWith("0", exports)
		r.startWith("1", Config{Seeds: []string{r.Addr("1")}})
		r.startWith("2", Config{Seeds: []string{r.Addr("1")}})
		expect("0", true)
		expect("1", true)
		expect("2", false)

		r.expect(r.put("0", "v", everyone), "0")
		for _, kept := range []bool{true, false} {
			r.crash("0")
			if !kept {
				delete(r.disks, "0")
				r.disk("0").record = r.agents["0"].Storage.record
			}
			r.must(r.Restart("0").SetPeers())
			r.startWith("0", exports)
			expect("0", kept)
		}
	})
}

func TestASeedCatchesUpThoughItsOnlyMemberLeavesAtOnce(t *testing.T) {
	for _, stay := range []time.Duration{20 * time.Millisecond, 100 * time.Millisecond, 500 * time.Millisecond, 2 * time.Second} {
		inZone(t, "clique:2", func(r *rig, _ *zone, _ func(...string)) {
			c := Config{Seeds: []string{r.Addr("0")}}
			r.startWith("0", c)
			r.startWith("1", c)
			time.Sleep(10 * time.Second)
			r.expect(r.put("0", "v", everyone), "0 1")
			r.crash("0")
			r.crash("1")
			r.must(r.Restart("0").SetPeers())
			r.startWith("0", c)
			if time.Sleep(10 * time.Second); r.agents["0"].CaughtUp() {
				r.t.Error("it has caught up while a member is down")
			}
			r.must(r.Restart("1").SetPeers())
			r.startWith("1", c)
			time.Sleep(stay)
			r.must(r.agents["1"].Leave(r.t.Context()))
			r.crash("1")
			if time.Sleep(time.Minute); r.agents["0"].Ready() != nil {
				ended, cancel := context.WithCancel(r.t.Context())
				cancel()
				ids, _ := r.agents["0"].roster.ids()
				r.t.Errorf("after a stay of %v, with the members %q: %v", stay, ids, r.agents["0"].Map().WaitReady(ended))
			}
		})
	}
}
