package databases

import (
	"fmt"
	"maps"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/reconcile/sqltable"
)

// A sample is a value as it is put into SQLite, and the same in PostgreSQL's SQL.
type sample struct {
	lite any
	pg   string
}

var kolkata = time.FixedZone("IST", 5*3600+1800)

var samples = []struct {
	lite, pg, as string // the column's type in each, and in SQLite's Config.Types
	values       []sample
}{
	{"integer", "bigint", "", []sample{{0, "0"}, {math.MinInt64, "'-9223372036854775808'"}, {math.MaxInt64, "9223372036854775807"}}},
	{"text", "text", "", []sample{
		{"", "''"}, {"NULL", "'NULL'"}, {" é 日本 🙂 ", "' é 日本 🙂 '"}, {`{"a\b",}`, `'{"a\b",}'`}, {"a\r\n\tb", `E'a\r\n\tb'`},
		{"'); DROP TABLE t; --", "'''); DROP TABLE t; --'"}, {"2024-01-02 03:04:05", "'2024-01-02 03:04:05'"}, {"007", "'007'"},
		{[]byte("bound as bytes"), "'bound as bytes'"},
	}},
	{"varchar(5)", "varchar(5)", "", []sample{{"héllo", "'héllo'"}}},
	{"char(5)", "char(5)", "", []sample{{"ab", "'ab'"}}},
	{"blob", "bytea", "", []sample{{[]byte{}, "''"}, {[]byte{0, 0xff, '\\', '"'}, `'\x00ff5c22'`}, {`\x41`, `'\x5c783431'`}}},
	{"text", "bytea", "bytes", []sample{{"a\x00b", `'\x610062'`}, {"\xff\xfe", `'\xfffe'`}}},
	{"boolean", "boolean", "", []sample{{true, "true"}, {false, "false"}, {"true", "true"}}},
	{"integer", "boolean", "boolean", []sample{{1, "true"}, {0, "false"}}},
	{"real", "double precision", "", []sample{
		{0.1, "0.1"}, {1.0 / 3, "1::float8 / 3"}, {3, "3"}, {math.Copysign(0, -1), "0"}, {math.MaxFloat64, "1.7976931348623157e308"},
		{5e-324, "5e-324"}, {math.Inf(-1), "'-Infinity'"}, {"NaN", "'NaN'"},
	}},
	{"real", "real", "float4", []sample{{0.1, "0.1"}, {math.Pi, "3.1415927"}, {math.MaxFloat32, "3.4028235e38"}, {math.Inf(1), "'Infinity'"}}},
	{"numeric", "numeric", "", []sample{{12, "12"}, {-1.5, "-1.5"}, {1e-7, "0.0000001"}, {1e60, "1e60"}, {"NaN", "'NaN'"}}},
	{"decimal(10,2)", "numeric(10,2)", "", []sample{{19.9, "19.90"}, {0.30000000000000004, "0.3"}, {-9.995, "-10"}}},
	{"text", "numeric", "numeric", []sample{{"123456789012345678901234567890.000000001", "123456789012345678901234567890.000000001"}, {"1.50", "1.5"}}},
	{"uuid", "uuid", "", []sample{{"A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'"}}},
	{"blob", "uuid", "uuid", []sample{{[]byte("\x00123456789abcdef"), "'00313233-3435-3637-3839-616263646566'"}}},
	{"json", "jsonb", "", []sample{
		{`{ "bb": 1e2, "a": [1.0, "\u00e9<"], "bb": 2E+1 }`, `'{"a": [1, "é<"], "bb": 20}'`}, {"null", "'null'"}, {`""`, `'""'`},
		{12, "'12'"}, {0.1, "'0.1'"}, {[]byte(`[12345678901234567890123]`), "'[12345678901234567890123]'"},
	}},
	{"timestamp", "timestamptz", "", []sample{
		{time.Date(2024, 2, 29, 23, 59, 59, 999999999, kolkata), "'2024-02-29 18:29:59.999999Z'"},
		{time.Date(1969, 12, 31, 23, 59, 59, 1500, time.UTC), "'1969-12-31 23:59:59.000001Z'"},
		{time.Time{}, "'0001-01-01Z'"}, {"9999-12-31T23:59:59Z", "'9999-12-31 23:59:59Z'"}, {"1883-01-02 03:04", "'1883-01-02 03:04Z'"},
		{"2024-01-02 03:04:05.5-08:00", "'2024-01-02 11:04:05.5Z'"}, {1700000000, "to_timestamp(1700000000)"},
		{"infinity", "'infinity'"}, {"0044-03-15 12:00:00+00 BC", "'0044-03-15 12:00Z BC'"},
	}},
	{"datetime", "timestamp", "", []sample{{"2024-01-02 03:04:05", "'2024-01-02 03:04:05'"}, {"2024-01-02T03:04:05+01:00", "'2024-01-02 02:04:05'"}}},
	{"text", "timestamptz(3)", "timestamp(3)", []sample{{"2024-01-02T03:04:05.9999Z", "'2024-01-02 03:04:05.999Z'"}}},
	{"integer", "timestamp(0)", "timestamp(0)", []sample{{86400, "'1970-01-02'"}}},
	{"date", "date", "", []sample{{"2024-02-29", "'2024-02-29'"}, {time.Date(2024, 3, 1, 0, 0, 0, 0, kolkata), "'2024-03-01'"}, {"infinity", "'infinity'"}}},
	{"text", "text[]", "", []sample{{`{a,"b c",NULL}`, "ARRAY['a', 'b c', NULL]"}}},
	{"inet", "inet", "", []sample{{"127.0.0.1", "'127.0.0.1'"}, {"127.0.0.1/8", "'127.0.0.1/8'"}}},
}

func TestValuesSurviveTheTrip(t *testing.T) {
	for _, s := range samples {
		t.Run(s.lite+" and "+s.pg, func(t *testing.T) {
			open := func(t *testing.T, driver string) (*database, *sqltable.Table) {
				db, config := create(t, driver), items()
				db.exec("CREATE TABLE items (id integer PRIMARY KEY, version integer, x " + db.pick(s.lite, s.pg) + ")")
				if driver == lite && s.as != "" {
					config.Types = map[string]string{"x": s.as}
				}
				return db, db.table(config)
			}
			origin, first := open(t, lite)
			origin.exec("INSERT INTO items VALUES (-1, 1, NULL)")
			for i, v := range s.values {
				origin.exec("INSERT INTO items VALUES ($1, 1, $2)", i, v.lite)
			}
			sent := versions(t, first)

			twin, table := open(t, lite)
			settle(t, first, table)
			const exactly = "SELECT id, quote(x), hex(x) FROM items ORDER BY id"
			twin.want(origin.query(exactly), exactly)

			t.Run("through PostgreSQL", func(t *testing.T) {
				previous := first
				for _, driver := range []string{pg, pg, lite, pg} {
					db, table := open(t, driver)
					settle(t, previous, table)
					previous = table
					db.want("-1", "SELECT id FROM items WHERE x IS NULL")
					if !maps.Equal(versions(t, table), sent) {
						t.Errorf("%s has other versions than the origin", driver)
					}
					for i, v := range s.values {
						if driver == pg {
							db.want(fmt.Sprint(i), fmt.Sprintf("SELECT id FROM items WHERE id = %d AND x = (%s)::%s", i, v.pg, s.pg))
						}
					}
				}
			})
		})
	}
}

func TestNullDiffersFromEmpty(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		a := create(t, from, itemsTable, "INSERT INTO items VALUES (1, 1, ''), (2, 2, NULL)")
		b := create(t, to, itemsTable, "INSERT INTO items VALUES (1, 1, NULL), (2, 1, '')")
		settle(t, a.table(items()), b.table(items()))
		b.want("1 1 ; 2 2 NULL", "SELECT * FROM items ORDER BY id")
	})
}

func TestSQLiteKeepsWhateverAColumnHolds(t *testing.T) {
	for _, options := range []string{"", "_texttotime=1&_inttotime=1", "_time_format=sqlite&_pragma=encoding(utf16)"} {
		a, b := createSQLite(t, options), createSQLite(t, options)
		for _, db := range []*database{a, b} {
			db.exec("CREATE TABLE items (id PRIMARY KEY, version, i integer, r real, s text, d datetime, j json, u uuid, b boolean)")
		}
		for _, v := range []any{1, 1.5, "1", []byte("1"), "", "a\x00b", "2024-01-02 03:04:05", time.Now(), int64(1) << 60} {
			a.exec("INSERT INTO items VALUES ($1, $1, $1, $1, $1, $1, $1, $1, $1)", v)
		}
		settle(t, a.table(items()), b.table(items()))
		for column := range strings.FieldsSeq("id version i r s d j u b") {
			exactly := fmt.Sprintf("SELECT typeof(%[1]s), hex(%[1]s) FROM items ORDER BY id", column)
			b.want(a.query(exactly), exactly)
		}
	}
}

func TestTextThatPostgreSQLCannotHold(t *testing.T) {
	a := create(t, lite, itemsTable)
	a.exec("INSERT INTO items VALUES (1, 1, 'fine'), (2, 1, $1), (3, 1, $2)", "a\x00b", "\xff")
	b := create(t, pg, itemsTable)
	failed := failedRows(t, send(t, a.table(items()), b.table(items())), "2", "3")
	wantError(t, failed["2"], `"name"`, "bytea")
	b.want("fine", "SELECT name FROM items")

	b.exec("ALTER TABLE items ALTER name TYPE bytea USING name::bytea")
	config := items()
	config.Types = map[string]string{"name": "text"}
	settle(t, a.table(items()), b.table(config))
	back := create(t, lite, itemsTable)
	settle(t, b.table(config), back.table(items()))
	back.want("text fine; text a\x00b; text \xff", "SELECT typeof(name), name FROM items ORDER BY id")
}

func TestAValueThatWouldBeChangedIsRefused(t *testing.T) {
	const table = "CREATE TABLE items (id integer PRIMARY KEY, version integer, n numeric, s varchar(3))"
	a := create(t, pg, table, "INSERT INTO items VALUES (1, 1, 0.99999999999999999999, ''), (2, 1, 0.5, '')")
	b := create(t, lite, table, "INSERT INTO items VALUES (3, 1, 1, 'four'), (4, 1, 1, 'one '), (5, 1, 'x', ''), (6, 1, x'', '')")
	wantError(t, failedRows(t, send(t, a.table(items()), b.table(items())), "1"), `"n"`, "0.99999999999999999999")
	wantFailed(t, send(t, b.table(items()), a.table(items())), "3", "4", "5", "6")
	a.want("1 0.99999999999999999999; 2 0.5", "SELECT id, n FROM items ORDER BY id")
	b.want("2; 3; 4; 5; 6", "SELECT id FROM items ORDER BY id")
}

func TestTimeLayout(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		const table = "CREATE TABLE items (id integer PRIMARY KEY, version timestamptz)"
		a, b := create(t, driver, table, "INSERT INTO items VALUES (1, '2024-01-02 03:04:05.25+01:00')"), create(t, lite, table)
		config := items()
		config.TimeLayout = "2006-01-02 15:04:05.000000"
		settle(t, a.table(items()), b.table(config))
		b.want("2024-01-02 02:04:05.250000", "SELECT version FROM items")
	})
}

func TestTypesOfPostgreSQLAlone(t *testing.T) {
	open := func() *database {
		return create(t, pg, "CREATE TYPE mood AS ENUM ('sad', 'ok')", "CREATE DOMAIN short AS varchar(3)", "CREATE DOMAIN code AS short",
			"CREATE DOMAIN moment AS timestamptz(3)", `CREATE TABLE items (id bigint GENERATED ALWAYS AS IDENTITY, gone int, m mood,
			version moment, c code, j json, n numeric, i interval, p point, bits bit(3), twice bigint GENERATED ALWAYS AS (id * 2) STORED,
			UNIQUE (m, id) INCLUDE (c) DEFERRABLE)`, "ALTER TABLE items DROP gone")
	}
	a, b, config := open(), open(), items()
	config.Key = []string{"id", "m"}
	a.exec(`INSERT INTO items (m, version, c, j, n, i, p, bits) VALUES ('ok', now(), 'abc', '{"b":1,  "a":2}', 1.500, '1 day 2 s', '(1,2)', '101')`)
	settle(t, a.table(config), b.table(config))
	b.want(a.query("SELECT items::text FROM items"), "SELECT items::text FROM items")

	rows, err := b.table(config).Get(t.Context(), []string{"1,no such mood", "1,ok", "1,\x00"})
	if err != nil || len(rows) != 1 {
		t.Errorf("got %d rows and %v, want the one whose key is possible", len(rows), err)
	}
}

func TestPostgreSQLSettingsDoNotChangeValues(t *testing.T) {
	const table = `CREATE TABLE items (id bigint PRIMARY KEY, version bigint, during tstzrange, days date[], wait interval, parts bytea[],
		sizes float8[], zone text DEFAULT current_setting('TimeZone'))`
	config := items()
	config.Columns = []string{"during", "days", "wait", "parts", "sizes"}
	a, b := create(t, pg, table), create(t, pg, table)
	b = connect(t, pg, strings.Replace(b.source, "Asia%2FKathmandu", "America%2FLima", 1)+
		"&DateStyle=SQL,DMY&IntervalStyle=sql_standard&bytea_output=escape&extra_float_digits=-3")
	const values = `1, '[2024-01-02 03:04Z,)', '{2024-01-02}', make_interval(days => -1, hours => 2), ARRAY['\x00ff'::bytea], ARRAY[1::float8 / 3]`
	a.exec("INSERT INTO items VALUES (1, " + values + ")")
	b.exec("INSERT INTO items VALUES (2, " + values + ")")
	settle(t, a.table(config), b.table(config))
	for _, db := range []*database{a, b} {
		db.want("2", "SELECT count(*) FROM items WHERE (version, during, days, wait, parts, sizes) = ("+values+")")
	}
	b.want("America/Lima", "SELECT DISTINCT zone FROM items")
}

func TestPostgreSQLPartitionedTable(t *testing.T) {
	a := create(t, lite, itemsTable)
	a.fill("items", 300, "i, 2, 'new'")
	b := create(t, pg, itemsTable+" PARTITION BY RANGE (id)", "CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (100)",
		"CREATE TABLE high PARTITION OF items FOR VALUES FROM (100) TO (300)", "INSERT INTO items VALUES (99, 1, 'old'), (100, 1, 'old')")
	wantError(t, failedRows(t, send(t, a.table(items()), b.table(items())), "300"), "partition")
	b.want("299 new", "SELECT count(*), name FROM items GROUP BY name")
}
