package agentapi

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/replica"
)

const (
	// maxRequests bounds the requests under way, and so the values in memory.
	maxRequests = 256
	// maxHeader has room for the IDs of a large cluster in a query.
	maxHeader = 512 << 10
	// stallTime is how long a client may take to send its request, or to take a piece of the response.
	stallTime = time.Minute
)

var errStopping = errors.New("the agent is stopping")

// A Server serves an agent's API on one listener.
type Server struct {
	agent  *configagent.Agent
	http   *http.Server
	stop   context.CancelCauseFunc
	slots  chan struct{}
	tokens atomic.Pointer[[][sha256.Size]byte] // nil if none is needed
}

// Serve starts a server, which takes over the listener. If there are tokens, every
// request needs one of them.
func Serve(listener net.Listener, a *configagent.Agent, tokens [][]byte) *Server {
	s := &Server{agent: a, slots: make(chan struct{}, maxRequests)}
	s.SetTokens(tokens)
	life, stop := context.WithCancelCause(context.Background())
	s.stop, s.http = stop, &http.Server{
		Handler: s, BaseContext: func(net.Listener) context.Context { return life },
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: stallTime, IdleTimeout: stallTime, MaxHeaderBytes: maxHeader,
		ErrorLog: slog.NewLogLogger(a.Log.Handler(), slog.LevelWarn),
	}
	go func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			a.Log.Error("the API has stopped", "err", err)
		}
	}()
	return s
}

// SetTokens replaces the tokens, unless there are none.
func (s *Server) SetTokens(tokens [][]byte) {
	var sums [][sha256.Size]byte
	for _, token := range tokens {
		sums = append(sums, sha256.Sum256(token))
	}
	if len(sums) > 0 {
		s.tokens.Store(&sums)
	}
}

// Close ends the requests under way, which get a second to say so, and removes the socket.
func (s *Server) Close() {
	s.stop(errStopping)
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		s.http.Close()
	}
}

// authorized compares hashes, so that the time shows neither a token nor its length.
func (s *Server) authorized(r *http.Request) bool {
	sums := s.tokens.Load()
	if sums == nil {
		return true
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	given, match := sha256.Sum256([]byte(token)), 0
	for _, sum := range *sums {
		match |= subtle.ConstantTimeCompare(given[:], sum[:])
	}
	return match == 1 && strings.EqualFold(scheme, "Bearer")
}

// A call is one request and its response.
type call struct {
	w       http.ResponseWriter
	r       *http.Request
	name    string // the key or ID in the path
	query   url.Values
	started bool // the status has been sent
}

// An endpoint is what a method does on a path.
type endpoint struct {
	serve  func(*call) error
	params []string
}

// route does without http.ServeMux, which would redirect a write of "a/../b" to "b".
func (s *Server) route(path string) (byMethod map[string]endpoint, name string) {
	if key, ok := strings.CutPrefix(path, keysPath+"/"); ok {
		write := endpoint{s.write, []string{"wait", "timeout", "progress"}}
		return map[string]endpoint{http.MethodGet: {serve: s.get}, http.MethodPut: write, http.MethodDelete: write}, key
	}
	if id, ok := strings.CutPrefix(path, membersPath+"/"); ok {
		return map[string]endpoint{http.MethodDelete: {serve: s.forget}}, id
	}
	get, ok := map[string]endpoint{
		keysPath:    {s.list, []string{"prefix"}},
		watchPath:   {s.watch, []string{"prefix"}},
		membersPath: {serve: s.members},
		versionPath: {serve: s.version},
	}[path]
	if !ok {
		return nil, ""
	}
	return map[string]endpoint{http.MethodGet: get}, ""
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := &call{w: w, r: r}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if err := s.dispatch(c); err != nil {
		if errors.Is(err, context.Canceled) && r.Context().Err() != nil {
			err = context.Cause(r.Context())
		}
		if r.ContentLength != 0 {
			w.Header().Set("Connection", "close") // or the server would first read the body
		}
		_ = sendJSON(c, statusOf(err), notice{Error: err.Error()}) // there is nobody else to tell
	}
}

func (s *Server) dispatch(c *call) (err error) {
	if !s.authorized(c.r) {
		c.w.Header().Set("WWW-Authenticate", "Bearer")
		return &Error{http.StatusUnauthorized, "the token is missing or wrong"}
	}
	byMethod, name := s.route(c.r.URL.Path)
	e, ok := byMethod[c.r.Method]
	switch {
	case byMethod == nil:
		return &Error{http.StatusNotFound, fmt.Sprintf("there is no route %.80q", c.r.URL.Path)}
	case !ok:
		allowed := strings.Join(slices.Sorted(maps.Keys(byMethod)), ", ")
		c.w.Header().Set("Allow", allowed)
		return &Error{http.StatusMethodNotAllowed, "this route takes " + allowed}
	}
	if c.query, err = url.ParseQuery(c.r.URL.RawQuery); err != nil {
		return badRequest("the query: %v", err)
	}
	// A misspelt "wait" must not look like a wait that succeeded.
	for param, values := range c.query {
		if !slices.Contains(e.params, param) || len(values) > 1 {
			return badRequest("the parameter %.80q is unknown here, or repeated", param)
		}
	}
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	default:
		return &Error{http.StatusServiceUnavailable, fmt.Sprintf("the agent is busy with %d requests", maxRequests)}
	}
	c.name = name
	return e.serve(c)
}

// An Error is a failure that the agent reported.
type Error struct {
	Status  int // 200 if it came in the course of a stream
	Message string
}

func (e *Error) Error() string { return e.Message }

func badRequest(format string, args ...any) error {
	return &Error{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

func statusOf(err error) int {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Status
	}
	switch {
	case errors.Is(err, configagent.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, configagent.ErrUnknown), errors.Is(err, replica.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, configagent.ErrConflict):
		return http.StatusConflict
	case errors.Is(err, errTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, errStopping), errors.Is(err, net.ErrClosed), errors.Is(err, context.DeadlineExceeded):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

// begin sends the status, unless that has been done, and allows time for what follows.
func (c *call) begin(status int, contentType string) {
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(stallTime)) // a failure shows in the write
	if !c.started {
		c.started = true
		c.w.Header().Set("Content-Type", contentType)
		c.w.WriteHeader(status)
	}
}

func (c *call) beginStream() { c.begin(http.StatusOK, "application/x-ndjson") }

func (c *call) flush() error { return http.NewResponseController(c.w).Flush() }

// sendJSON sends a whole response, or the next line of a stream.
func sendJSON[T any](c *call, status int, value T) error {
	c.begin(status, "application/json")
	encoder := json.NewEncoder(c.w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}
