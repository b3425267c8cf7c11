package earshotstatus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

// brokenTable is a table that cannot be read.
type brokenTable struct{ reconcile.Table }

func (brokenTable) Scan(context.Context, func(string, []byte) error) error {
	return errors.New("no such table: <users>")
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// textOf returns the words of a page.
func textOf(body string) string {
	return strings.Join(strings.Fields(html.UnescapeString(tags.ReplaceAllString(body, " "))), " ")
}

func TestARunningCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "clique:4", earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true })))
		parts := map[string]Parts{}
		for _, n := range c.Nodes() {
			list, m := must(members.Join(n, []byte("<b>"+n.ID()))), must(replica.Open(n, "flags"))
			defer func() { _ = errors.Join(list.Close(), m.Close()) }()
			parts[n.ID()] = Parts{Members: list, Maps: map[string]*replica.Map{"flags": m, "unopened": nil}}
		}
		table := must(reconcile.Start(c.Node("0"), "users", brokenTable{}))
		defer table.Close()
		own := parts["0"]
		own.Tables = map[string]*reconcile.Syncer{"users": table}
		parts["0"] = own

		time.Sleep(30 * time.Second)
		c.Kill("3")
		if err := c.Node("0").SetPeers(c.Peers("0")[1:]...); err != nil {
			t.Fatal(err)
		}
		time.Sleep(30 * time.Second)

		for id, wants := range map[string][]string{
			"0": {
				"1 of 2 peers is fine", "1 guest 3 members", "1 member failed in the last five minutes: 3",
				"3 failed 0 alive <b>0 1 alive <b>1", "flags ready", "The table “users” has not finished its first scan", "no such table: <users>",
			},
			"1": {"2 of 3 peers are fine", "This node is only a guest of 1 peer"},
		} {
			text := textOf(serve(HandlerFor(c.Node(id), parts[id]), "GET", "/", "").Body.String())
			for _, want := range wants {
				if !strings.Contains(text, want) {
					t.Errorf("the page of %s lacks %q", id, want)
				}
			}
		}

		var got struct {
			earshot.Stats
			Members struct {
				Missing []string
				All     []members.Member
			}
			Maps   map[string]replica.Stats
			Tables map[string]reconcile.Stats
		}
		body := serve(HandlerFor(c.Node("0"), own), "GET", "/?format=json", "").Body.Bytes()
		if err := json.Unmarshal(body, &got); err != nil || got.ID != "0" || len(got.Guests) != 1 || len(got.Maps) != 1 || !got.Maps["flags"].Ready ||
			got.Tables["users"].Failures.Errors == 0 || fmt.Sprintf("%s", got.Members) != "{[3] [{0 <b>0} {1 <b>1} {2 <b>2}]}" {
			t.Errorf("the JSON gives %+v, %v", got, err)
		}
	})
}

func TestConditions(t *testing.T) {
	now, old := time.Now(), time.Now().Add(-time.Hour)
	for i, c := range []struct {
		got     []condition
		state   string
		notices int
	}{
		{mapConditions(replica.Stats{Ready: true}), "ready", 0}, // the only replica
		{mapConditions(replica.Stats{Ready: true, LastAgreed: now}), "ready", 0},
		{mapConditions(replica.Stats{Ready: true, LastAgreed: old}), "stale", 1},
		{mapConditions(replica.Stats{Ready: true, WrongClocks: 1, WrongClockID: "a"}), "wrong clock", 1},
		{mapConditions(replica.Stats{}), "catching up", 1},
		{mapConditions(replica.Stats{Damaged: 1}), "damaged", 2},
		{tableConditions(reconcile.Stats{Copies: 1}), "scanning", 1},
		{tableConditions(reconcile.Stats{LastScan: now}), "alone", 0},
		{tableConditions(reconcile.Stats{LastScan: now, Copies: 1}), "catching up", 1},
		{tableConditions(reconcile.Stats{LastScan: old, Copies: 1, LastAgreed: now}), "ready", 0},
		{tableConditions(reconcile.Stats{LastScan: now, LastAgreed: old}), "stale", 1},
		{tableConditions(reconcile.Stats{LastScan: now, Copies: 1, LastAgreed: now, Unsettled: 1}), "unsettled", 1},
	} {
		notices := 0
		for _, each := range c.got {
			if each.Notice != "" {
				notices++
			}
		}
		if c.got[0].State != c.state || notices != c.notices {
			t.Errorf("case %d: got %+v, want %s and %d notices", i, c.got, c.state, c.notices)
		}
	}
}

func TestNoticesAreBounded(t *testing.T) {
	s := snapshot{Tables: map[string]reconcile.Stats{}}
	for i := range 50 {
		s.Tables[fmt.Sprint(i)] = reconcile.Stats{}
	}
	if all := notices(s); len(all) != maxNotices || all[maxNotices-1] != (notice{"tables", "and 43 more warnings"}) {
		t.Errorf("50 tables in trouble give %v", all)
	}
}

func TestLongMetadataIsCutBetweenCharacters(t *testing.T) {
	m := membership{Stats: members.Stats{Suspects: []string{"b"}}, All: []member{{"a", nil}, {"b", []byte(strings.Repeat("東", 100))}}}
	want := memberRow{ID: "b", State: "suspect", Tone: "mixed", Meta: strings.Repeat("東", 66), Size: 300}
	if rows := m.rows(); len(rows) != 2 || rows[0] != want {
		t.Errorf("got %+v, want %+v first", rows, want)
	}
}

func TestTheNoticeOfWrongClocksNamesOneAndCountsTheRest(t *testing.T) {
	for n, want := range map[int]string{1: "a, b", 3: "a, b and 2 other nodes"} {
		got := mapConditions(replica.Stats{Ready: true, WrongClocks: n, WrongClockID: "a, b"})[0].Notice
		if got != "has found a wrong clock on "+want {
			t.Errorf("with %d: %q", n, got)
		}
	}
}
