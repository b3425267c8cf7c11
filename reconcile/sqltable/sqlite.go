package sqltable

import (
	"cmp"
	"context"
	"database/sql"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// sqliteParameters is the limit of a statement in SQLite before 3.32.
	sqliteParameters = 999

	// sqliteRows is the most rows in a statement. Longer ones cost more to parse than they save.
	sqliteRows = 128

	// A writer that waits for SQLite's lock tries again every 100 ms, and would never get it
	// between one merge and the next. So after sqliteStint of writing, it is left free for
	// sqliteRest.
	sqliteStint = time.Second
	sqliteRest  = 110 * time.Millisecond
)

type sqlite struct {
	schema, table string

	turn        chan struct{} // held by the one call that writes; it guards the rest
	began, last time.Time     // of the present stint
}

func newSQLite() *sqlite { return &sqlite{turn: make(chan struct{}, 1)} }

func (s *sqlite) describe(ctx context.Context, db *sql.DB, schema, table string) (*catalog, error) {
	s.schema, s.table = cmp.Or(schema, "main"), table
	cat := &catalog{table: quote(s.schema) + "." + quote(table)}
	rows, err := db.QueryContext(ctx, `SELECT name, type, "notnull", dflt_value IS NOT NULL, pk > 0, hidden > 0
		FROM pragma_table_xinfo($1, $2) ORDER BY cid`, table, s.schema)
	if err != nil {
		return nil, err
	}
	var name, declared string
	var notNull, hasDefault, inPrimary, generated bool
	var primary []indexed
	err = eachRow(rows, func() {
		c := &column{name: name, nullable: !notNull, required: notNull && !hasDefault && !generated, generated: generated}
		c.typ, c.affinity = sqliteType(declared)
		c.guarded = c.affinity == affinityAny || c.affinity == affinityNumeric
		if cat.columns = append(cat.columns, c); inPrimary {
			primary = append(primary, indexed{column: c})
		}
	}, &name, &declared, &notNull, &hasDefault, &inPrimary, &generated)
	if err != nil || len(cat.columns) == 0 {
		return nil, err
	}

	rows, err = db.QueryContext(ctx, `SELECT x.seqno, x.cid, x.coll, l.origin = 'pk'
		FROM pragma_index_list($1, $2) AS l, pragma_index_xinfo(l.name, $2) AS x
		WHERE l."unique" AND NOT l.partial AND x.key ORDER BY l.origin <> 'pk', l.name, x.seqno`, table, s.schema)
	if err != nil {
		return nil, err
	}
	var position, id int
	var collation string
	err = eachRow(rows, func() {
		if inPrimary {
			primary = nil
		}
		cat.addIndexed(position == 0, id, collation)
	}, &position, &id, &collation, &inPrimary)
	if len(primary) == 1 { // a primary key with no index is the rowid
		primary[0].nullable, primary[0].required = false, false
		cat.unique = slices.Insert(cat.unique, 0, primary)
	}
	if err != nil {
		return nil, err
	}
	cat.timeLayout, err = driverTimeLayout(ctx, db)
	return cat, err
}

func (s *sqlite) transact(ctx context.Context, db *sql.DB, l *layout, write bool, f func(*sql.Tx) error) error {
	if !write {
		return inTransaction(ctx, db, &sql.TxOptions{ReadOnly: true}, "", f)
	}
	select {
	case s.turn <- struct{}{}:
		defer func() { s.last = time.Now(); <-s.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if idle := time.Since(s.last); idle >= sqliteRest || time.Since(s.began) > sqliteStint {
		if err := sleep(ctx, sqliteRest-idle); err != nil {
			return err
		}
		s.began = time.Now()
	}
	// A statement that writes nothing takes the lock before anything is read, as BEGIN
	// IMMEDIATE would, for which database/sql has no option.
	return inTransaction(ctx, db, nil, "DELETE FROM "+l.table+" WHERE 0", f)
}

// selects puts a letter before text that the driver might otherwise turn into a time.
func (*sqlite) selects(c *column) string {
	if !c.guarded {
		return c.ref()
	}
	return "CASE typeof(" + c.ref() + ") WHEN 'text' THEN 's' || " + c.ref() + " ELSE " + c.ref() + " END"
}

func (*sqlite) read(c *column, src any) (value, error) {
	v, err := fromDriver(src)
	if c.guarded && v.class == classText {
		v.s = strings.TrimPrefix(v.s, "s")
	}
	return v, err
}

func sqliteArgument(v value) any {
	switch v.class {
	case classNull:
		return nil
	case classInteger:
		return v.n
	case classFloat:
		return v.float()
	case classBlob:
		return []byte(v.s)
	}
	return v.text()
}

// appendArguments appends the values of some columns. Keys are already as they are stored.
func appendArguments(args []any, l *layout, columns []*column, r record) []any {
	for _, c := range columns {
		v := r[c.index]
		if c.index >= len(l.keys) {
			v = c.asStored(v)
		}
		args = append(args, sqliteArgument(v))
	}
	return args
}

func (c indexed) collate() string {
	if c.collation == "" {
		return ""
	}
	return " COLLATE " + quote(c.collation)
}

func (*sqlite) cursor(l *layout, r record) (string, []any, error) {
	var args []any
	cursor := join(l.order, ", ", func(i int, c indexed) string {
		args = append(args, sqliteArgument(r[c.index]))
		return parameter(i) + c.collate()
	})
	return cursor, args, nil
}

func (*sqlite) accepts(*layout, record) error { return nil }

// inChunks prepares the statement for a number of rows, at most that many, and runs it on
// each chunk with the values of these columns.
func inChunks(ctx context.Context, tx *sql.Tx, l *layout, columns []*column, rows []record, most int,
	statement func(values string) string, run func(*sql.Stmt, []any) error,
) error {
	var stmt *sql.Stmt
	var args []any
	size, tuple := 0, "(?"+strings.Repeat(",?", len(columns)-1)+")"
	for chunk := range slices.Chunk(rows, max(1, min(most, sqliteParameters/len(columns)))) {
		if len(chunk) != size { // the first chunk, and a shorter last one
			var err error
			size = len(chunk)
			if stmt, err = tx.PrepareContext(ctx, statement(tuple+strings.Repeat(","+tuple, size-1))); err != nil {
				return err
			}
			defer stmt.Close()
		}
		args = args[:0]
		for _, r := range chunk {
			args = appendArguments(args, l, columns, r)
		}
		if err := run(stmt, args); err != nil {
			return err
		}
	}
	return nil
}

func execute(ctx context.Context) func(*sql.Stmt, []any) error {
	return func(stmt *sql.Stmt, args []any) error {
		_, err := stmt.ExecContext(ctx, args...)
		return err
	}
}

// sqliteMatch compares the key with operands, as the key's index does.
func sqliteMatch(l *layout, operand func(index int) string) string {
	return join(l.order, " AND ", func(_ int, c indexed) string { return c.ref() + " = " + operand(c.index) + c.collate() })
}

// lookup need not lock, since a transaction that writes has the whole database.
func (s *sqlite) lookup(ctx context.Context, tx *sql.Tx, l *layout, keys []record, _ bool, visit func(record)) error {
	match := sqliteMatch(l, func(i int) string { return "k.column" + strconv.Itoa(i+1) })
	return inChunks(ctx, tx, l, l.keys, keys, sqliteRows, func(values string) string {
		return "SELECT " + selectList(s, l.columns) + " FROM (VALUES " + values + ") AS k CROSS JOIN " + l.table + " AS t ON " + match
	}, func(stmt *sql.Stmt, args []any) error {
		rows, err := stmt.QueryContext(ctx, args...)
		if err != nil {
			return err
		}
		return eachRecord(rows, s, l, l.columns, visit)
	})
}

func (s *sqlite) triggered(ctx context.Context, tx *sql.Tx, _ *layout) (yes bool, err error) {
	err = tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM (SELECT type, tbl_name FROM `+quote(s.schema)+`.sqlite_master
		UNION ALL SELECT type, tbl_name FROM sqlite_temp_master) WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE)`, s.table).Scan(&yes)
	return yes, err
}

func (s *sqlite) query(ctx context.Context, tx *sql.Tx, l *layout, columns []*column, from string, args []any, visit func(record)) error {
	return queryRecords(ctx, tx, s, l, columns, from, args, visit)
}

// foreignKeys fills in the parent's primary key where a foreign key names no columns.
func (s *sqlite) foreignKeys(ctx context.Context, tx *sql.Tx, _ *layout) ([]foreignKey, error) {
	return readForeignKeys(ctx, tx, `SELECT k.seq = 0, ?1, k."table", k."from",
			coalesce(k."to", (SELECT name FROM pragma_table_info(k."table", ?1) WHERE pk = k.seq + 1), ''),
			m.name = ?2 COLLATE NOCASE AS outgoing, k."table" = ?2 COLLATE NOCASE AS incoming
		FROM `+quote(s.schema)+`.sqlite_master AS m, pragma_foreign_key_list(m.name, ?1) AS k
		WHERE m.type = 'table' AND (outgoing OR incoming) ORDER BY m.name, k.id, k.seq`, s.schema, s.table)
}

// uniqueColumns looks for the columns of an expression in the index's text, which is all that SQLite shows of it.
func (s *sqlite) uniqueColumns(ctx context.Context, tx *sql.Tx, _ *layout) ([]string, error) {
	return queryNames(ctx, tx, `SELECT c.name FROM pragma_index_list(?2, ?1) AS l, pragma_index_info(l.name, ?1) AS x, pragma_table_info(?2, ?1) AS c
		WHERE l."unique" AND (x.name = c.name OR x.cid = -2 AND EXISTS (
			SELECT 1 FROM `+quote(s.schema)+`.sqlite_master AS m WHERE m.name = l.name AND instr(lower(substr(m.sql, instr(m.sql, '('))), lower(c.name))))`,
		s.schema, s.table)
}

func (*sqlite) orphans(ctx context.Context, tx *sql.Tx, l *layout, k foreignKey, from []*column, rows []record, visit func(int)) error {
	match := join(k.to, " AND ", func(_ int, name string) string { return "p." + quote(name) + " = ?" })
	place := 0
	return inChunks(ctx, tx, l, from, rows, 1, func(string) string {
		return "SELECT EXISTS (SELECT 1 FROM " + k.parent + " AS p WHERE " + match + ")"
	}, func(stmt *sql.Stmt, args []any) error {
		var found bool
		if err := stmt.QueryRowContext(ctx, args...).Scan(&found); err != nil {
			return err
		}
		if !found {
			visit(place)
		}
		place++
		return nil
	})
}

func (*sqlite) exact(c *column, v value) bool {
	stored := c.asStored(v)
	if stored != v {
		before, _ := c.typ.canonical(v)
		if after, _ := c.typ.canonical(stored); after != before {
			return false
		}
	}
	return c.affinity.keeps(v) && c.affinity.keeps(stored)
}

// insert and update say OR ABORT to overrule an ON CONFLICT REPLACE in the table's
// definition, which would delete some other row without a tombstone.
func (*sqlite) insert(ctx context.Context, tx *sql.Tx, l *layout, rows []record) error {
	return inChunks(ctx, tx, l, l.columns, rows, sqliteRows, func(values string) string {
		return "INSERT OR ABORT INTO " + l.table + " (" + names(l.columns) + ") VALUES " + values
	}, execute(ctx))
}

func (*sqlite) update(ctx context.Context, tx *sql.Tx, l *layout, rows []record) error {
	return inChunks(ctx, tx, l, l.columns, rows, 1, func(string) string {
		set := join(l.columns[len(l.keys):], ", ", func(_ int, c *column) string { return quote(c.name) + " = " + numbered(c.index) })
		return "UPDATE OR ABORT " + l.table + " AS t SET " + set + " WHERE " + sqliteMatch(l, numbered)
	}, execute(ctx))
}

func (*sqlite) remove(ctx context.Context, tx *sql.Tx, l *layout, keys []record) error {
	return inChunks(ctx, tx, l, l.keys, keys, 1, func(string) string {
		return "DELETE FROM " + l.table + " AS t WHERE " + sqliteMatch(l, numbered)
	}, execute(ctx))
}

func numbered(index int) string { return "?" + strconv.Itoa(index+1) }
