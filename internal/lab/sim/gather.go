package sim

import (
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
)

// Gather calls Gather on the node, as Call does.
func (n *Node) Gather(req proto.Request, timeout time.Duration, done func(proto.Outcome)) error {
	return n.Call((*engine.Engine).Gather, req, timeout, done)
}
