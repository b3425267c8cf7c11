package replica_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// startNode starts a node that is a peer of the others.
func startNode(id string, others ...*earshot.Node) *earshot.Node {
	n, err := earshot.New(id, earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret([]byte("32 or more bytes that the cluster shares")))
	must(err)
	all := append([]*earshot.Node{n}, others...)
	var peers []earshot.Peer
	for _, member := range all {
		peers = append(peers, earshot.Peer{ID: member.ID(), Addr: member.Addr().String()})
	}
	for _, member := range all {
		must(member.SetPeers(peers...))
	}
	return n
}

func ExampleOpen() {
	ctx, node := context.Background(), startNode("a")
	defer node.Close()
	config, err := replica.Open(node, "config")
	must(err)
	defer config.Close()

	must(config.Set(ctx, "log-level", []byte("debug")))
	value, err := config.Get("log-level")
	fmt.Println(string(value), err)

	must(config.Delete(ctx, "log-level"))
	_, err = config.Get("log-level")
	fmt.Println(errors.Is(err, replica.ErrNotFound))
	// Output:
	// debug <nil>
	// true
}

func ExampleMap_List() {
	ctx, node := context.Background(), startNode("a")
	defer node.Close()
	config, err := replica.Open(node, "config")
	must(err)
	defer config.Close()
	for key, value := range map[string]string{"limits/upload": "10", "limits/download": "50", "owner": "storage"} {
		must(config.Set(ctx, key, []byte(value)))
	}

	for entry, err := range config.List("limits/") {
		must(err)
		fmt.Println(entry.Key, string(entry.Value))
	}
	// Output:
	// limits/download 50
	// limits/upload 10
}

func ExampleMap_Watch() {
	ctx, a := context.Background(), startNode("a")
	defer a.Close()
	b := startNode("b", a)
	defer b.Close()
	here, err := replica.Open(a, "config")
	must(err)
	defer here.Close()
	there, err := replica.Open(b, "config")
	must(err)
	defer there.Close()

	must(there.Set(ctx, "flags/beta", []byte("on")))
	for entry, err := range here.Watch(ctx, "flags/") {
		must(err)
		if entry.Deleted {
			fmt.Println(entry.Key, "was deleted")
			break
		}
		fmt.Println(entry.Key, "is", string(entry.Value))
		must(there.Delete(ctx, entry.Key))
	}
	// Output:
	// flags/beta is on
	// flags/beta was deleted
}

// A node that joins late waits until it has what the others have.
func ExampleMap_WaitReady() {
	ctx, a := context.Background(), startNode("a")
	defer a.Close()
	first, err := replica.Open(a, "config")
	must(err)
	defer first.Close()
	must(first.WaitReady(ctx))
	must(first.Set(ctx, "region", []byte("eu")))

	b := startNode("b", a)
	defer b.Close()
	late, err := replica.Open(b, "config")
	must(err)
	defer late.Close()
	must(late.WaitReady(ctx))
	value, err := late.Get("region")
	fmt.Println(string(value), err)
	// Output: eu <nil>
}

// Node c has not opened the map, so it is the one that lacks the writes.
func ExampleMap_WaitReplicated() {
	ctx, a := context.Background(), startNode("a")
	defer a.Close()
	b := startNode("b", a)
	defer b.Close()
	c := startNode("c", a, b)
	defer c.Close()
	here, err := replica.Open(a, "config")
	must(err)
	defer here.Close()
	there, err := replica.Open(b, "config")
	must(err)
	defer there.Close()

	must(here.WriteBatch(ctx, []replica.Entry{{Key: "limit", Value: []byte("10")}, {Key: "old-limit", Deleted: true}}))
	must(here.WaitReplicated(ctx, "b"))
	value, err := there.Get("limit")
	fmt.Println(string(value), err)

	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if rest, ok := errors.AsType[*earshot.IncompleteError](here.WaitReplicated(brief, "a", "c")); ok {
		fmt.Println("missing:", rest.Missing)
	}
	// Output:
	// 10 <nil>
	// missing: [c]
}

// A high-water mark keeps the greatest value, whichever was written last.
func ExampleWithMerge() {
	ctx, node := context.Background(), startNode("a")
	defer node.Close()
	marks, err := replica.Open(node, "backups", replica.WithMerge(func(_ string, older, newer []byte) []byte {
		if bytes.Compare(older, newer) > 0 {
			return older
		}
		return newer
	}))
	must(err)
	defer marks.Close()

	must(marks.Set(ctx, "orders", []byte("2026-03-02")))
	must(marks.Set(ctx, "orders", []byte("2026-02-27")))
	value, err := marks.Get("orders")
	fmt.Println(string(value), err)
	// Output: 2026-03-02 <nil>
}
