// Example keeps a table of stock equal in three SQLite databases. The shops are cut apart
// and all go on writing with plain SQL. When they meet again, the tables converge.
package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/reconcile/sqltable"
	_ "modernc.org/sqlite"
)

// replicate is all that an application adds for a table that it already has.
func replicate(ctx context.Context, node *earshot.Node, db *sql.DB) (*reconcile.Syncer, error) {
	table, err := sqltable.New(ctx, db, sqltable.Config{
		Table:   "stock",
		Key:     []string{"item"},
		Version: "version",
		Deleted: "deleted",
	})
	if err != nil {
		return nil, err
	}
	return reconcile.Start(node, "stock", table)
}

const (
	schema = `CREATE TABLE stock (
		item    TEXT PRIMARY KEY,
		count   INTEGER NOT NULL,
		version INTEGER NOT NULL DEFAULT 1,
		deleted BOOLEAN NOT NULL DEFAULT FALSE)`
	add    = `INSERT INTO stock (item, count) VALUES (?, ?)`
	sell   = `UPDATE stock SET count = count - ?, version = version + 1 WHERE item = ?`
	remove = `UPDATE stock SET deleted = TRUE, version = version + 1 WHERE item = ?`
	list   = `SELECT coalesce(group_concat(item || '=' || count, ' ' ORDER BY item), '') FROM stock WHERE NOT deleted`
)

// A shop would be a process of its own.
type shop struct {
	db     *sql.DB
	node   *earshot.Node
	syncer *reconcile.Syncer
}

func (s *shop) open(ctx context.Context, dir, name string, secret []byte) (err error) {
	if s.db, err = sql.Open("sqlite", filepath.Join(dir, name+".db")+"?_pragma=busy_timeout(5000)&_pragma=journal_mode(wal)"); err != nil {
		return err
	}
	if err := s.exec(schema); err != nil {
		return err
	}
	if s.node, err = earshot.New(name, earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret(secret)); err != nil {
		return err
	}
	s.syncer, err = replicate(ctx, s.node, s.db)
	return err
}

func (s *shop) close() {
	if s.syncer != nil {
		s.syncer.Close()
	}
	if s.node != nil {
		s.node.Close()
	}
	if s.db != nil {
		s.db.Close()
	}
}

func (s *shop) exec(statement string, args ...any) error {
	_, err := s.db.Exec(statement, args...)
	return err
}

func (s *shop) peer() earshot.Peer {
	return earshot.Peer{ID: s.node.ID(), Addr: s.node.Addr().String()}
}

// meet links the shops in a line. They would converge by themselves at their next scan;
// Sync saves the wait.
func meet(ctx context.Context, north, centre, south *shop) error {
	err := errors.Join(north.node.SetPeers(centre.peer()), centre.node.SetPeers(north.peer(), south.peer()), south.node.SetPeers(centre.peer()))
	for _, s := range []*shop{north, centre, south} {
		if err == nil {
			err = s.node.WaitReady(ctx)
		}
	}
	for _, s := range []*shop{north, south, centre} {
		if err == nil {
			err = s.syncer.Sync(ctx)
		}
	}
	return err
}

func show(when string, shops ...*shop) error {
	fmt.Println(when)
	for _, s := range shops {
		var stock string
		if err := s.db.QueryRow(list).Scan(&stock); err != nil {
			return err
		}
		fmt.Printf("  %-6s %s\n", s.node.ID(), stock)
	}
	return nil
}

func run(ctx context.Context, dir string) error {
	north, centre, south := new(shop), new(shop), new(shop)
	secret := []byte(rand.Text() + rand.Text())
	for name, s := range map[string]*shop{"north": north, "centre": centre, "south": south} {
		defer s.close()
		if err := s.open(ctx, dir, name, secret); err != nil {
			return err
		}
	}
	return errors.Join(
		north.exec(add, "bolts", 40),
		south.exec(add, "nuts", 25),
		meet(ctx, north, centre, south),
		show("together", north, centre, south),

		north.node.SetPeers(), // the partition
		centre.node.SetPeers(),
		south.node.SetPeers(),
		north.exec(sell, 2, "bolts"),
		north.exec(remove, "nuts"),
		centre.exec(add, "washers", 90),
		south.exec(sell, 1, "bolts"),
		south.exec(sell, 4, "bolts"), // version 3 beats north's 2: the whole row wins
		show("apart", north, centre, south),

		meet(ctx, north, centre, south),
		show("together again", north, centre, south),
	)
}

func main() {
	dir, err := os.MkdirTemp("", "earshot-sqlite-")
	if err != nil {
		log.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	err = errors.Join(run(ctx, dir), os.RemoveAll(dir))
	cancel()
	if err != nil {
		log.Fatal(err)
	}
}
