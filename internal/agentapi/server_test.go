//go:build unix

package agentapi

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/replica"
)

const token = "the-token"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// serve starts an agent with no peers, and its API on loopback.
func serve(t *testing.T) (*Server, Address) {
	log := slog.New(slog.DiscardHandler)
	node := must(earshot.New("a", earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret([]byte(strings.Repeat("0123456789abcdef", 2)))))
	a := must(configagent.Start(configagent.Config{Node: node, Storage: must(configagent.OpenStorage("", "", log)), Version: "v9", Log: log}))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	s := Serve(listener, a, [][]byte{[]byte("another"), []byte(token)})
	t.Cleanup(func() {
		s.Close()
		a.Close()
		node.Close()
	})
	return s, must(ParseAddress(listener.Addr().String()))
}

// raw sends a request's line as it is, and returns the status and the body.
func raw(t *testing.T, address Address, line, headers, body string) string {
	t.Helper()
	conn := must(net.Dial("tcp", address.String()))
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(stallTime / 2)) // a server that waits for more fails the test
	if !strings.Contains(headers, "Content-Length") && !strings.Contains(headers, "chunked") {
		headers += fmt.Sprintf("Content-Length: %d\r\n", len(body))
	}
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: agent\r\n%s\r\n%s", line, headers, body)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	defer response.Body.Close()
	return fmt.Sprint(response.StatusCode, " ", strings.TrimSpace(string(must(io.ReadAll(response.Body)))))
}

const bearer = "Authorization: Bearer " + token + "\r\n"

func TestRoutes(t *testing.T) {
	_, address := serve(t)
	for _, c := range []struct{ line, body, want string }{
		{"PUT /v1/keys/app/main.conf", "v\n1", `200 {"key":"app/main.conf","deleted":false,"complete":true,"replaced":false,"done":[],"missing":[]}`},
		{"GET /v1/keys/app%2Fmain.conf", "", "200 v\n1"},
		{"PUT /v1/keys/a%20b%3F+?wait=all", "", `200 {"key":"a b?+","deleted":false,"complete":true,"replaced":false,"done":["a"],"missing":[]}`},
		{"GET /v1/keys?prefix=app", "", `200 {"key":"app/main.conf","size":3,"sha256":"`},
		{"DELETE /v1/keys/k?wait=a,b&timeout=200ms", "", `504 {"key":"k","deleted":true,"complete":false,`},
		{"PUT /v1/keys/k?wait=b&timeout=200ms&progress=true", "", `200 {"progress":{"done":0,"total":1}}` + "\n" + `{"key":"k","deleted":false,"complete":false,`},
		{"GET /v1/members", "", `200 [{"id":"a","state":"alive","listed":false,"map":true,"export":false,"version":"v9"}]`},
		{"GET /v1/version", "", `200 {"id":"a","version":"v9"}`},

		{"PUT /v1/keys/x/../b", "", `400 {"error":"\"x/../b\": the key holds \"..\"`},
		{"PUT /v1/keys/%2e%2e%2fb", "", "400 "},
		{"PUT /v1/keys//b", "", "400 "},
		{"PUT /v1/keys/b%00", "", "400 "},
		{"PUT /v1/keys/", "", "400 "},
		{"PUT /v1/keys/b?wiat=all", "", `400 {"error":"the parameter \"wiat\"`},
		{"PUT /v1/keys/b?wait=c&wait=a", "", "400 "},
		{"PUT /v1/keys/b?wait=", "", "400 "},
		{"PUT /v1/keys/b?wait=%zz", "", "400 "},
		{"PUT /v1/keys/b?timeout=20", "", "400 "},
		{"PUT /v1/keys/app", "", "409 "},
		{"POST /v1/keys/b", "", `405 {"error":"this route takes DELETE, GET, PUT"}`},
		{"GET /v1/keys/b", "", `404 {"error":"\"b\": key not found"}`},
		{"DELETE /v1/members/nobody", "", "404 "},
		{"GET /", "", "404 "},
	} {
		if got := raw(t, address, c.line, bearer, c.body); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s: got %s, want %s", c.line, got, c.want)
		}
	}
}

func TestEveryRouteNeedsTheToken(t *testing.T) {
	_, address := serve(t)
	for _, header := range []string{"", "Bearer", "Bearer ", "Bearer the-toke", "Bearer " + token + "s", "Basic " + token, token} {
		for _, line := range []string{"PUT /v1/keys/k", "GET /v1/watch", "GET /v1/version", "GET /"} {
			if got := raw(t, address, line, "Authorization: "+header+"\r\n", ""); !strings.HasPrefix(got, "401 ") {
				t.Errorf("%s with %q: %s", line, header, got)
			}
		}
	}
}

func TestAValueOverTheLimitIsRefusedUnread(t *testing.T) {
	_, address := serve(t)
	over := replica.MaxValue + 1
	for headers, body := range map[string]string{
		fmt.Sprintf("Content-Length: %d\r\n", over): "",
		"Transfer-Encoding: chunked\r\n":            fmt.Sprintf("%x\r\n%s", 100*over, strings.Repeat("x", over)),
	} {
		if got := raw(t, address, "PUT /v1/keys/k", bearer+headers, body); !strings.HasPrefix(got, "413 ") {
			t.Errorf("%s: %s", headers, got)
		}
	}
}

func TestRequestsAreBoundedAndEndWithTheServer(t *testing.T) {
	s, address := serve(t)
	client := NewClient(address, []byte(token))
	must(client.Write(t.Context(), configagent.Write{Key: "k"}, "", time.Minute, nil))
	eventually := func(try func() error) {
		for err := try(); err != nil; err = try() { // a slot is freed just after its response
			if e, ok := errors.AsType[*Error](err); !ok || e.Status != http.StatusServiceUnavailable {
				t.Error(err)
				return
			}
		}
	}
	watching, ended := make(chan struct{}), make(chan error)
	for range maxRequests {
		go eventually(func() error {
			err := client.Watch(t.Context(), "", func(Event) error {
				watching <- struct{}{}
				return nil
			})
			if strings.Contains(err.Error(), "busy") {
				return err
			}
			ended <- err
			return nil
		})
		<-watching
	}
	if _, err := client.Version(t.Context()); err == nil || !strings.Contains(err.Error(), "busy") {
		t.Errorf("one more got %v", err)
	}
	s.Close()
	for range maxRequests {
		if err := <-ended; errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
	}
}

func TestASocketIsPrivateAndReplacesOnlyADeadOne(t *testing.T) {
	t.Chdir(t.TempDir())
	defer syscall.Umask(syscall.Umask(0))
	address := must(ParseAddress("@api"))
	first := must(address.Listen())
	if mode := must(os.Stat("@api")).Mode(); mode != os.ModeSocket|0o600 {
		t.Errorf("the mode is %v", mode)
	}
	if _, err := address.Listen(); !errors.Is(err, ErrInUse) {
		t.Errorf("over a living socket: %v", err)
	}
	first.(*net.UnixListener).SetUnlinkOnClose(false)
	first.Close()
	if err := os.Symlink("@api", "link"); err != nil {
		t.Fatal(err)
	}
	if _, err := must(ParseAddress("link")).Listen(); err == nil {
		t.Error("a link was replaced")
	}
	must(address.Listen()).Close()
}

func TestParseWhom(t *testing.T) {
	for _, text := range []string{"all", " all", "all\r\n"} {
		if got, err := ParseWhom(text); err != nil || !got.All {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"all,x", "x, all ", "\"x\"\r\n\r\nall"} {
		if got, err := ParseWhom(text); err == nil || !strings.Contains(err.Error(), "part of a list") {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
	for text, want := range map[string][]string{
		`a`: {"a"}, "a , b\nc": {"a", "b", "c"}, `"all"`: {"all"}, `"x,y",spiffe://d/z`: {"x,y", "spiffe://d/z"},
		"a b\n\nc, \"all\",\"d \"": {"a b", "c", "all", "d "},
	} {
		if got, err := ParseWhom(text); err != nil || got.All || !slices.Equal(got.IDs, want) {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
}

func FuzzParseWhom(f *testing.F) {
	f.Add(`a,"b""c", d`)
	f.Add("\n")
	f.Fuzz(func(t *testing.T, text string) {
		if whom, err := ParseWhom(text); err == nil && (whom.All == (len(whom.IDs) > 0) || slices.Contains(whom.IDs, "")) {
			t.Errorf("%q gave %+v", text, whom)
		}
	})
}
