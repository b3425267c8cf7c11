package boltstore_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica"
	"github.com/earshot-go/earshot/replica/boltstore"
)

// The second run of a service finds what the first one wrote.
func ExampleOpen() {
	must := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	dir, err := os.MkdirTemp("", "boltstore-")
	must(err)
	defer os.RemoveAll(dir)

	for run := range 2 {
		node, err := earshot.New("a", earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret([]byte("32 or more bytes that the cluster shares")))
		must(err)
		store, err := boltstore.Open(filepath.Join(dir, "config.db"))
		must(err)
		if store.Recovered() {
			log.Print("config.db had a torn page, and is back at its last whole commit")
		}
		config, err := replica.Open(node, "config", replica.WithStore(store))
		must(err)

		value, err := config.Get("last-run")
		fmt.Printf("%q %v\n", value, err)
		must(config.Set(context.Background(), "last-run", fmt.Append(nil, "run ", run)))

		must(config.Close()) // the map first, then what it borrowed
		must(store.Close())
		must(node.Close())
	}
	// Output:
	// "" replica: key not found
	// "run 0" <nil>
}
