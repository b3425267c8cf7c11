package sqltable

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
)

// postgres sends a batch as one array of text for each column. So every statement has the
// same text and a few parameters, however many rows there are, and any driver can send it.
type postgres struct{}

// postgresSettings begins every transaction.
//
// The wait for a lock is far shorter than the second after which PostgreSQL looks for a
// deadlock, so it is this transaction that gives way, and not the application's. Drivers
// keep plans, and one made while the table was empty would read all of it for every key.
const postgresSettings = `SELECT set_config('lock_timeout', '100ms', true), set_config('enable_seqscan', 'off', true),
	set_config('jit', 'off', true)`

// postgresColumns follows each domain down to its base type.
const postgresColumns = `WITH RECURSIVE typed AS (
		SELECT attnum, atttypid AS type, atttypmod AS modifier FROM pg_attribute
		WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped
	UNION ALL
		SELECT attnum, typbasetype, typtypmod FROM typed JOIN pg_type ON oid = type AND typtype = 'd')
	SELECT attnum, attname, format_type(type, modifier), format_type(type, -1), attnotnull,
		atthasdef OR attidentity <> '', attgenerated <> '', attidentity = 'a'
	FROM typed JOIN pg_type ON oid = type AND typtype <> 'd' JOIN pg_attribute USING (attnum)
	WHERE attrelid = $1::text::regclass ORDER BY attnum`

const postgresIndexes = `SELECT k.position, k.attnum
	FROM pg_index, unnest(indkey::int2[]) WITH ORDINALITY AS k(attnum, position)
	WHERE indrelid = $1::text::regclass AND indisunique AND indisvalid AND indpred IS NULL AND k.position <= indnkeyatts
	ORDER BY NOT indisprimary, indexrelid, k.position`

func (postgres) describe(ctx context.Context, db *sql.DB, schema, table string) (*catalog, error) {
	name := quote(table)
	if schema != "" {
		name = quote(schema) + "." + name
	}
	err := db.QueryRowContext(ctx, `SELECT nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE c.oid = to_regclass($1::text)`, name).Scan(&schema, &table)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	cat := &catalog{table: quote(schema) + "." + quote(table)}

	rows, err := db.QueryContext(ctx, postgresColumns, cat.table)
	if err != nil {
		return nil, err
	}
	var numbers []int
	var number, position int
	var declared, cast string
	var notNull, hasDefault, generated, identity bool
	err = eachRow(rows, func() {
		typ := postgresType(declared)
		numbers = append(numbers, number)
		cat.columns = append(cat.columns, &column{
			name: name, typ: typ, stored: typ.kind, cast: cast,
			printed:  typ.kind == kindText && !slices.Contains([]string{"text", "character varying", "bpchar"}, cast),
			nullable: !notNull, required: notNull && !hasDefault, generated: generated, identity: identity,
		})
	}, &number, &name, &declared, &cast, &notNull, &hasDefault, &generated, &identity)
	if err != nil {
		return nil, err
	}

	if rows, err = db.QueryContext(ctx, postgresIndexes, cat.table); err != nil {
		return nil, err
	}
	return cat, eachRow(rows, func() { cat.addIndexed(position == 1, slices.Index(numbers, number), "") }, &position, &number)
}

func (postgres) transact(ctx context.Context, db *sql.DB, _ *layout, write bool, f func(*sql.Tx) error) error {
	return inTransaction(ctx, db, &sql.TxOptions{Isolation: sql.LevelReadCommitted, ReadOnly: !write}, postgresSettings, f)
}

func (postgres) cursor(l *layout, r record) (string, []any, error) {
	var args []any
	for _, c := range l.order {
		text, err := postgresText(c.column, r[c.index])
		if err != nil {
			return "", nil, err
		}
		args = append(args, text)
	}
	cursor := join(l.order, ", ", func(i int, c indexed) string { return parameter(i) + "::text::" + c.cast })
	return cursor, args, nil
}

// unnest returns the relation u, with a column of text for each of these.
func unnest(columns []*column) string {
	return "unnest(" + join(columns, ", ", func(i int, _ *column) string { return parameter(i) + "::text::text[]" }) +
		") WITH ORDINALITY AS u(" + join(columns, ", ", func(_ int, c *column) string { return "c" + strconv.Itoa(c.index) }) + ")"
}

// sent returns the column's value in u. The cast has no length, which would cut text short.
func (c *column) sent() string { return fmt.Sprintf("u.c%d::%s", c.index, c.cast) }

func postgresMatch(l *layout) string {
	return join(l.keys, " AND ", func(_ int, c *column) string { return c.ref() + " = " + c.sent() })
}

func (p postgres) lookup(ctx context.Context, tx *sql.Tx, l *layout, keys []record, lock bool, visit func(record)) error {
	if len(keys) == 0 {
		return nil
	}
	args, err := postgresArrays(l.keys, keys)
	if err != nil {
		return err
	}
	// The LIMIT keeps the planner to one search of the index for each key.
	one := "SELECT " + join(l.columns, ", ", func(_ int, c *column) string { return c.ref() }) +
		" FROM " + l.table + " AS t WHERE " + postgresMatch(l) + " LIMIT 1"
	if lock {
		one += " FOR NO KEY UPDATE"
	}
	return p.query(ctx, tx, l, l.columns, unnest(l.keys)+", LATERAL ("+one+") AS t", args, visit)
}

// postgresPrinting sets all that bears on the text of a value, and returns the old settings.
const postgresPrinting = `WITH old AS MATERIALIZED (SELECT name, value, current_setting(name) AS setting FROM json_each_text($1::text::json) AS s(name, value))
	SELECT json_object_agg(name, setting)::text, count(set_config(name, value, true)) FROM old`

const plainPrinting = `{"TimeZone": "UTC", "DateStyle": "ISO, MDY", "IntervalStyle": "postgres", "bytea_output": "hex", "extra_float_digits": "3"}`

// query has every server print intervals, ranges and arrays alike. The settings are put back
// afterwards, for the sake of triggers and defaults.
func (p postgres) query(ctx context.Context, tx *sql.Tx, l *layout, columns []*column, from string, args []any, visit func(record)) error {
	if !slices.ContainsFunc(columns, func(c *column) bool { return c.printed }) {
		return queryRecords(ctx, tx, p, l, columns, from, args, visit)
	}
	var old string
	if err := tx.QueryRowContext(ctx, postgresPrinting, plainPrinting).Scan(&old, new(int)); err != nil {
		return err
	}
	if err := queryRecords(ctx, tx, p, l, columns, from, args, visit); err != nil {
		return err
	}
	_, err := tx.ExecContext(ctx, postgresPrinting, old)
	return err
}

// foreignKeys leaves out the copies of a key that PostgreSQL makes for a parent's partitions.
func (postgres) foreignKeys(ctx context.Context, tx *sql.Tx, l *layout) ([]foreignKey, error) {
	return readForeignKeys(ctx, tx, `SELECT k.position = 1, nspname, relname, f.attname, p.attname, conrelid = own, confrelid = own
		FROM CAST($1::text AS regclass) AS own, pg_constraint c, unnest(conkey, confkey) WITH ORDINALITY AS k(child, parent, position),
			pg_attribute f, pg_attribute p, pg_class r, pg_namespace n
		WHERE contype = 'f' AND (conrelid = own AND conparentid = 0 OR confrelid = own) AND r.oid = confrelid AND n.oid = relnamespace
			AND (f.attrelid, f.attnum) = (conrelid, child) AND (p.attrelid, p.attnum) = (confrelid, parent)
		ORDER BY c.oid, k.position`, l.table)
}

func (postgres) uniqueColumns(ctx context.Context, tx *sql.Tx, l *layout) ([]string, error) {
	return queryNames(ctx, tx, `SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid
		WHERE indrelid = $1::text::regclass AND indisunique AND (attnum = ANY (indkey) OR indexprs IS NOT NULL AND EXISTS (
			SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = indrelid AND refobjsubid = attnum))`,
		l.table)
}

func (postgres) orphans(ctx context.Context, tx *sql.Tx, _ *layout, k foreignKey, from []*column, rows []record, visit func(int)) error {
	args, err := postgresArrays(from, rows)
	if err != nil {
		return err
	}
	match := join(from, " AND ", func(i int, c *column) string { return "p." + quote(k.to[i]) + " = " + c.sent() })
	result, err := tx.QueryContext(ctx, "SELECT u.ordinality - 1 FROM "+unnest(from)+
		" WHERE (SELECT true FROM "+k.parent+" AS p WHERE "+match+" LIMIT 1) IS NULL", args...)
	if err != nil {
		return err
	}
	var place int
	return eachRow(result, func() { visit(place) }, &place)
}

// triggered also counts rules, policies, and partitions, which may have triggers of their own.
func (postgres) triggered(ctx context.Context, tx *sql.Tx, l *layout) (yes bool, err error) {
	err = tx.QueryRowContext(ctx, `SELECT relhasrules OR relhassubclass OR relrowsecurity
		OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal)
		FROM pg_class c WHERE oid = $1::text::regclass`, l.table).Scan(&yes)
	return yes, err
}

func postgresExec(ctx context.Context, tx *sql.Tx, statement string, columns []*column, rows []record) error {
	if len(rows) == 0 {
		return nil
	}
	args, err := postgresArrays(columns, rows)
	if err == nil {
		_, err = tx.ExecContext(ctx, statement, args...)
	}
	return err
}

func (postgres) insert(ctx context.Context, tx *sql.Tx, l *layout, rows []record) error {
	values := join(l.columns, ", ", func(_ int, c *column) string { return c.sent() })
	return postgresExec(ctx, tx, "INSERT INTO "+l.table+" ("+names(l.columns)+") OVERRIDING SYSTEM VALUE SELECT "+values+
		" FROM "+unnest(l.columns), l.columns, rows)
}

func (postgres) update(ctx context.Context, tx *sql.Tx, l *layout, rows []record) error {
	set := join(l.columns[len(l.keys):], ", ", func(_ int, c *column) string { return quote(c.name) + " = " + c.sent() })
	return postgresExec(ctx, tx, "UPDATE "+l.table+" AS t SET "+set+" FROM "+unnest(l.columns)+" WHERE "+postgresMatch(l), l.columns, rows)
}

func (postgres) remove(ctx context.Context, tx *sql.Tx, l *layout, keys []record) error {
	return postgresExec(ctx, tx, "DELETE FROM "+l.table+" AS t USING "+unnest(l.keys)+" WHERE "+postgresMatch(l), l.keys, keys)
}
