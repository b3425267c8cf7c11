package members_test

import (
	"context"
	"fmt"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
)

// Two nodes with no list of peers find each other by one address.
func Example() {
	join := func(id, meta string, seeds ...string) (*earshot.Node, *members.List) {
		node, err := earshot.New(id, earshot.WithListenAddr("127.0.0.1:0"),
			earshot.WithSecret([]byte("use 32 or more random bytes instead")),
			earshot.WithGuests(func(string) bool { return true }))
		if err != nil {
			panic(err)
		}
		list, err := members.Join(node, []byte(meta), members.WithSeeds("", seeds...))
		if err != nil {
			panic(err)
		}
		return node, list
	}
	a, first := join("a", "http://10.0.0.1")
	defer a.Close()
	b, second := join("b", "http://10.0.0.2", a.Addr().String())
	defer b.Close()

	ctx := context.Background()
	for event := range first.Watch(ctx) {
		if event.Member.ID != "b" {
			continue
		}
		fmt.Printf("b %s: %s\n", event.Kind, event.Member.Meta)
		if event.Kind == members.Left {
			break
		}
		if err := second.Leave(ctx); err != nil {
			panic(err)
		}
	}
	// Output:
	// b joined: http://10.0.0.2
	// b left: http://10.0.0.2
}
