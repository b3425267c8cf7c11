// Members joins a cluster by a seed, and prints who comes and goes. Run each in a terminal:
//
//	export SECRET=$(go run ./cmd/earshot keygen)
//	go run ./examples/members a 127.0.0.1:7001
//	go run ./examples/members b 127.0.0.1:7002 127.0.0.1:7001
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
)

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: SECRET=... members ID ADDRESS [SEED...]")
	}
	node, err := earshot.New(os.Args[1], earshot.WithListenAddr(os.Args[2]),
		earshot.WithSecret([]byte(os.Getenv("SECRET"))), earshot.WithGuests(func(string) bool { return true }))
	if err != nil {
		log.Fatal(err)
	}
	list, err := members.Join(node, []byte("v1"), members.WithSeeds("", os.Args[3:]...), members.WithLogger(slog.Default()))
	if err != nil {
		log.Fatal(err)
	}
	ctx, _ := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	fmt.Println("others can join by", node.Addr())
	for event := range list.Watch(ctx) {
		fmt.Printf("%s %s (%s), which makes %d\n", event.Member.ID, event.Kind, event.Member.Meta, len(list.All()))
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	err = errors.Join(list.Leave(ctx), node.Shutdown(ctx))
	if cancel(); err != nil {
		log.Fatal(err)
	}
}
