// Package earshotstatus serves a node's status over HTTP: a page that draws its
// neighbours, links and relays, and the same as JSON.
package earshotstatus

import (
	"bytes"
	"encoding/json"
	"html/template"
	"maps"
	"net/http"
	"strings"

	"github.com/earshot-go/earshot"
)

// Handler returns a read-only handler that can be mounted at any path. It serves
// the node's [earshot.Stats] as JSON to a request that has the query
// "format=json" or asks for application/json, and otherwise as a page, which has
// no scripts and loads nothing else.
//
// It does not authenticate. It shows IDs, addresses and counts, but no payloads
// or credentials.
func Handler(n *earshot.Node) http.Handler { return HandlerFor(n, Parts{}) }

// HandlerFor is like [Handler], and shows what runs on the node too. That includes the
// members' metadata and each table's last error, which may name a row. The JSON gains the
// fields "members", "maps" and "tables".
func HandlerFor(n *earshot.Node, parts Parts) http.Handler {
	if n == nil {
		return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "earshotstatus: nil node", http.StatusInternalServerError)
		})
	}
	parts.Maps, parts.Tables = maps.Clone(parts.Maps), maps.Clone(parts.Tables)
	return newHandler(func() snapshot { return parts.snapshot(n) })
}

type handler struct {
	stats func() snapshot
	page  *template.Template
}

func newHandler(stats func() snapshot) handler {
	return handler{stats, parsePage()}
}

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "the status page is read-only", http.StatusMethodNotAllowed)
		return
	}
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")

	query := r.URL.Query()
	format := query.Get("format")
	if format == "" && strings.HasPrefix(r.Header.Get("Accept"), "application/json") {
		format = "json"
	}
	var body bytes.Buffer
	var err error
	switch format {
	case "json":
		header.Set("Content-Type", "application/json")
		encoder := json.NewEncoder(&body)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(h.stats())
	case "", "html":
		header.Set("Content-Type", "text/html; charset=utf-8")
		err = h.page.Execute(&body, newPage(h.stats(), query.Has("refresh")))
	default:
		http.Error(w, "format must be html or json", http.StatusBadRequest)
		return
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	_, _ = body.WriteTo(w) // it fails only if the client has gone
}
