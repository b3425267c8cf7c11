package databases

import (
	"cmp"
	crypto "crypto/rand"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"
)

// A site is a database with the process that is using it.
type site struct {
	*process
	id string
	db *database
}

// A deployment is sites in a line.
type deployment struct {
	t      *testing.T
	random *rand.Rand
	secret string
	sites  []*site
	runs   []*process // all that were ever started
}

func (d *deployment) start(s *site) {
	s.process = spawn(d.t, s.id, s.db, d.secret, d.random.Uint64())
	d.runs = append(d.runs, s.process)
}

func (d *deployment) link() {
	for i, s := range d.sites {
		command := "peers"
		for j, other := range d.sites {
			if i == j+1 || j == i+1 {
				command += " " + other.id + "=" + other.addr
			}
		}
		s.tell(command)
	}
}

// awaitWrites returns when every site has made so many more writes.
func (d *deployment) awaitWrites(n int64) {
	var goals []int64
	for _, s := range d.sites {
		goals = append(goals, s.count.Load()+n)
	}
	for i, s := range d.sites {
		eventually(d.t, "writes at "+s.id, func() bool { return s.count.Load() >= goals[i] })
	}
}

func (d *deployment) equal() bool {
	const all = "SELECT id, version, name, echo, CASE WHEN gone THEN 1 ELSE 0 END FROM items ORDER BY id"
	first := d.sites[0].db.query(all)
	for _, s := range d.sites[1:] {
		if s.db.query(all) != first {
			time.Sleep(100 * time.Millisecond) // reading every table is dear
			return false
		}
	}
	return true
}

// fault does one thing to one site, while all of them write.
func (d *deployment) fault(kind int) {
	s := d.sites[d.random.IntN(len(d.sites))]
	cut, kill := kind%3 != 0, kind%3 != 1
	if cut {
		s.tell("cut")
	}
	d.awaitWrites(20 + d.random.Int64N(60))
	if s.db.driver == pg { // the server drops the site's connections
		s.db.exec("SELECT pg_terminate_backend(pid) " + ownSessions)
	}
	if kill {
		s.kill()
		d.start(s)
		d.link()
		s.tell("write")
	}
	s.tell("heal")
	d.awaitWrites(40)
}

// checkWrites checks that each row is a committed write that no other beats. A write that
// was committed just before a kill may not have been printed, so a row may be greater.
func (d *deployment) checkWrites() {
	db, stored := d.sites[0].db, map[int]written{}
	db.want("0", "SELECT count(*) FROM items WHERE name <> echo")
	for line := range strings.SplitSeq(db.query("SELECT id, version, name, gone FROM items"), "; ") {
		var w written
		must(fmt.Sscan(line, &w.id, &w.version, &w.name, &w.gone))
		stored[w.id] = w
	}
	for _, p := range d.runs {
		for _, w := range p.writes {
			row := stored[w.id]
			if cmp.Or(cmp.Compare(row.version, w.version), cmp.Compare(fmt.Sprint(row.gone), fmt.Sprint(w.gone)), cmp.Compare(row.name, w.name)) < 0 {
				d.t.Fatalf("the write %+v was lost to %+v", w, row)
			}
		}
		for _, failure := range p.failures {
			if strings.Contains(failure, "locked") || strings.Contains(failure, "deadlock") {
				d.t.Errorf("a merge made the application fail: %s", failure)
			}
		}
	}
}

func TestWritersThroughPartitionsAndKills(t *testing.T) {
	seeds, faults := uint64(1), 3
	if os.Getenv("EARSHOT_LONG") != "" {
		seeds, faults = 5, 12
	}
	for _, drivers := range [][]string{{lite, lite, lite}, {pg, pg, pg}, {lite, pg, lite}} {
		for seed := range seeds {
			t.Run(fmt.Sprintf("%s/seed %d", strings.Join(drivers, "-"), seed), func(t *testing.T) {
				d := &deployment{t: t, random: rand.New(rand.NewPCG(seed, 1)), secret: crypto.Text() + crypto.Text()}
				for i, driver := range drivers {
					d.sites = append(d.sites, &site{id: fmt.Sprint(i), db: create(t, driver, ledgerTable)})
				}
				for _, s := range d.sites {
					d.start(s)
					s.tell("write")
				}
				d.link()
				for kind := range faults {
					d.fault(kind)
				}
				for _, s := range d.sites {
					s.tell("stop")
				}
				eventually(t, "equal tables", d.equal)
				for _, s := range d.sites {
					s.kill()
				}
				d.checkWrites()
			})
		}
	}
}

func TestAFillThatIsKilledKeepsWhatItHas(t *testing.T) {
	const rows, count = 40_000, "SELECT count(*) FROM items"
	eachDriver(t, func(t *testing.T, driver string) {
		full, empty := &site{id: "full", db: create(t, lite, ledgerTable)}, &site{id: "empty", db: create(t, driver, ledgerTable)}
		full.db.fill("items", rows, "i, 1, 'row ' || i, 'row ' || i, false")
		d := &deployment{t: t, random: rand.New(rand.NewPCG(1, 1)), secret: crypto.Text() + crypto.Text(), sites: []*site{full, empty}}
		d.start(full)
		d.start(empty)
		d.link()
		empty.db.await("1", "SELECT count(*) FROM (SELECT 1 FROM items LIMIT 1) AS one")
		empty.kill()
		t.Logf("killed with %s of %d rows", empty.db.query(count), rows)
		empty.db.want("1", "SELECT min(CASE WHEN name = 'row ' || id THEN 1 ELSE 0 END) FROM items")

		d.start(empty)
		d.link()
		eventually(t, "equal tables", d.equal)
	})
}
