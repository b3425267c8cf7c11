package configagent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/replica"
)

const (
	// rosterTick is how often the roster looks for rows to write.
	rosterTick = 250 * time.Millisecond
	// A member with a map writes its own row. If that has not been seen after
	// ownRowTime, another agent does it. They spread out by turnTime each, so
	// that the first one's write saves the others theirs.
	ownRowTime = time.Second
	turnTime   = 20 * time.Millisecond
)

// Info is what an agent tells the others about itself, as JSON: in its member's
// metadata, and in its row of the roster. It is zero for a member that is no agent.
type Info struct {
	Format  int    `json:"earshot_agent"` // 1
	Version string `json:"version,omitempty"`
	Zone    string `json:"zone,omitempty"`
	Map     bool   `json:"map"`
	Export  bool   `json:"export"`
}

func (i Info) encode() []byte {
	data, _ := json.Marshal(i) // it has nothing that can fail
	return data
}

func parseInfo(data []byte) (i Info) {
	if json.Unmarshal(data, &i) != nil || i.Format < 1 {
		return Info{}
	}
	return i
}

// A roster knows who has to be waited for. The list of members has only the living,
// so a replicated map keeps a row for each member from when it joins until it leaves
// or is forgotten. Restarts, and agents that come later, then know of the dead too.
type roster struct {
	self string
	info Info
	rows *replica.Map
	log  *slog.Logger

	mu     sync.Mutex
	listed func() []string
	living map[string]Info
	chores map[string]chore
}

// A chore is another member's row, to write or remove unless someone else has by then.
type chore struct {
	due  time.Time
	left bool
	info Info
}

func newRoster(self string, info Info, rows *replica.Map, listed func() []string, log *slog.Logger) *roster {
	return &roster{self: self, info: info, rows: rows, log: log, listed: listed, living: map[string]Info{self: info}, chores: map[string]chore{}}
}

func (r *roster) setListed(ids []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.listed = func() []string { return ids }
}

// alive takes the news that another member has joined, or changed its metadata.
func (r *roster) alive(id string, info Info) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.living[id], r.chores[id] = info, chore{due: r.turn(), info: info}
}

// gone takes the news that another member has left, or else failed.
func (r *roster) gone(id string, left bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.living, id); left {
		r.chores[id] = chore{due: r.turn(), left: true}
	}
}

func (r *roster) turn() time.Time {
	return time.Now().Add(ownRowTime + rand.N(time.Duration(len(r.living))*turnTime))
}

// maintain keeps this agent's row in the map, even if someone forgets it, and does the chores.
func (r *roster) maintain(ctx context.Context) {
	ticks := time.Tick(rosterTick)
	for failing := false; ; {
		var err error
		if row, getErr := r.rows.Get(r.self); getErr != nil || parseInfo(row) != r.info {
			err = r.rows.Set(ctx, r.self, r.info.encode())
		}
		if err == nil {
			err = r.doChores(ctx, false)
		}
		if err != nil && !failing && ctx.Err() == nil {
			r.log.Error("cannot record who is a member, and will keep trying", "err", err)
		}
		failing = err != nil
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}

// doChores does those that are due. With joins it writes every missing row at once.
func (r *roster) doChores(ctx context.Context, joins bool) error {
	r.mu.Lock()
	chores := maps.Clone(r.chores)
	r.mu.Unlock()
	var batch []replica.Entry
	for id, c := range chores {
		_, err := r.rows.Get(id)
		switch missing := errors.Is(err, replica.ErrNotFound); {
		case c.left && time.Now().Before(c.due): // its row may still be on the way
			delete(chores, id)
		case missing == c.left: // someone has done it
		case time.Now().Before(c.due) && !joins:
			delete(chores, id)
		case c.left:
			batch = append(batch, replica.Entry{Key: id, Deleted: true})
		default:
			batch = append(batch, replica.Entry{Key: id, Value: c.info.encode()})
		}
	}
	if len(batch) > 0 {
		if err := r.rows.WriteBatch(ctx, batch); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.chores, func(id string, c chore) bool { return chores[id] == c })
	return nil
}

// leave removes this agent's row. If that reaches nobody, the others go on waiting for it.
func (r *roster) leave(ctx context.Context, company bool) {
	if r.rows.Delete(ctx, r.self) == nil && company {
		_ = r.rows.Flush(ctx) // those who hear that the member left remove the row too
	}
}

// The states of a Member.
const (
	Alive  = "alive"
	Failed = "failed" // it was a member, has not left, and cannot be reached
	Listed = "listed" // it is in the peers file or in DNS, and is not a member
)

// A Member is a node that a wait for everyone waits for.
type Member struct {
	ID      string `json:"id"`
	State   string `json:"state"`
	Listed  bool   `json:"listed"`
	Map     bool   `json:"map"`
	Export  bool   `json:"export"`
	Zone    string `json:"zone,omitempty"`
	Version string `json:"version,omitempty"`
}

// members returns the listed peers and the members that have not left, by ID.
func (r *roster) members() ([]Member, error) {
	all := map[string]Member{}
	add := func(id, state string, i Info) {
		all[id] = Member{ID: id, State: state, Map: i.Map, Export: i.Export, Zone: i.Zone, Version: i.Version}
	}
	// A chore ends only once its row is written, so it is looked at before the rows are.
	r.mu.Lock()
	listed, living, chores := r.listed, maps.Clone(r.living), maps.Clone(r.chores)
	r.mu.Unlock()
	for row, err := range r.rows.List("") {
		if err != nil {
			return nil, fmt.Errorf("reading who is a member: %w", err)
		}
		if CheckID(row.Key) == nil {
			add(row.Key, Failed, parseInfo(row.Value))
		}
	}
	for id, c := range chores {
		if add(id, Failed, c.info); c.left {
			delete(all, id)
		}
	}
	for id, info := range living {
		add(id, Alive, info)
	}
	for _, id := range listed() {
		m, known := all[id]
		if !known {
			m = Member{ID: id, State: Listed}
		}
		m.Listed = true
		all[id] = m
	}
	sorted := make([]Member, 0, len(all))
	for _, id := range slices.Sorted(maps.Keys(all)) {
		sorted = append(sorted, all[id])
	}
	return sorted, nil
}

func (r *roster) ids() ([]string, error) {
	members, err := r.members()
	ids := make([]string, len(members))
	for i, m := range members {
		ids[i] = m.ID
	}
	return ids, err
}

// Members returns this agent, its listed peers, and the members that have not left.
func (a *Agent) Members() ([]Member, error) { return a.roster.members() }

// Forget has every agent stop waiting for a member that is gone for good. If it
// does come back, it is a member again.
func (a *Agent) Forget(ctx context.Context, id string) error {
	r := a.roster
	members, err := r.members()
	if err != nil {
		return err
	}
	switch i := slices.IndexFunc(members, func(m Member) bool { return m.ID == id }); {
	case i < 0:
		return mistake(ErrUnknown, "%.80q is not a member", id)
	case members[i].State == Alive:
		return mistake(ErrConflict, "%q is alive: stop it, and it leaves by itself", id)
	case members[i].Listed && a.DNS != "":
		return mistake(ErrConflict, "%q is behind %s: take its record out of DNS first", id, a.DNS)
	case members[i].Listed:
		return mistake(ErrConflict, "%q is in the peers file: take it out of every agent's, and reload them, first", id)
	}
	r.mu.Lock()
	delete(r.chores, id)
	r.mu.Unlock()
	return r.rows.Delete(ctx, id)
}
