package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot"
)

func TestPeersFiles(t *testing.T) {
	want := []earshot.Peer{{ID: "a", Addr: "127.0.0.1:1"}, {ID: "b c", Addr: "[::1]:2"}, {ID: "spiffe://x:1"}}
	for _, file := range []string{
		"a 127.0.0.1:1\n\"b c\" [::1]:2\nspiffe://x:1\n",
		"\ufeffID;Address\r\na;127.0.0.1:1\r\n;\r\n\"b c\";\"[::1]:2\"\r\nspiffe://x:1;\"\"\r\n",
		"sep=;\nid;addr\na;127.0.0.1:1\nid;addr\n'b c';[::1]:2\nspiffe://x:1",
		"Address,Remarks,ID\n127.0.0.1:1,\"old, slow\",a\n,,\n[::1]:2,,b c\n,behind NAT,spiffe://x:1\n",
		"# peers\n a = 127.0.0.1:1 # first\n'b c',\t[::1]:2\nspiffe://x:1 -\na\u00a0127.0.0.1:1",
	} {
		if got, err := readConfig("peers", tempFile(t, file), parsePeers); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: got %v, %v", file, got, err)
		}
	}
	for file, want := range map[string]string{
		"a\nb 127.0.0.1":                   "line 2: bad address",
		"a 127.0.0.1 7946":                 `line 1: "7946" follows`,
		"127.0.0.1:7946":                   "line 1: \"127.0.0.1:7946\" is an address with no ID",
		"a 127.0.0.1:1\n\na 127.0.0.1:2":   `line 3: "a" is listed twice`,
		"K\xf6ln 127.0.0.1:1":              "not UTF-8",
		"Sites\nid,address\na,127.0.0.1:1": `line 2: this is a header, so "Sites" above it`,
		"{\n":                              `line 1: "{" is not an ID`,
		"a: 127.0.0.1:1":                   `line 1: "a:" is not an ID`,
		strings.Repeat("x", 256):           "line 1: the ID has 256 bytes",
	} {
		if got, err := parsePeers(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want an error with %q", file, got, err, want)
		}
	}
}
