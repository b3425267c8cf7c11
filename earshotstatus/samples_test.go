package earshotstatus

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

func hash(i, length int) string { return fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, i)))[:length] }

// namings are ways in which people name nodes, and ways in which they should not.
var namings = map[string]func(i int) string{
	"short": func(i int) string { return fmt.Sprint("peer-", i) },
	"pods":  func(i int) string { return "payments-api-gateway-production-7d9f8c6b5d-" + hash(i, 5) },
	"middle": func(i int) string {
		return fmt.Sprintf("payments-api-gateway-%d.payments.production.svc.cluster.local", i)
	},
	"mixed": func(i int) string {
		return fmt.Sprintf("spiffe://example.org/ns/%s/sa/checkout-worker-%s-%s", []string{"eu-west", "us-east"}[i%2], hash(i%3, 10), hash(i, 5))
	},
	"unbroken": func(i int) string { return fmt.Sprintf("%s%04d%[1]s", strings.Repeat("W", 125), i) },
	"markup": func(i int) string {
		return fmt.Sprintf([]string{
			`<script>document.title=%d</script>`, `"><img src=x onerror=alert(%d)>`, `</bdi></td></svg><h1>%d`, `{{.ID}}&amp;'%d<!--`,
		}[i%4], i)
	},
	"scripts": func(i int) string {
		return fmt.Sprintf([]string{
			"東京データセンター決済サービス本番環境ノード%d号機", "خادم-المدفوعات-الإنتاج-الرئيسي-%d", "שרת-תשלומים-ראשי-%d-production",
			"🚀🔥👩\u200d💻-%d-🚀🔥🚀🔥🚀🔥🚀🔥🚀🔥🚀🔥", "a\u2069\u202eexe.%d\n\x00\xff", "z" + strings.Repeat("\u0301", 12) + "%d",
		}[i%6], i)
	},
}

// sample describes a node with peers in every state, if it has enough of them.
func sample(name func(int) string, linked, relayed, troubled int) earshot.Stats {
	s := earshot.Stats{ID: name(linked + relayed + troubled), FramesSent: 98765}
	s.Schedule.Ready = troubled == 0
	for i := range linked + relayed + troubled {
		p := earshot.PeerStats{ID: name(i), Addr: fmt.Sprintf("10.0.%d.%d:7946", i/256, i%256)}
		switch {
		case i < linked:
			p.State, p.Hops, p.RTT, p.Cost = earshot.PeerLinked, 1, 1250*time.Microsecond, time.Millisecond
		case i < linked+relayed:
			p.State, p.Hops, p.Via, p.Cost = earshot.PeerRelayed, 2, name(i*i%linked), 2*time.Millisecond
		case (i-linked-relayed)%4 == 1:
			p.State, p.Reason = earshot.PeerRefused, "dial "+p.Addr+": refused: the other end says: wrong secret"
		default:
			p.State, p.Reason = earshot.PeerDown, "dial "+p.Addr+": no answer"
		}
		s.Peers = append(s.Peers, p)
	}
	slices.SortFunc(s.Peers, func(a, b earshot.PeerStats) int { return strings.Compare(a.ID, b.ID) })
	return s
}

// everywhere puts names in every other place that has text, and the peers in three regions.
func everywhere(s earshot.Stats) earshot.Stats {
	s.Zone = s.ID
	for i := range s.Peers {
		if p := &s.Peers[i]; fine(p.State) {
			p.Region, p.Far = s.Peers[i%3].ID, i%3 > 0
		} else {
			p.Addr, p.Reason = p.ID, p.ID
		}
	}
	for _, p := range s.Peers[:3] {
		s.Guests = append(s.Guests, earshot.PeerStats{ID: p.ID + "g", Addr: p.ID, State: earshot.PeerLinked, Guest: true})
		s.Refusals = append(s.Refusals, earshot.Refusal{ID: p.ID, Addr: p.ID, Reason: p.ID, Count: 3, Last: time.Now()})
		s.Broadcast.Subscriptions = append(s.Broadcast.Subscriptions, earshot.SubscriptionStats{Topic: p.ID})
		s.Requests.Sent = append(s.Requests.Sent, earshot.ServiceStats{Service: p.ID, OK: 5, Busy: 2, TimedOut: 1, Time: time.Second})
	}
	return s
}

// withParts gives the node parts that have its peers' names and every kind of trouble.
func withParts(stats earshot.Stats) snapshot {
	a, b := stats.Peers[0].ID, stats.Peers[1].ID
	s := snapshot{
		Stats:   stats,
		Members: &membership{Stats: members.Stats{Members: len(stats.Peers) - 1, Missing: []string{a}, Suspects: []string{b}}},
		Maps:    map[string]replica.Stats{a: {Damaged: 2, WrongClocks: 2, WrongClockID: b, LastAgreed: time.Now().Add(-time.Hour)}},
		Tables:  map[string]reconcile.Stats{b: {Unsettled: 1, Copies: 2, LastError: a, LastScan: time.Now()}},
	}
	for _, p := range stats.Peers[1:] {
		s.Members.All = append(s.Members.All, member{p.ID, []byte(p.ID)})
	}
	return s
}
