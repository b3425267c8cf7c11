package main

import (
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/transport"
)

func TestPeersFiles(t *testing.T) {
	want := []earshot.Peer{{ID: "a", Addr: "127.0.0.1:1"}, {ID: "b c", Addr: "[::1]:2"}, {ID: "spiffe://x:1"}}
	for _, file := range []string{
		"a 127.0.0.1:1\n\"b c\" [::1]:2\nspiffe://x:1\n",
		"\ufeffID;Address\r\na;127.0.0.1:1\r\n;\r\n\"b c\";\"[::1]:2\"\r\nspiffe://x:1;\"\"\r\n",
		"sep=;\nid;addr\na;127.0.0.1:1\nid;addr\n'b c';[::1]:2\nspiffe://x:1",
		"Address,Remarks,ID\n127.0.0.1:1,\"old, slow\",a\n,,\n[::1]:2,,b c\n,behind NAT,spiffe://x:1\n",
		"Our peers, by site\nSaved at 12:30\n,\nid,address\na,127.0.0.1:1 # first\nb c,[::1]:2\nspiffe://x:1,",
		"Peers\nID   Address\na 127.0.0.1:1\nb c\t[::1]:2\nspiffe://x:1",
		"Site\tIP address\na\t127.0.0.1:1\nb c\t[::1]:2\nspiffe://x:1\t",
		"a;127.0.0.1:1;\nb c ; [::1]:2 # no header\nspiffe://x:1 # was,127.0.0.1:3",
		"Node ID, Host, Port\na, 127.0.0.1, 1\n\"b c\", ::1, 2\nspiffe://x:1,,",
		"Name and address of each peer\nSaved 2024-05-01T12:30\nID,Listen address (host:port)\na,127.0.0.1:1\nb c,[::1]:2\nspiffe://x:1,",
		"Peers\nZone  Node ID  Address\n----  -------  -------\neu    a        127.0.0.1:1  # first\nus    b c      [::1]:2\nus spiffe://x:1 -",
		"Node ID  Address\na        127.0.0.1:1\nb c      [::1]:2\nspiffe://x:1",
		"address id\n127.0.0.1:1 a\n[::1]:2 'b c'\nspiffe://x:1",
		"id address zone\na 127.0.0.1:1 eu\n'b c' [::1]:2\nspiffe://x:1",
		"| ID | Address |\n|:---|---|\n| a | 127.0.0.1:1 |\n| b c | [::1]:2 |\n| spiffe://x:1 | |",
		"id|address\na|127.0.0.1:1\nb c|[::1]:2\nspiffe://x:1|",
		"[peers]\na = 127.0.0.1:1\n\n[[eu west]] # far\n'b c' = [::1]:2\nspiffe://x:1",
		"Peers\n-----\na 127.0.0.1:1\n'b c' [::1]:2\nspiffe://x:1",
		"---\npeers:\na 127.0.0.1:1\n'b c' [::1]:2\nspiffe://x:1",
		"\"Our nodes, by site (2024)\",\na,127.0.0.1:1\nb c,[::1]:2\nspiffe://x:1,",
		"Address,ID,Members\n127.0.0.1:1,a,1\n[::1]:2,b c,1\n,spiffe://x:1,1",
		"== Host list ==\na 127.0.0.1:1\n'b c' [::1]:2\nspiffe://x:1",
		"a|127.0.0.1:1\n'b c' [::1]:2\nspiffe://x:1 # no port, address",
		"# peers\n a = 127.0.0.1:1 # first\n'b c',\t[::1]:2\nspiffe://x:1 -\na\u00a0127.0.0.1:1",
	} {
		if got, err := readConfig("peers", tempFile(t, file), parsePeers); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: got %v, %v", file, got, err)
		}
	}
	for file, want := range map[string]string{
		"a\nb 127.0.0.1":                           "line 2: bad address",
		"a 127.0.0.1 7946":                         `line 1: "7946" follows`,
		"127.0.0.1:7946":                           "line 1: \"127.0.0.1:7946\" is an address with no ID",
		"a 127.0.0.1:1\n\na 127.0.0.1:2":           `line 3: "a" is listed twice`,
		"K\xf6ln 127.0.0.1:1":                      "not UTF-8",
		"a 127.0.0.1:1\nid,address\nb,127.0.0.1:2": `line 2: this is a header, but "a" above it`,
		"a\nb\nc\nd\ne\nf\nid,address":             `line 7: this is a header, but "f" above it`,
		"# hosts\n10.0.0.2\n10.0.0.3":              `line 2: "10.0.0.2" is an address with no ID before it: each line is ID HOST:PORT`,
		"a 127.0.0.1:1\n[fd00::2] # b":             `line 2: "[fd00::2]" is an address with no ID`,
		"10.0.0.2/24,":                             `line 1: "10.0.0.2/24" is an address with no ID`,
		"10.0.0.2 db":                              `line 1: bad address "db"`,
		"id,address\n,db.example":                  `line 2: the address "db.example" has no ID`,
		"id,address\na,127.0.0.1:1,127.0.0.1:2":    `line 2: "127.0.0.1:2" follows`,
		"id,address\na b,127.0.0.1":                `line 2: bad address "127.0.0.1"`,
		"a 127.0.0.1:1,127.0.0.1:2":                `line 1: "127.0.0.1:2" follows`,
		"id  zone  address\na   eu":                `line 2: bad address "eu"`,
		"address id\n127.0.0.1:1 b c":              `line 2: "c" follows`,
		"Bay #1 127.0.0.1:1":                       `line 1: the "#" after "Bay" could be`,
		"{\n":                                      `line 1: "{" is not an ID`,
		"a: 127.0.0.1:1":                           `line 1: "a:" is not an ID`,
		strings.Repeat("x", 256):                   "line 1: the ID has 256 bytes",
	} {
		if got, err := parsePeers(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want an error with %q", file, got, err, want)
		}
	}
}

func TestPeersWhoseIDsLookLikeSomethingElse(t *testing.T) {
	want := []earshot.Peer{{ID: "Bay #1", Addr: "127.0.0.1:1"}, {ID: "Bay #2"}, {ID: "O'Hare west", Addr: "127.0.0.1:3"}, {ID: "10.0.0.4"}, {ID: "idp|5", Addr: "h:5"}}
	for _, file := range []string{
		"id,address\nBay #1,127.0.0.1:1\nBay #2,\nO'Hare west,127.0.0.1:3\n10.0.0.4,\nidp|5,h:5",
		"Bay #1,127.0.0.1:1\nBay #2,-\nO'Hare west=127.0.0.1:3\n10.0.0.4 -\nidp|5 h:5",
	} {
		if got, err := parsePeers(file); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: got %v, %v", file, got, err)
		}
	}
}

func TestAnIDThatIsLikeATitleStaysAPeer(t *testing.T) {
	for first, want := range map[string]string{
		"edge": "edge", "server": "server", "nodes-7": "nodes-7", "hosts.example": "hosts.example", "Oslo": "Oslo", "members": "members",
		"peers -": "peers", `"peers"`: "peers", "'peers'": "peers", "[x] -": "[x]", "nodes h:1": "nodes", "[x] [::1]:1": "[x]",
	} {
		peers, err := parsePeers(first + "\nb h:2\nhosts")
		if err != nil || len(peers) != 3 || peers[0].ID != want {
			t.Errorf("%q: got %v, %v", first, peers, err)
		}
		var logged strings.Builder
		if warnOfTitleAsID(slog.New(slog.NewTextHandler(&logged, nil)), peers); (logged.Len() > 0) != (want == "Oslo" || want == "members" || want == "peers") {
			t.Errorf("%q: logged %q", first, &logged)
		}
	}
}

func TestHostsInPlaceOfIDsGetAWarning(t *testing.T) {
	for file, want := range map[string]string{
		"a\ndb1.example.org\nlocalhost":                      "first=db1.example.org count=2",
		"a@10.0.0.1:7946\nudp://db:7946":                     "first=a@10.0.0.1:7946 count=2",
		"edge-7\nv1.2\nspiffe://x.org/a\ndb.example db:7946": "",
	} {
		peers, err := parsePeers(file)
		var logged strings.Builder
		warnOfHostsAsIDs(slog.New(slog.NewTextHandler(&logged, nil)), peers)
		if got := logged.String(); err != nil || !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%q: logged %q, %v; want %q", file, got, err, want)
		}
	}
}

func FuzzPeers(f *testing.F) {
	f.Add("Title\nid,host,port\na b,::1,1\nc,,")
	f.Add("a 127.0.0.1:1 # b\nc #1;h:2\n'd e' -")
	f.Fuzz(func(t *testing.T, text string) {
		peers, _ := parsePeers(text)
		seen := map[string]bool{"": true}
		for _, p := range peers {
			if seen[p.ID] || p.Addr != "" && transport.CheckAddr(p.Addr) != nil {
				t.Fatalf("%+v is repeated, or has no ID or a bad address", p)
			}
			seen[p.ID] = true
		}
	})
}
