package main

import "context"

// command is one subcommand.
type command struct {
	name    string
	summary string
	run     func(ctx context.Context, args []string, std stdio) error
	// graceful makes an interrupt or SIGTERM end run's context, not the process.
	graceful bool
}

// commands lists the subcommands in the order that help shows them.
func commands() []command {
	return []command{
		{name: "demo", summary: "run a cluster on loopback and check every result", run: runDemo},
		{name: "sim", summary: "count the rounds that each strategy takes on a graph", run: runSim},
		{name: "inspect", summary: "describe a graph: bottlenecks, clusters and expected links", run: runInspect},
		{name: "keygen", summary: "make a cluster secret", run: runKeygen},
		{name: "agent", summary: "run one node: carry lines, and keep a map of configuration", run: runAgent, graceful: true},
		{name: "put", summary: "set a key, and wait until every agent has it", run: runPut},
		{name: "get", summary: "print a key's value", run: runGet},
		{name: "delete", summary: "delete a key", run: runDelete},
		{name: "list", summary: "print the keys", run: runList},
		{name: "watch", summary: "print the keys and values, and then every change", run: runWatch, graceful: true},
		{name: "members", summary: "print the agents, or forget one that is gone", run: runMembers},
		{name: "version", summary: "print the version", run: runVersion},
	}
}
