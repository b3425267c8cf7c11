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

//go:embed page.html
var pageTemplate string

func parsePage() *template.Template {
	return template.Must(template.New("page").Funcs(template.FuncMap{
		"millis": func(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) },
	}).Parse(pageTemplate))
}

// page is what the template shows. Its Peers have those that need attention first.
type page struct {
	earshot.Stats
	Refresh  bool
	States   []figure // how many peers are in each state
	Drawing  drawing
	Regions  *regionMap // nil if no peer is far
	Sections []section
}

type section struct {
	Title   string
	Figures []figure
}

type figure struct{ Name, Value string }

func newPage(stats earshot.Stats, refresh bool) page {
	p := page{Stats: stats, Refresh: refresh, Drawing: draw(stats), Regions: drawRegions(stats), Sections: sections("traffic", reflect.ValueOf(stats))}
	order := []earshot.PeerState{
		earshot.PeerRefused, earshot.PeerOneSided, earshot.PeerDown,
		earshot.PeerConnecting, earshot.PeerLinked, earshot.PeerRelayed,
	}
	p.Peers = slices.SortedStableFunc(slices.Values(stats.Peers), func(a, b earshot.PeerStats) int {
		return cmp.Compare(slices.Index(order, a.State), slices.Index(order, b.State))
	})
	inState := map[earshot.PeerState]int{}
	for _, peer := range stats.Peers {
		inState[peer.State]++
	}
	for _, state := range order {
		if n := inState[state]; n > 0 {
			p.States = append(p.States, figure{string(state), fmt.Sprint(n)})
		}
	}
	return p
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
	return append(inner, own)
}
