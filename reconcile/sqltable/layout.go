package sqltable

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// A column is filled in by a dialect from the database's catalog, and then by newLayout.
type column struct {
	name      string
	typ       columnType
	nullable  bool
	required  bool // an INSERT has to give it a value
	generated bool
	identity  bool // it can be inserted, but not updated

	affinity   affinity // in SQLite
	guarded    bool     // in SQLite: drivers would convert its text
	timeLayout string   // in SQLite
	stored     kind     // in PostgreSQL: the kind before Config.Types
	printed    bool     // in PostgreSQL: it is copied as text that may depend on the session's settings
	cast       string   // in PostgreSQL: the type, with no length

	label string // the name that copies know it by
	index int    // in a record
}

// An indexed column is part of a unique index.
type indexed struct {
	*column
	collation string // in SQLite
}

// A catalog is what the database says about a table.
type catalog struct {
	table   string // quoted
	columns []*column
	unique  [][]indexed

	timeLayout string // of SQLite's driver
}

// addIndexed adds the column at a position to the last unique index, or to a new one. The
// position of an expression is negative.
func (cat *catalog) addIndexed(first bool, position int, collation string) {
	if first {
		cat.unique = append(cat.unique, nil)
	}
	c := indexed{collation: collation}
	if position >= 0 && position < len(cat.columns) {
		c.column = cat.columns[position]
	}
	cat.unique[len(cat.unique)-1] = append(cat.unique[len(cat.unique)-1], c)
}

// A layout is the part of a table that is replicated.
type layout struct {
	table   string    // quoted
	columns []*column // the keys and then the others, each in the order of their labels
	keys    []*column
	given   []*column // the keys in the order of Config.Key
	order   []indexed // the keys in the order of their index
	scanned []*column // the keys and the columns of the digest
	brief   []*column // the keys, the version and the tombstone

	version   *column
	deleted   *column // or nil
	deletedAt *column // or nil
	ttl       time.Duration
}

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// join writes a list in SQL.
func join[T any](items []T, separator string, f func(int, T) string) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = f(i, item)
	}
	return strings.Join(parts, separator)
}

func names(columns []*column) string {
	return join(columns, ", ", func(_ int, c *column) string { return quote(c.name) })
}

// ref names the column in a statement that calls the table t. Without the prefix, SQLite
// would take the name of a dropped column for a string.
func (c *column) ref() string { return "t." + quote(c.name) }

func (l *layout) indexColumns() string {
	return join(l.order, ", ", func(_ int, c indexed) string { return c.ref() })
}

// folded returns the columns that have this name, in either case.
func (cat *catalog) folded(name string) []*column {
	return slices.DeleteFunc(slices.Clone(cat.columns), func(c *column) bool { return !strings.EqualFold(c.name, name) })
}

func (cat *catalog) find(wanted ...string) ([]*column, error) {
	var found []*column
	for _, name := range wanted {
		matches := cat.folded(name)
		if len(matches) > 1 {
			matches = slices.DeleteFunc(matches, func(c *column) bool { return c.name != name })
		}
		if len(matches) == 0 {
			return nil, fmt.Errorf("there is no column %q, only %s", name, names(cat.columns))
		}
		found = append(found, matches[0])
	}
	return found, nil
}

func newLayout(cat *catalog, config Config) (*layout, error) {
	l := &layout{table: cat.table, ttl: config.TombstoneTTL}
	for _, c := range cat.columns {
		// PostgreSQL folds the names of a CREATE TABLE to lower case, and SQLite does not.
		if c.label = c.name; len(cat.folded(c.name)) == 1 {
			c.label = strings.ToLower(c.name)
		}
		c.timeLayout = config.TimeLayout
	}
	if err := l.choose(cat, config); err != nil {
		return nil, err
	}
	if err := l.override(cat, config.Types); err != nil {
		return nil, err
	}
	for _, c := range l.keys { // so that a query with a time.Time finds a merged row
		c.timeLayout = cmp.Or(c.timeLayout, cat.timeLayout)
	}
	for _, index := range cat.unique {
		if len(index) == len(l.keys) && !slices.ContainsFunc(l.keys, func(key *column) bool {
			return !slices.ContainsFunc(index, func(c indexed) bool { return c.column == key })
		}) {
			l.order = index
			break
		}
	}
	if l.order == nil {
		return nil, fmt.Errorf("there is no primary key or unique index on exactly (%s); a partial index does not count", names(l.given))
	}
	if l.deleted != nil {
		if l.deletedAt = l.version; l.deleted.typ.kind == kindTime {
			l.deletedAt = l.deleted
		}
	}
	return l, l.check(cat)
}

// choose finds the columns that the configuration names, and puts them in order.
func (l *layout) choose(cat *catalog, config Config) (err error) {
	if l.given, err = cat.find(config.Key...); err != nil {
		return err
	}
	special, err := cat.find(config.Version, cmp.Or(config.Deleted, config.Version))
	if err != nil {
		return err
	}
	if l.version = special[0]; config.Deleted != "" {
		l.deleted = special[1]
	}
	others, err := cat.find(config.Columns...)
	if err != nil {
		return err
	}
	if len(others) == 0 {
		others = slices.DeleteFunc(slices.Clone(cat.columns), func(c *column) bool { return c.generated })
	}
	sorted := func(columns []*column) []*column {
		return slices.Compact(slices.SortedFunc(slices.Values(columns), func(a, b *column) int { return strings.Compare(a.label, b.label) }))
	}
	isKey := func(c *column) bool { return slices.Contains(l.given, c) }
	if l.keys = sorted(l.given); len(l.keys) != len(l.given) {
		return errors.New("Config.Key names a column twice")
	}
	if slices.ContainsFunc(special, isKey) {
		return errors.New("neither Config.Version nor Config.Deleted can be part of the key")
	}
	l.columns = slices.Concat(l.keys, slices.DeleteFunc(sorted(append(others, special...)), isKey))
	for i, c := range l.columns {
		c.index = i
	}
	l.brief = slices.Concat(l.keys, sorted(special))
	if l.scanned = l.columns; config.TrustVersions {
		l.scanned = l.brief
	}
	return nil
}

// override applies Config.Types.
func (l *layout) override(cat *catalog, types map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(types)) {
		found, err := cat.find(name)
		if err != nil {
			return err
		}
		c := found[0]
		typ, ok := parseType(types[name])
		if !ok {
			return fmt.Errorf("Config.Types gives column %q the type %q; want integer, float, float4, numeric, numeric(p,s), "+
				"boolean, text, bytes, timestamp, timestamp(p), date, uuid or json", name, types[name])
		}
		if c.affinity == affinityNone && typ != c.typ && !canStandFor(c, typ, slices.Contains(l.keys, c)) {
			return fmt.Errorf("column %q is of type %v, which PostgreSQL cannot treat as %v; set Config.Types on the other copies", name, c.typ, typ)
		}
		c.typ = typ
	}
	return nil
}

// check refuses what would make every merge fail, or pick winners at random.
func (l *layout) check(cat *catalog) error {
	for _, c := range cat.columns {
		chosen, key := slices.Contains(l.columns, c), slices.Contains(l.keys, c)
		switch {
		case chosen && (c.generated || c.identity && !key):
			return fmt.Errorf("column %q is generated, so it cannot be written; list the others in Config.Columns", c.name)
		case !chosen && c.required:
			return fmt.Errorf("column %q is NOT NULL and has no default, so it has to be in Config.Columns", c.name)
		case c.typ.kind == kindJSON && (key || c == l.version), c.typ.kind == kindBoolean && c == l.version:
			return fmt.Errorf("column %q is of type %v, which does not serve as a key or version", c.name, c.typ)
		}
	}
	switch {
	case l.deleted != nil && !slices.Contains([]kind{kindBoolean, kindInteger, kindTime}, l.deleted.typ.kind):
		return fmt.Errorf("column %q of Config.Deleted is of type %v; want boolean, integer or timestamp", l.deleted.name, l.deleted.typ)
	case l.ttl > 0 && (l.deleted == nil || l.deletedAt.typ.kind != kindTime):
		return errors.New("Config.TombstoneTTL needs Config.Deleted, and that column or the version has to be a timestamp")
	}
	return nil
}

// schema lists all that copies have to agree on, a line for each.
func (l *layout) schema(trustVersions bool) string {
	lines := []string{"format: sqltable/1", fmt.Sprintf("version: %q", l.version.label)}
	for i, c := range l.columns {
		role := "column"
		if i < len(l.keys) {
			role = "key"
		}
		lines = append(lines, fmt.Sprintf("%s: %q %v", role, c.label, c.typ))
	}
	if l.deleted != nil {
		lines = append(lines, fmt.Sprintf("deleted: %q", l.deleted.label))
	}
	if l.ttl > 0 {
		lines = append(lines, fmt.Sprintf("tombstone TTL: %v", l.ttl))
	}
	if trustVersions {
		lines = append(lines, "versions are trusted")
	}
	return strings.Join(lines, "\n")
}
