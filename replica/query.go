package replica

import (
	"cmp"

	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// fetchBelow is the number of rows under which trading their hashes is
	// cheaper than another round trip of fingerprints.
	fetchBelow = 2 * fanout
	// maxHave bounds the hashes in one query, and maxQueries those in a request.
	maxHave    = 512
	maxQueries = 512
	// leastRoom is the least that a request may spend on queries, in bytes.
	leastRoom = 256
	// leastRow is about the least that a row takes in a reply.
	leastRow = 32
	// roomPerRun is the bytes of a reply's budget for which one run that has been seen is told.
	roomPerRun = 256
)

// A task is a span that differs, or may. There are three ways to ask about it: with a list
// of our hashes, with a sketch of them, or else for the fingerprints of its parts.
type task struct {
	span
	fetch   bool // with a list
	symbols int  // with a sketch of this length
	all     bool // the answer is to omit no row

	differ int    // about how many hashes differ, or 0 if that is not known
	lack   int    // about how many rows it will bring
	have   []item // what the query for it listed
	count  int    // or how many it sketched
}

func taskFor(key string) task { return task{span: span{key, after(key)}, fetch: true, all: true} }

// firstTask returns the task for all keys.
func (p *pull) firstTask() task {
	p.table.mu.RLock()
	defer p.table.mu.RUnlock()
	count, _ := p.table.index.fingerprint(span{})
	symbols := riblt.Sample
	if enough := riblt.Enough(p.differ + p.differ/4); p.differ > 0 && enough <= keptSymbols && enough*symbolSize <= max(p.pace.budget(), leastSketchRoom) {
		symbols = enough
	}
	switch {
	case p.ranges || count == 0:
		return task{}
	case count <= maxHave && riblt.ListIsCheaper(symbols, count):
		return task{fetch: true}
	}
	return task{symbols: symbols}
}

func querySize(q mapwire.Query) int {
	return 16 + len(q.Low.Suffix) + len(q.High.Suffix) + len(q.Have) + len(q.Sketch)
}

// fitRoom keeps requests to about what a reply answers, since the rest is sent again.
func (p *pull) fitRoom(queries []mapwire.Query, reply *mapwire.Reply) {
	answers, listed := reply.Answers, 0
	for _, q := range queries[:len(answers)] {
		listed += len(q.Have) / mapwire.SumSize
	}
	if p.perHash = 0; listed >= maxHave {
		p.perHash = replySize(reply) / listed
	}
	last := answers[len(answers)-1]
	if len(answers) == len(queries) && last.Resume == "" {
		p.room = min(4*p.room, maxBatch)
		return
	}
	used := 0
	for _, q := range queries[:len(answers)] {
		used += querySize(q)
	}
	if last.Resume != "" {
		used -= len(queries[len(answers)-1].Have) * 3 / 4
	}
	p.room = max(2*used, leastRoom)
}

// nextQueries moves tasks from the stack into a request.
func (p *pull) nextQueries(ask *mapwire.Ask) (asked []task) {
	var out bounds
	room := min(cmp.Or(p.room, maxBatch), p.pace.budget())
	// Tasks that the reply is sure not to reach are left for the next request.
	replyRoom := p.pace.budget()
	for mostHave := min(room/mapwire.SumSize, maxHave); len(p.todo) > 0 && min(room, replyRoom) > 0 && len(asked) < maxQueries; {
		t := p.todo[len(p.todo)-1]
		p.todo = p.todo[:len(p.todo)-1]
		q := p.query(&t, mostHave)
		q.Low, q.High = out.encode(t.low), out.encode(t.high)
		if q.Omit {
			ask.Seen = p.seen[:min(len(p.seen), p.pace.budget()/roomPerRun)]
		}
		ask.Queries, asked = append(ask.Queries, q), append(asked, t)
		room, replyRoom = room-querySize(q), replyRoom-max(t.lack*max(p.rowSize, leastRow), len(q.Have)/mapwire.SumSize*p.perHash)
	}
	return asked
}

// query makes a task's query, but for its bounds. It cuts the task down to what that asks.
func (p *pull) query(t *task, mostHave int) mapwire.Query {
	p.table.mu.RLock()
	defer p.table.mu.RUnlock()
	q := mapwire.Query{Fetch: t.fetch}
	if t.symbols > 0 {
		if sketch, ok := p.table.index.sketch(t.span, t.symbols, maxSketched); ok {
			q.Sketch, t.count = sketch.Append(nil), int(sketch[0].Count)
		} else {
			t.symbols = 0
		}
	}
	if t.fetch {
		t.have = nil
		for it := range p.table.index.items(t.span) {
			if len(t.have) == mostHave {
				p.todo = append(p.todo, task{span: span{it.key, t.high}, fetch: true})
				t.high = it.key
				break
			}
			if p.table.damaged[it.key] != nil {
				it.hash = sum{} // so that the peer sends its row
			}
			t.have, q.Have = append(t.have, it), append(q.Have, it.hash[:]...)
		}
	}
	q.Omit = len(q.Have)+len(q.Sketch) > 0 && !t.all && len(p.table.damaged) == 0
	return q
}
