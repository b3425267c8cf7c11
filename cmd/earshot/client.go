package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/earshot-go/earshot/internal/agentapi"
)

// clientFlags is the command line of a command that calls an agent.
type clientFlags struct {
	*flag.FlagSet
	api, tokenFile string
	timeout        time.Duration
}

func newClientFlags(name string) *clientFlags {
	f := &clientFlags{FlagSet: flag.NewFlagSet(name, flag.ContinueOnError), timeout: agentapi.DefaultTimeout}
	f.StringVar(&f.api, "api", "", "the agent's -api: the `path` of a socket, or HOST:PORT")
	f.StringVar(&f.tokenFile, "api-token", "", "`file` with the agent's token, for HOST:PORT")
	if name != "watch" {
		f.DurationVar(&f.timeout, "timeout", f.timeout, "how long to wait")
	}
	return f
}

// connect parses the command line, and returns its arguments and a client.
func (f *clientFlags) connect(args []string, std stdio, synopsis, help string) ([]string, *agentapi.Client, error) {
	args, err := parseArguments(f.FlagSet, args, std, synopsis, help)
	if err != nil {
		return nil, nil, err
	}
	client, err := f.client()
	return args, client, err
}

func (f *clientFlags) client() (*agentapi.Client, error) {
	if f.api == "" {
		return nil, usagef("-api is required (see 'earshot help %s')", f.Name())
	}
	if f.timeout <= 0 || f.timeout > agentapi.MaxTimeout {
		return nil, usagef("-timeout must be more than 0, and at most %v", agentapi.MaxTimeout)
	}
	address, err := parseAPI(f.api, f.tokenFile)
	if err != nil {
		return nil, err
	}
	if f.tokenFile == "" {
		return agentapi.NewClient(address, nil), nil
	}
	tokens, err := readConfig("token", f.tokenFile, parseSecrets)
	if err != nil {
		return nil, err
	}
	return agentapi.NewClient(address, tokens[0]), nil
}

func parseAPI(api, tokenFile string) (agentapi.Address, error) {
	address, err := agentapi.ParseAddress(api)
	switch {
	case err != nil:
		return address, usagef("-api: %w", err)
	case address.IsTCP() && tokenFile == "":
		return address, usagef("-api %s is on TCP, so it needs a token: give -api-token a file, such as one from 'earshot keygen'", api)
	}
	return address, nil
}

// call runs a request for the time allowed and a grace, and gives its error an exit code.
func (f *clientFlags) call(ctx context.Context, grace time.Duration, request func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, f.timeout+grace, fmt.Errorf("timed out after %v", f.timeout))
	defer cancel()
	return blameUser(request(ctx))
}

// blameUser makes a request that the agent refuses a mistake in the command line.
func blameUser(err error) error {
	refusals := []int{http.StatusBadRequest, http.StatusUnauthorized, http.StatusConflict, http.StatusRequestEntityTooLarge}
	if e, ok := errors.AsType[*agentapi.Error](err); ok && slices.Contains(refusals, e.Status) {
		return usageError{err}
	}
	return err
}

func printLine[T any](out io.Writer, value T) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// printable quotes a text that could break a line, or be taken by a terminal for a command.
func printable(text string) string {
	if !utf8.ValidString(text) || strings.HasPrefix(text, `"`) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return strconv.Quote(text)
	}
	return text
}
