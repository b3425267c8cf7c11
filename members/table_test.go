package members

import (
	"context"
	"encoding/hex"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// bare returns a list with no node, on which a test takes the steps itself.
func bare(now time.Time) *List {
	return &List{
		table: newTable(), walks: 1, synced: true, ends: make(chan struct{}), probes: map[run]*probe{},
		bypass: bypass{out: map[*entry]*outbox{}},
		self:   record{Run: 1, Seq: 1, ID: "self", Born: 100}, out: publisher{born: 100, joinedAt: now},
	}
}

func (l *List) look(now time.Time, linked ...run) string {
	w, _ := l.walk(now, report{Linked: linked})
	w.judge(&alarm{now: now})
	var listed string
	for _, m := range l.members() {
		if m.ID != l.self.ID {
			listed += fmt.Sprintf("%s:%s ", m.ID, m.Meta)
		}
	}
	return listed
}

func said(r run, seq uint64, id string, born uint64, meta string, linked ...run) record {
	return record{Run: r, Seq: seq, ID: id, Born: born, Profile: profile{Version: seq, Meta: []byte(meta)}, Report: report{Linked: linked}}
}

func TestAnOldRunNeverOverridesANewOne(t *testing.T) {
	now := time.Now()
	l := bare(now)
	expect := func(want string) {
		t.Helper()
		if got := l.look(now, 2); got != want {
			t.Fatalf("the list is %q, want %q", got, want)
		}
	}
	l.take(now, said(2, 1, "a", 0, "", 10, 11))
	l.take(now, said(11, 1, "b", 20, "new"))
	expect("a: b:new ")
	l.take(now, said(10, 9, "b", 10, "old"))
	expect("a: b:new ")
	l.take(now, record{Run: 11, Seq: 2, ID: "b", State: left})
	expect("a: ")
	l.take(now, said(11, 3, "b", 20, "after its end"))
	expect("a: ")
}

func TestOnlyANewRunPutsItselfAfterAnother(t *testing.T) {
	now := time.Now()
	l := bare(now)
	if l.take(now, said(2, 1, "self", 500, "")); l.out.born != 501 {
		t.Fatalf("born at %d, after a run whose clock said 500", l.out.born)
	}
	if l.take(now.Add(time.Minute), said(3, 1, "self", 900, "")); l.out.born != 501 {
		t.Fatalf("an old run has moved its birth to %d", l.out.born)
	}
}

func TestTheTableIsBounded(t *testing.T) {
	now := time.Now()
	l := bare(now)
	l.take(now, said(2, 1, "living", 0, ""))
	l.look(now, 2)
	for i := range run(3 * maxRecords) {
		l.take(now.Add(time.Duration(i)), said(10+i, 1, fmt.Sprint(i), 0, ""))
	}
	if got := l.look(now, 2); got != "living: " || l.count > maxRecords || len(l.byRun) != l.count || len(l.byID) != l.count {
		t.Fatalf("%d records, %d runs and %d IDs list %q", l.count, len(l.byRun), len(l.byID), got)
	}
}

var sample = record{
	Run: 1, Seq: 2, ID: "a", Incarnation: 3, Born: 4, State: left, Omits: omitsReport, Busy: true, Quiet: true,
	Profile: profile{5, "h:1", []byte("m"), true}, Report: report{[]run{6}, []run{7}, []run{8}, true},
}

// These bytes are what released members send. Fields may only be added at the end.
func TestTheMessagesKeepTheirBytes(t *testing.T) {
	const r = "9b0102a1610304019405a3683a31c4016dc394c4080000000000000006c4080000000000000007c4080000000000000008c302c3c3"
	for _, test := range []struct {
		message, empty wire.Record
		want           string
	}{
		{&bulletin{sample, []record{sample}}, new(bulletin), "92" + r + "91" + r},
		{
			&query{9, sample, []run{1}, []uint64{2}, []uint64{3}, true, false, true, []record{sample}, 4}, new(query),
			"9a09" + r + "c4080000000000000001c4080000000000000002c4080000000000000003c3c2c391" + r + "04",
		},
		{&reply{9, []record{sample}, []run{1}, true}, new(reply), "940991" + r + "c4080000000000000001c3"},
	} {
		b := wire.Marshal(nil, test.message)
		if got := hex.EncodeToString(b); got != test.want {
			t.Errorf("%T is %s, want %s", test.message, got, test.want)
		}
		if err := wire.Unmarshal(b, test.empty); err != nil || !reflect.DeepEqual(test.empty, test.message) {
			t.Errorf("%T comes back as %+v, %v", test.message, test.empty, err)
		}
	}
}

// FuzzMessages gives a list the same bytes as a broadcast, a query and a reply.
func FuzzMessages(f *testing.F) {
	second := said(3, 1, "b", 0, "", 1, 2, 3)
	f.Add(wire.Marshal(nil, &bulletin{Self: second}), wire.Marshal(nil, &bulletin{sample, []record{said(4, 1, "c", 0, "", 2)}}))
	f.Add(wire.Marshal(nil, &query{From: 3, Self: second, All: true, Watching: true, Handed: []record{said(2, 2, "a", 0, "", 3)}}), wire.Marshal(nil, &reply{3, []record{second}, []run{3}, true}))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		now := time.Now()
		l := bare(now)
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		l.take(now, said(2, 1, "a", 0, "", 3, 4))
		for _, b := range [][]byte{first, second} {
			if news, err := decodeBulletin("b", b); err == nil {
				l.takeBulletin(now, news)
			}
			if r, err := decodeReply(b); err == nil {
				l.takeReply(now, r, l.moments)
			}
			if answer, err := l.serve(ended, "b", b); err == nil {
				if _, err := decodeReply(answer); err != nil {
					t.Fatalf("the list gives a bad answer: %v", err)
				}
			}
			l.look(now, 2)
			for id, e := range l.listed {
				if id == l.self.ID || e.ID != id || e.State != alive || l.byRun[e.Run] != e {
					t.Fatalf("%q is listed as %+v", id, e)
				}
			}
		}
	})
}
