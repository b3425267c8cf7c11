package databases

import (
	"fmt"
	"maps"
	"slices"
	"testing"
)

// Get reads keys that seem to be neighbours as a range. Whether they are or not, it must give
// just the rows that were asked for, each once.
func TestGetOfManyKeys(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		db := create(t, driver, itemsTable)
		db.fill("items", 1000, "i, 1, 'row ' || i")
		db.exec("DELETE FROM items WHERE id IN (117, 130, 131, 500)")
		table := db.table(items())
		all := versions(t, table)
		run := func(from, to, step int) (keys []string) {
			for i := from; i != to; i += step {
				keys = append(keys, fmt.Sprint(i))
			}
			return keys
		}
		for name, keys := range map[string][]string{
			"neighbours":           run(600, 1000, 1),
			"with rows missing":    run(101, 601, 1),
			"past the end":         run(900, 1300, 1),
			"scattered":            run(1, 1000, 3),
			"scattered after some": slices.Concat(run(1, 40, 1), run(40, 1000, 3)),
			"backwards":            run(1000, 0, -1),
			"repeated":             slices.Concat(run(1, 300, 1), run(200, 400, 1)),
			"with other keys":      slices.Concat(run(1, 17, 1), []string{`\sx`, "x"}, run(17, 400, 1)),
		} {
			want, got := map[string]string{}, map[string]string{}
			for _, key := range keys {
				if version, ok := all[key]; ok {
					want[key] = version
				}
			}
			rows, err := table.Get(t.Context(), keys)
			for _, row := range rows {
				got[row.Key] = string(row.Version)
			}
			if err != nil || len(rows) != len(want) || !maps.Equal(got, want) {
				t.Errorf("%s: got %d rows with %d keys, want %d; error %v", name, len(rows), len(got), len(want), err)
			}
		}
	})
}
