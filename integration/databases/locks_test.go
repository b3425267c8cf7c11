package databases

import (
	"errors"
	"testing"
	"time"

	"github.com/earshot-go/earshot/reconcile"
	"golang.org/x/sync/errgroup"
)

// rowsAt returns the rows 1 to n at a version.
func rowsAt(t *testing.T, n int, version string) []reconcile.Row {
	db := create(t, lite, itemsTable)
	db.fill("items", n, "i, "+version+", 'merged'")
	rows, err := rowsOf(t, db.table(items()))
	check(t, err)
	return rows
}

// eventually polls, since nothing else tells of another process or another session.
func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (db *database) await(want, statement string) {
	db.tb.Helper()
	eventually(db.tb, want+" from "+statement, func() bool { return db.query(statement) == want })
}

const (
	ownSessions   = "FROM pg_stat_activity WHERE application_name = current_setting('application_name') AND pid <> pg_backend_pid()"
	someoneWaits  = "SELECT count(*) > 0 " + ownSessions + " AND wait_event_type = 'Lock'"
	countOfMerged = "SELECT count(*) FROM items WHERE name = 'merged'"
)

// A version must never go down, whenever the application's write falls.
func TestMergeIsAtomicAgainstWriters(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		const keys, rounds = 20, 40
		db := create(t, driver, itemsTable, "CREATE TABLE lowered (id bigint)")
		if driver == lite {
			db.exec("CREATE TRIGGER watch AFTER UPDATE ON items WHEN NEW.version < OLD.version BEGIN INSERT INTO lowered VALUES (NEW.id); END")
		} else {
			db.exec("CREATE FUNCTION watch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO lowered VALUES (NEW.id); RETURN NEW; END'")
			db.exec("CREATE TRIGGER watch AFTER UPDATE ON items FOR EACH ROW WHEN (NEW.version < OLD.version) EXECUTE FUNCTION watch()")
		}
		source := create(t, lite, itemsTable)
		source.fill("items", keys, "i, 0, 'merged'")
		from, tables := source.table(items()), []reconcile.Table{db.table(items()), db.table(items())}
		for round := range rounds {
			source.exec("UPDATE items SET version = $1", 2*round)
			rows, err := rowsOf(t, from)
			check(t, err)
			if round%4 == 0 { // so that inserts race too
				db.exec("DELETE FROM items")
			}
			var calls errgroup.Group
			for _, table := range tables {
				calls.Go(func() error { return table.Merge(t.Context(), rows) })
			}
			for id := keys; id > 0; id-- {
				db.exec(`INSERT INTO items VALUES ($1, $2, 'written') ON CONFLICT (id) DO UPDATE
					SET version = excluded.version, name = excluded.name`, id, 2*round+1)
			}
			check(t, calls.Wait())
			db.want("0", countOfMerged)
		}
		db.want("", "SELECT * FROM lowered")
	})
}

func TestPostgreSQLRowsThatAreLockedDoNotBlockOthers(t *testing.T) {
	db := create(t, pg, itemsTable, "INSERT INTO items VALUES (1, 1, 'old'), (2, 1, 'old')")
	table, rows := db.table(items()), rowsAt(t, 8, "5")
	tx := db.begin("UPDATE items SET version = 9, name = 'written' WHERE id = 1", "INSERT INTO items VALUES (8, 9, 'written')")
	var merging errgroup.Group
	merging.Go(func() error { return table.Merge(t.Context(), rows) })
	db.await("6", countOfMerged)
	check(t, errors.Join(tx.Commit(), merging.Wait()))
	db.want("1 9; 8 9", "SELECT id, version FROM items WHERE name = 'written' ORDER BY id")
}

func TestPostgreSQLDeadlockSparesTheApplication(t *testing.T) {
	db := create(t, pg, itemsTable, "INSERT INTO items VALUES (1, 1, 'old'), (2, 1, 'old')")
	table, rows := db.table(items()), rowsAt(t, 2, "5")
	tx := db.begin("UPDATE items SET version = 2 WHERE id = 2")
	var merging errgroup.Group
	merging.Go(func() error { return table.Merge(t.Context(), rows) })
	db.await("true", someoneWaits) // the merge has row 1, and wants row 2
	_, err := tx.Exec("UPDATE items SET version = 9, name = 'written' WHERE id = 1")
	check(t, errors.Join(err, tx.Commit(), merging.Wait()))
	db.want("1 9 written; 2 5 merged", "SELECT * FROM items ORDER BY id")
}

func TestPostgreSQLMergeThatLosesADeadlockIsRepeated(t *testing.T) {
	db := create(t, pg, itemsTable, "CREATE SEQUENCE attempts", `CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS
		$$BEGIN IF nextval('attempts') < 5 THEN RAISE deadlock_detected; END IF; RETURN NEW; END$$`,
		"CREATE TRIGGER lose BEFORE INSERT ON items FOR EACH ROW EXECUTE FUNCTION lose()")
	check(t, db.table(items()).Merge(t.Context(), rowsAt(t, 2, "1")))
	db.want("2", countOfMerged)
}

func TestPostgreSQLPurgeSparesARowThatComesBack(t *testing.T) {
	db := create(t, pg, "CREATE TABLE items (id bigint PRIMARY KEY, version timestamptz, gone boolean)",
		"INSERT INTO items VALUES (1, '2020-01-01', true), (2, '2020-01-01', true)")
	config := items()
	config.Deleted, config.TombstoneTTL = "gone", time.Hour
	table, tx := db.table(config), db.begin("UPDATE items SET version = now(), gone = false WHERE id = 1")
	var purging errgroup.Group
	purging.Go(func() error { _, err := table.Purge(t.Context()); return err })
	db.await("true", someoneWaits)
	check(t, errors.Join(tx.Commit(), purging.Wait()))
	db.want("1", "SELECT id FROM items")
}

func TestPostgreSQLWithOtherDriverModes(t *testing.T) {
	for _, mode := range []string{"simple_protocol", "exec"} { // as behind a pooler
		db := create(t, pg, itemsTable)
		table := connect(t, pg, db.source+"&default_query_exec_mode="+mode).table(items())
		source := create(t, lite, itemsTable)
		source.fill("items", 100, `i, 1, '\''"$1'`)
		settle(t, source.table(items()), table)
		db.want(`100 \'"$1`, "SELECT count(*), name FROM items GROUP BY name")
	}
}
