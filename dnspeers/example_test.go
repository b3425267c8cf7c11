package dnspeers_test

import (
	"context"
	"log"
	"os"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/dnspeers"
)

// A pod lists the other pods of its headless service. It takes a new one as a guest until
// its own lookups show that one too.
func ExampleFollow() {
	id, _ := os.Hostname()
	n, err := earshot.New(id,
		earshot.WithListenAddr(":7946"),
		earshot.WithSecret([]byte(os.Getenv("CLUSTER_SECRET"))),
		earshot.WithGuests(func(string) bool { return true }))
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()
	log.Print(dnspeers.Follow(context.Background(), n, "_earshot._udp.db.prod.svc.cluster.local"))
}
