package main

import (
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

const agentHelp = `
Runs one node. It broadcasts each line of standard input, and prints every
message on the topic, its own included, as a line of JSON. The log goes to
standard error.

With -data, -api or -export it also keeps a map of configuration that is the same
on every such agent: see 'earshot help put'.

SIGHUP reloads the peers, secrets, tokens and TLS files. SIGTERM or Ctrl-C hands on
what the node has accepted, then exits. The end of standard input does not stop it.

The peers file has "ID HOST:PORT" on each line, or the ID alone for a peer that
can only dial us. The secret file has one secret a line: the node proves itself
with the first, and accepts them all. In place of a peers file, give every agent
-join, with the address of one or more of them, or -dns, with a name for them all.

Example, with each agent in a terminal of its own:
  earshot keygen -out cluster.key
  printf 'a 127.0.0.1:7001\nb 127.0.0.1:7002\nc 127.0.0.1:7003\n' > peers.txt
  earshot agent -id a -secret cluster.key -peers peers.txt -data a.data -api a.sock
  earshot agent -id b -secret cluster.key -peers peers.txt -data b.data -export b.conf
  earshot agent -id c -secret cluster.key -peers peers.txt -data c.data -status 127.0.0.1:8080`

func parseAgent(args []string, std stdio) (*agent, error) {
	a := &agent{}
	var level slog.Level
	flags := flag.NewFlagSet("agent", flag.ContinueOnError)
	flags.StringVar(&a.id, "id", "", "this node's `name` (required)")
	flags.StringVar(&a.secretFile, "secret", "", "`file` with the cluster's secret, from 'earshot keygen' (required, unless the -tls flags are given)")
	flags.StringVar(&a.peersFile, "peers", "", "`file` that lists this node's peers, and may list the node too (required, unless -join or -dns is given)")
	flags.Func("join", "find the peers through the agent at this `host:port`; a DNS name stands for all its addresses; may be repeated", func(text string) error {
		for seed := range strings.SplitSeq(text, ",") {
			seed = strings.TrimSpace(seed)
			if strings.HasPrefix(seed, "_") && !strings.Contains(seed, ":") {
				return errors.New("for SRV records, use -dns")
			} else if err := transport.CheckAddr(seed); err != nil {
				return err
			}
			a.seeds = append(a.seeds, seed)
		}
		return nil
	})
	flags.StringVar(&a.dns, "dns", "", "keep the peers equal to the records of this `name`: HOST:PORT for A and AAAA, or _SERVICE._udp.HOST for SRV")
	flags.StringVar(&a.advertise, "advertise", "", "with -join, the `host:port` at which the others reach this node (default: where it listens)")
	flags.StringVar(&a.listen, "listen", "", "UDP `host:port` to listen on (default: this node's address in the peers file)")
	flags.StringVar(&a.topic, "topic", "lines", "the topic to broadcast on and to print")
	flags.StringVar(&a.statusAddr, "status", "", "serve the status page, /metrics, /ready and /ready/map on this TCP `host:port`, unauthenticated (default: off)")
	flags.IntVar(&a.maxPayload, "max-payload", 1<<20, "the longest line to broadcast, in `bytes`")
	flags.DurationVar(&a.reloadEvery, "reload", 0, "also reload the files at this interval, where nothing can send SIGHUP")
	flags.DurationVar(&a.drain, "drain", 10*time.Second, "how long to wait, on exit, for a peer to take what this node accepted")
	flags.BoolVar(&a.exitOnEOF, "exit-on-eof", false, "exit at the end of standard input")
	flags.TextVar(&level, "log", slog.LevelInfo, "log `level`: debug, info, warn or error")
	flags.StringVar(&a.zone, "zone", "", "this node's `zone`, where crossing between zones costs money")
	flags.StringVar(&a.certFile, "tls-cert", "", "PEM `file` with this node's certificate, which has its ID as a DNS or URI name")
	flags.StringVar(&a.keyFile, "tls-key", "", "PEM `file` with the certificate's private key")
	flags.StringVar(&a.caFile, "tls-ca", "", "PEM `file` with the CAs of the other nodes")
	flags.StringVar(&a.dataDir, "data", "", "keep the map in this `folder` (default: in memory)")
	flags.StringVar(&a.api, "api", "", "serve put, get and the rest on a Unix socket at this `path`, or on TCP at HOST:PORT (default: off)")
	flags.StringVar(&a.tokenFile, "api-token", "", "`file` with the token that -api asks for, from 'earshot keygen' (required on TCP)")
	flags.StringVar(&a.exportDir, "export", "", "keep this `folder` equal to the map, with a file for each key")
	flags.StringVar(&a.onChange.Path, "on-change", "", "run this `program`, with no shell, after exported files change; it reads the keys from standard input")
	flags.Func("on-change-arg", "an `argument` for that program; may be repeated", appendTo(&a.onChange.Args))
	flags.DurationVar(&a.onChange.Timeout, "on-change-timeout", 30*time.Second, "kill that program after this long")
	if err := parseFlags(flags, args, std, agentHelp); err != nil {
		return nil, err
	}
	a.log = slog.New(slog.NewTextHandler(std.err, &slog.HandlerOptions{Level: level}))
	if problem := a.flagProblem(); problem != "" {
		return nil, usagef("%s (see 'earshot help agent')", problem)
	}
	if a.reloadEvery < 0 || a.drain <= 0 {
		return nil, usagef("-drain must be more than 0, and -reload cannot be less")
	}
	if a.onChange.Path != "" {
		if _, err := exec.LookPath(a.onChange.Path); err != nil {
			return nil, usagef("-on-change takes one program, and no shell runs it; give its arguments by -on-change-arg: %w", err)
		}
	}
	return a, nil
}

// flagProblem returns what is wrong with the choice of flags, if anything.
func (a *agent) flagProblem() string {
	anyTLS := a.certFile+a.keyFile+a.caFile != ""
	switch {
	case a.id == "":
		return "-id is required"
	case a.secretFile == "" && !anyTLS:
		return "-secret is required, or else -tls-cert, -tls-key and -tls-ca"
	case a.secretFile != "" && anyTLS:
		return "give either -secret or the -tls flags"
	case anyTLS && (a.certFile == "" || a.keyFile == "" || a.caFile == ""):
		return "-tls-cert, -tls-key and -tls-ca go together"
	case a.peersFile == "" && !a.findsPeers():
		return "-peers is required, or else -join or -dns"
	case a.dns != "" && (a.peersFile != "" || len(a.seeds) > 0):
		return "-dns takes the place of -peers and -join"
	case a.peersFile == "" && a.listen == "":
		return "-listen is required with -join or -dns"
	case a.advertise != "" && len(a.seeds) == 0:
		return "-advertise needs -join"
	case len(a.zone) > wire.MaxName:
		return fmt.Sprintf("-zone has %d bytes, over the limit of %d", len(a.zone), wire.MaxName)
	case a.tokenFile != "" && a.api == "":
		return "-api-token needs -api"
	case a.onChange.Path != "" && a.exportDir == "":
		return "-on-change needs -export"
	case a.onChange.Path == "" && len(a.onChange.Args) > 0:
		return "-on-change-arg needs -on-change"
	case a.onChange.Timeout <= 0:
		return "-on-change-timeout must be more than 0"
	case a.dataDir != "" && a.exportDir != "" && isInside(a.dataDir, a.exportDir):
		return "-data cannot be in the -export folder, where any key could name its files"
	case a.isMember() && strings.HasPrefix(a.topic, "earshot/"):
		return fmt.Sprintf("-topic %q: the agent's own topics start with earshot/", a.topic)
	}
	return ""
}

func (a *agent) keepsMap() bool { return a.dataDir != "" || a.api != "" || a.exportDir != "" }

func (a *agent) isMember() bool { return a.keepsMap() || a.findsPeers() }

func (a *agent) findsPeers() bool { return len(a.seeds) > 0 || a.dns != "" }

// isInside reports whether a path is dir or is under it. Neither need exist yet.
func isInside(path, dir string) bool {
	rel, err := filepath.Rel(resolve(dir), resolve(path))
	return err == nil && filepath.IsLocal(rel)
}

// resolve follows the links in as much of a path as exists.
func resolve(path string) string {
	path, _ = filepath.Abs(path)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}
