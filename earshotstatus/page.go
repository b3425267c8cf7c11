package earshotstatus

import (
	"cmp"
	_ "embed" // for the template
	"fmt"
	"html/template"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot"
)

var (
	//go:embed page.html
	pageTemplate string
	//go:embed page.css
	pageStyle string
)

func parsePage() *template.Template {
	return template.Must(template.New("page").Funcs(template.FuncMap{
		"style":   func() template.CSS { return template.CSS(pageStyle) },
		"millis":  millis,
		"ago":     ago,
		"count":   count,
		"visible": visible,

		"mapConditions":   mapConditions,
		"tableConditions": tableConditions,
		"failures":        failures,
	}).Parse(pageTemplate))
}

// page is what the template shows.
type page struct {
	snapshot
	Refresh  bool
	Peers    []peer // those that need attention first
	Guests   []peer
	Roster   []memberRow
	Labels   map[string]string
	Headline headline
	Notices  []notice
	Branches []branch
	Regions  *regionMap // nil if no peer is far
	Sections []section
	Services []service
}

// A peer or a guest has a row in a table, to which every mention of it links.
type peer struct {
	earshot.PeerStats
	Label string
	Row   int // its place in Stats, which a change of state does not move
}

// service is a row in the table of requests.
type service struct {
	earshot.ServiceStats
	Direction string
	Errors    string
	Mean      time.Duration
}

type section struct {
	Title   string
	Figures []figure
}

type figure struct{ Name, Value string }

func newPage(s snapshot, refresh bool) page {
	stats := s.Stats
	p := page{snapshot: s, Refresh: refresh, Notices: notices(s), Regions: drawRegions(stats), Sections: sections("traffic", reflect.ValueOf(stats))}
	names := []string{stats.ID}
	for _, s := range slices.Concat(stats.Peers, stats.Guests) {
		names = append(names, s.ID)
	}
	p.Labels = labels(names)
	for i, s := range stats.Peers {
		p.Peers = append(p.Peers, peer{s, p.Labels[s.ID], i})
	}
	for i, s := range stats.Guests {
		p.Guests = append(p.Guests, peer{s, p.Labels[s.ID], len(stats.Peers) + i})
	}
	slices.SortStableFunc(p.Peers, func(a, b peer) int { return cmp.Compare(rank(a.State), rank(b.State)) })
	p.Headline, p.Branches = newHeadline(p.Peers), draw(p.Peers, p.Guests)
	if len(p.Notices) > 0 && p.Headline.Tone == "good" {
		p.Headline.Tone = "mixed"
	}
	if s.Members != nil {
		p.Roster = s.Members.rows()
	}
	p.Services = append(services("sent", stats.Requests.Sent), services("served", stats.Requests.Served)...)

	p.Refusals = slices.Clone(stats.Refusals)
	slices.Reverse(p.Refusals)
	return p
}

// Label returns the short form of an ID.
func (p page) Label(id string) string { return cmp.Or(p.Labels[id], id) }

func services(direction string, all []earshot.ServiceStats) []service {
	var rows []service
	for _, s := range all {
		ended := s.OK
		var errors []string
		for _, e := range []struct {
			n    uint64
			name string
		}{
			{s.Failed, "failed"}, {s.Unreachable, "unreachable"}, {s.NoHandler, "with no handler"},
			{s.Busy, "busy"}, {s.TimedOut, "timed out"}, {s.Canceled, "canceled"},
		} {
			if ended += e.n; e.n > 0 {
				errors = append(errors, fmt.Sprint(e.n, " ", e.name))
			}
		}
		rows = append(rows, service{s, direction, strings.Join(errors, ", "), s.Time / time.Duration(max(ended, 1))})
	}
	return rows
}

func millis(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// sections lists a struct's figures under their JSON names, with a section for
// each struct inside it, so that the page always has what the JSON has.
func sections(title string, v reflect.Value) []section {
	own := section{Title: title}
	var inner []section
	for field, value := range v.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		name = strings.ReplaceAll(name, "_", " ")
		switch {
		case value.Kind() == reflect.Struct:
			inner = append(inner, sections(name, value)...)
		case value.Kind() != reflect.Slice && name != "id" && name != "zone":
			own.Figures = append(own.Figures, figure{name, fmt.Sprint(value)})
		}
	}
	if len(own.Figures) == 0 {
		return inner
	}
	return append(inner, own)
}
