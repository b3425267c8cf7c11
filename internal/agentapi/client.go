package agentapi

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/replica"
)

// maxLine bounds a line of a response. JSON can make a value six times as long.
const maxLine = 16 << 20

// A Client calls one agent. It uses no proxy, and follows no redirect.
type Client struct {
	address   Address
	token     []byte
	transport *http.Transport
}

// NewClient returns a client. token may be nil.
func NewClient(address Address, token []byte) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, address.network, address.addr)
	}
	return &Client{address, token, &http.Transport{DialContext: dial, DisableKeepAlives: true, ExpectContinueTimeout: time.Minute}}
}

// escape makes a name one piece of a path, which nothing on the way can tidy.
func escape(name string) string { return "/" + strings.ReplaceAll(url.PathEscape(name), ".", "%2E") }

// do hands a successful response to read.
func (c *Client) do(ctx context.Context, method, path string, query url.Values, body []byte, read func(*http.Response) error) error {
	request, err := http.NewRequestWithContext(ctx, method, "http://agent"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.URL.RawQuery = query.Encode()
	if len(body) > 0 {
		request.Header.Set("Expect", "100-continue") // so that a refusal is read, and not lost in a broken pipe
	}
	if c.token != nil {
		request.Header.Set("Authorization", "Bearer "+string(c.token))
	}
	response, err := c.transport.RoundTrip(request)
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return fmt.Errorf("cannot reach an agent at %s: %w", c.address, op.Err)
	} else if err != nil {
		return fmt.Errorf("the agent at %s did not answer: %w", c.address, err)
	}
	defer response.Body.Close()
	if response.StatusCode/100 == 2 {
		return read(response)
	}
	var failure notice
	if json.NewDecoder(io.LimitReader(response.Body, maxLine)).Decode(&failure) != nil || failure.Error == "" {
		return fmt.Errorf("%s answered %q, which is not how an agent's -api does", c.address, response.Status)
	}
	return &Error{response.StatusCode, failure.Error}
}

// readLines passes on each line of a response. progress may be nil.
func readLines[T any](body io.Reader, visit func(T) error, progress func(Progress)) error {
	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxLine)
	for lines.Scan() && lines.Err() == nil {
		var n notice
		var item T
		_ = json.Unmarshal(lines.Bytes(), &n) // a line that is no notice is an item
		switch {
		case n.Error != "":
			return &Error{http.StatusOK, n.Error}
		case n.Progress != nil && progress != nil:
			progress(*n.Progress)
		case n.Progress == nil:
			if err := json.Unmarshal(lines.Bytes(), &item); err != nil {
				return fmt.Errorf("the answer cannot be read: %w", err)
			}
			if err := visit(item); err != nil {
				return err
			}
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("the agent's answer broke off: %w", err)
	}
	return nil
}

// readOne reads a response that has one item.
func readOne[T any](body io.Reader, progress func(Progress)) (one T, err error) {
	found := false
	err = readLines(body, func(item T) error {
		one, found = item, true
		return nil
	}, progress)
	if err == nil && !found {
		err = errors.New("the answer is empty")
	}
	return one, err
}

// Write makes a write, and waits up to timeout for those whom wait names, as
// ParseWhom reads it. With an empty wait it returns once the agent has stored it.
// With an error, the result is not complete and names nobody.
func (c *Client) Write(ctx context.Context, w configagent.Write, wait string, timeout time.Duration, progress func(Progress)) (r Result, err error) {
	method, query := http.MethodPut, url.Values{"timeout": {timeout.String()}, "progress": {"true"}}
	if w.Deleted {
		method = http.MethodDelete
	}
	if wait != "" {
		query.Set("wait", wait)
	}
	failed := Result{Key: newKey(w.Key), Deleted: w.Deleted, Report: configagent.Report{Done: []string{}, Missing: []configagent.Missing{}}}
	err = c.do(ctx, method, keysPath+escape(w.Key), query, w.Value, func(response *http.Response) (err error) {
		r, err = readOne[Result](response.Body, progress)
		if _, reported := errors.AsType[*Error](err); err != nil && !reported {
			failed.Interrupted = ctx.Err() == nil
			err = fmt.Errorf("the agent has stored the write, but it is not known who else has: %w", err)
		}
		return err
	})
	if err != nil {
		return failed, err
	}
	return r, nil
}

// Get returns a key's value.
func (c *Client) Get(ctx context.Context, key string) (value []byte, err error) {
	err = c.do(ctx, http.MethodGet, keysPath+escape(key), nil, nil, func(response *http.Response) (err error) {
		if value, err = io.ReadAll(io.LimitReader(response.Body, replica.MaxValue+1)); err != nil {
			return err
		}
		return CheckSize(int64(len(value)))
	})
	return value, err
}

// List visits the keys that start with prefix, and reports whether the agent had caught up.
func (c *Client) List(ctx context.Context, prefix string, visit func(Item) error) (caughtUp bool, err error) {
	err = c.do(ctx, http.MethodGet, keysPath, url.Values{"prefix": {prefix}}, nil, func(response *http.Response) error {
		caughtUp = response.Header.Get(caughtUpHeader) == "true"
		return readLines(response.Body, visit, nil)
	})
	return caughtUp, err
}

// Watch visits the keys that start with prefix, and then every change. It always ends with an error.
func (c *Client) Watch(ctx context.Context, prefix string, visit func(Event) error) error {
	return c.do(ctx, http.MethodGet, watchPath, url.Values{"prefix": {prefix}}, nil, func(response *http.Response) error {
		if err := readLines(response.Body, visit, nil); err != nil {
			return err
		}
		return errors.New("the agent ended the watch")
	})
}

func getOne[T any](ctx context.Context, c *Client, path string) (one T, err error) {
	err = c.do(ctx, http.MethodGet, path, nil, nil, func(response *http.Response) (err error) {
		one, err = readOne[T](response.Body, nil)
		return err
	})
	return one, err
}

// Members returns whom the agent would wait for.
func (c *Client) Members(ctx context.Context) ([]configagent.Member, error) {
	return getOne[[]configagent.Member](ctx, c, membersPath)
}

// Forget drops a member that is gone for good.
func (c *Client) Forget(ctx context.Context, id string) error {
	return c.do(ctx, http.MethodDelete, membersPath+escape(id), nil, nil, func(*http.Response) error { return nil })
}

// Version returns the agent's ID and version.
func (c *Client) Version(ctx context.Context) (Version, error) {
	return getOne[Version](ctx, c, versionPath)
}
