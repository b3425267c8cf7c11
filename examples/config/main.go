// Config pushes a setting across three regions that are joined by single gateways.
// Every service watches a replicated map. The gateways do not open it, and only
// relay.
package main

import (
	"context"
	"fmt"
	"log"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/examples/internal/loopback"
	"github.com/earshot-go/earshot/replica"
)

// regions lists each edge at one end. Europe reaches Asia only by way of America.
var regions = map[string][]string{
	"eu-1": {"eu-2"}, "eu-gateway": {"eu-1", "eu-2", "us-gateway"},
	"us-1": {"us-2"}, "us-gateway": {"us-1", "us-2", "asia-gateway"},
	"asia-1": {"asia-2"}, "asia-gateway": {"asia-1", "asia-2"},
}

const (
	limitKey = "limits/requests"
	founder  = "eu-1"
)

// services holds each service's replica of the configuration, by ID.
type services map[string]*replica.Map

func openServices(nodes []*earshot.Node) (services, error) {
	all := services{}
	for _, n := range nodes {
		if strings.HasSuffix(n.ID(), "-gateway") {
			continue
		}
		// Only one replica may decide that the map is new. The others need a copy.
		var opts []replica.Option
		if n.ID() != founder {
			opts = append(opts, replica.WithoutBootstrap())
		}
		config, err := replica.Open(n, "config", opts...)
		if err != nil {
			all.close()
			return nil, err
		}
		all[n.ID()] = config
	}
	return all, nil
}

func (all services) close() {
	for _, config := range all {
		_ = config.Close() // a map in memory has nothing to flush
	}
}

// await follows the limits until the one for requests has a value. A real service
// stays in this loop, and applies each entry as it comes.
func await(ctx context.Context, config *replica.Map, value string) error {
	for entry, err := range config.Watch(ctx, "limits/") {
		if err != nil {
			return err
		}
		if entry.Key == limitKey && string(entry.Value) == value {
			break
		}
	}
	return nil
}

// push sets the limit at one service, and returns once all have seen it.
func (all services) push(ctx context.Context, from, value string) error {
	if err := all[from].Set(ctx, limitKey, []byte(value)); err != nil {
		return err
	}
	for id, config := range all {
		if err := await(ctx, config, value); err != nil {
			return fmt.Errorf("%s: %w", id, err)
		}
	}
	return nil
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	nodes, stop, err := loopback.Start(regions)
	if err != nil {
		return err
	}
	defer stop()
	all, err := openServices(slices.Collect(maps.Values(nodes)))
	if err != nil {
		return err
	}
	defer all.close()
	for id, config := range all {
		if err := config.WaitReady(ctx); err != nil {
			return fmt.Errorf("%s: %w", id, err)
		}
	}

	// Any node may write. The second write wins because its node had seen the first.
	for _, change := range []struct{ from, value string }{{"eu-1", "100"}, {"asia-2", "250"}} {
		if err := all.push(ctx, change.from, change.value); err != nil {
			return err
		}
		fmt.Printf("%s sets %s to %s\n", change.from, limitKey, change.value)
		for _, id := range slices.Sorted(maps.Keys(all)) {
			value, err := all[id].Get(limitKey)
			if err != nil {
				return err
			}
			fmt.Printf("  %s has %s\n", id, value)
		}
	}
	return nil
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}
