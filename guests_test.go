package earshot_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

func TestGuestsAreBounded(t *testing.T) {
	for words, blocks := range map[string]bool{"limit of 2 guests": false, "yet to decide on 2 other guests": true} {
		synctest.Test(t, func(t *testing.T) {
			release := make(chan struct{})
			accept := func(string) bool {
				if blocks {
					<-release
				}
				return true
			}
			c := earshottest.FromEdges(t, [][2]string{{"host", "host"}, {"a", "a"}, {"b", "b"}, {"c", "c"}, {"d", "d"}},
				earshottest.WithOptions(earshot.WithGuests(accept), earshot.WithMaxGuests(2)))
			host := c.Node("host")
			for _, n := range c.Nodes()[1:] {
				if err := n.SetPeers(earshot.Peer{ID: "host", Addr: c.Addr("host")}); err != nil {
					t.Fatal(err)
				}
			}
			time.Sleep(time.Second)
			refused := 0
			for _, n := range c.Nodes()[1:] {
				if p := n.Stats().Peers[0]; p.State == earshot.PeerRefused && strings.Contains(p.Reason, words) {
					refused++
				}
			}
			close(release)
			time.Sleep(time.Second)
			guests := host.Stats().Guests
			if refused != 2 || len(guests) != 2 {
				t.Fatalf("%d were told %q, and the guests are %+v", refused, words, guests)
			}
			// A guest that is listed makes room, and so does one that goes.
			if err := host.SetPeers(earshot.Peer{ID: guests[0].ID}); err != nil {
				t.Fatal(err)
			}
			c.Node(guests[1].ID).Close()
			time.Sleep(2 * time.Second)
			if s := host.Stats(); len(s.Guests) != 2 || s.Schedule.Links != 3 {
				t.Errorf("%d links, and the guests are %+v", s.Schedule.Links, s.Guests)
			}
		})
	}
}
