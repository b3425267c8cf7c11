package earshotstatus

import (
	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

// Parts are what runs on a node, for [HandlerFor] to show beside it. Any may be nil.
type Parts struct {
	Members *members.List
	Maps    map[string]*replica.Map      // by name
	Tables  map[string]*reconcile.Syncer // by name
}

// snapshot is the JSON. With no parts it is the node's Stats alone.
type snapshot struct {
	earshot.Stats
	Members *membership                `json:"members,omitempty"`
	Maps    map[string]replica.Stats   `json:"maps,omitempty"`
	Tables  map[string]reconcile.Stats `json:"tables,omitempty"`
}

func (p Parts) snapshot(n *earshot.Node) snapshot {
	return snapshot{
		Stats: n.Stats(), Members: membershipOf(p.Members),
		Maps: statsOf(p.Maps, (*replica.Map).Stats), Tables: statsOf(p.Tables, (*reconcile.Syncer).Stats),
	}
}

func statsOf[P, S any](parts map[string]*P, stats func(*P) S) map[string]S {
	all := make(map[string]S, len(parts))
	for name, part := range parts {
		if part != nil {
			all[name] = stats(part)
		}
	}
	return all
}
