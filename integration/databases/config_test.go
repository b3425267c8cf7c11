package databases

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/reconcile/sqltable"
)

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func TestNamesAreQuoted(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		for _, name := range []string{"order", "t", "u", "k", `a.b "c"; DROP TABLE x; -- ?$1'`, "MixedCase"} {
			config := sqltable.Config{Table: name, Key: []string{"select", "c0"}, Version: `ver"sion`, Deleted: "a.b", TombstoneTTL: time.Hour}
			table := "CREATE TABLE " + quote(name) + ` ("select" text, c0 integer, "ver""sion" timestamptz, "a.b" boolean,
				"Größe ?" text, "$1
				" text, t text, column1 text, PRIMARY KEY ("select", c0))`
			a, b := create(t, from, table), create(t, to, table)
			a.exec("INSERT INTO " + quote(name) + ` VALUES ('s', 1, '2024-01-02', false, 'g', 'd', 't', 'c'), ('new', 1, NULL, false, 'n', '', '', '')`)
			b.exec("INSERT INTO " + quote(name) + ` VALUES ('s', 1, '2024-01-01', false, '', '', '', ''), ('old', 1, '2020-01-01', true, '', '', '', '')`)
			settle(t, a.table(config), b.table(config))
			_, err := b.table(config).Purge(t.Context())
			check(t, err)
			b.want("n ; g t", `SELECT "Größe ?", x.t FROM `+quote(name)+` AS x ORDER BY "select"`)
		}
	})
}

func TestTableInAnotherSchema(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		db, config := create(t, driver, itemsTable, "INSERT INTO items VALUES (1, 1, 'x')"), items()
		db.SetMaxOpenConns(1) // an attached database belongs to one connection
		config.Schema = `Other."` + rand.Text()
		db.exec(db.pick("ATTACH ':memory:' AS ", "CREATE SCHEMA ") + quote(config.Schema))
		defer db.exec(db.pick("DETACH "+quote(config.Schema), "DROP SCHEMA "+quote(config.Schema)+" CASCADE"))
		db.exec("CREATE TABLE " + quote(config.Schema) + ".items (NAME text, Version bigint, Id bigint UNIQUE)")
		settle(t, db.table(items()), db.table(config))
		db.want("x 1 1", "SELECT * FROM "+quote(config.Schema)+".items")
	})
}

func TestColumnsLeftOutStayLocal(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		a := create(t, from, itemsTable, "INSERT INTO items VALUES (1, 2, 'new'), (2, 1, 'new')")
		b := create(t, to, itemsTable, "ALTER TABLE items ADD note text NOT NULL DEFAULT 'none'", "INSERT INTO items VALUES (1, 1, 'old', 'mine')")
		config := items()
		config.Columns = []string{"name", "id"}
		settle(t, a.table(items()), b.table(config))
		b.want("1 2 new mine; 2 1 new none", "SELECT * FROM items ORDER BY id")
	})
}

func TestMistakesAreFoundAtTheStart(t *testing.T) {
	type config = sqltable.Config
	eachDriver(t, func(t *testing.T, driver string) {
		db := create(t, driver, `CREATE TABLE items (id bigint PRIMARY KEY, version bigint, name text NOT NULL, part integer, doc json,
			twice bigint GENERATED ALWAYS AS (id * 2) STORED)`, "CREATE UNIQUE INDEX some_parts ON items (part) WHERE part > 0",
			"CREATE UNIQUE INDEX folded ON items (lower(name))", "CREATE INDEX names ON items (name)", "CREATE VIEW seen AS SELECT * FROM items")
		for _, c := range []struct {
			want   string
			change func(*config)
		}{
			{"needs Table, Key and Version", func(c *config) { *c = config{} }},
			{`"itemz": there is no such table`, func(c *config) { c.Table = "itemz" }},
			{"Config.Schema", func(c *config) { c.Table = "public.items" }},
			{"nowhere", func(c *config) { c.Schema = "nowhere" }},
			{"NUL", func(c *config) { c.Table = "items\x00" }},
			{`no column "idd", only "id", "version"`, func(c *config) { c.Key = []string{"idd"} }},
			{`no column "v"`, func(c *config) { c.Version = "v" }},
			{`no column "gone"`, func(c *config) { c.Deleted = "gone" }},
			{`no column ""`, func(c *config) { c.Columns = []string{"name", ""} }},
			{`no column "x"`, func(c *config) { c.Types = map[string]string{"x": "text"} }},
			{`the type "words"`, func(c *config) { c.Types = map[string]string{"name": "words"} }},
			{`unique index on exactly ("name")`, func(c *config) { c.Key = []string{"name"} }},
			{`unique index on exactly ("part")`, func(c *config) { c.Key = []string{"part"} }},
			{`unique index on exactly ("id", "name")`, func(c *config) { c.Key = []string{"id", "name"} }},
			{"unique index", func(c *config) { c.Table = "seen" }},
			{"twice", func(c *config) { c.Key = []string{"id", "ID"} }},
			{"part of the key", func(c *config) { c.Version = "id" }},
			{"does not serve as a key or version", func(c *config) { c.Version = "doc" }},
			{`"name" is NOT NULL`, func(c *config) { c.Columns = []string{"part"} }},
			{`"twice" is generated`, func(c *config) { c.Columns = []string{"name", "twice"} }},
			{"want boolean, integer or timestamp", func(c *config) { c.Deleted = "name" }},
			{"needs Config.Deleted", func(c *config) { c.TombstoneTTL = time.Hour }},
			{"has to be a timestamp", func(c *config) { c.Deleted, c.TombstoneTTL = "part", time.Hour }},
			{"negative", func(c *config) { c.TombstoneTTL = -1 }},
			{"TimeLayout", func(c *config) { c.TimeLayout = time.Kitchen }},
		} {
			config := items()
			c.change(&config)
			_, err := sqltable.New(t.Context(), db.DB, config)
			wantError(t, err, c.want)
		}

		table := db.table(items())
		_, err := table.Key(1, 2)
		wantError(t, err, `2 values for the key ("id")`)
		_, err = table.Key(struct{}{})
		wantError(t, err, `"id"`)
		_, err = table.Purge(t.Context())
		wantError(t, err, "TombstoneTTL")
		if driver == pg {
			config := items()
			config.Types = map[string]string{"name": "uuid"}
			_, err = sqltable.New(t.Context(), db.DB, config)
			wantError(t, err, "cannot treat as uuid")
		}
	})
}

func TestADroppedColumnIsAnError(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		db := create(t, driver, itemsTable, "INSERT INTO items VALUES (1, 1, 'x')")
		table := db.table(items())
		rows, err := rowsOf(t, table)
		check(t, err)
		db.exec("ALTER TABLE items DROP COLUMN name")
		_, err = table.Get(t.Context(), []string{"1"})
		wantError(t, err, "items", "name")
		wantError(t, table.Merge(t.Context(), rows), "items", "name")
		wantError(t, table.Scan(t.Context(), func(string, []byte) error { return nil }), "items", "name")
	})
}
