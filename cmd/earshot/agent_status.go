package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/earshot-go/earshot/earshotprom"
	"github.com/earshot-go/earshot/earshotstatus"
	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/replica"
)

// serveStatus starts the HTTP server of the -status flag.
func (a *agent) serveStatus() *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(earshotprom.NewCollector(a.node),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	parts := a.registerParts(registry)

	mux := http.NewServeMux()
	mux.Handle("/{$}", earshotstatus.HandlerFor(a.node, parts))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /ready", func(w http.ResponseWriter, _ *http.Request) {
		if !a.node.Stats().Schedule.Ready {
			http.Error(w, "not ready", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	if a.keepsMap() {
		mux.HandleFunc("GET /ready/map", func(w http.ResponseWriter, _ *http.Request) {
			if err := a.shared.Ready(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
			fmt.Fprintln(w, "ready")
		})
	}
	server := &http.Server{
		Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(a.log.Handler(), slog.LevelWarn),
	}
	go func() {
		if err := server.Serve(a.statusListener); !errors.Is(err, http.ErrServerClosed) {
			a.log.Error("the status page has stopped", "err", err)
		}
	}()
	a.log.Info("status page", "url", "http://"+a.statusListener.Addr().String()+"/")
	return server
}

// registerParts adds the metrics of what runs beside the node, and returns that for the page.
func (a *agent) registerParts(registry *prometheus.Registry) (parts earshotstatus.Parts) {
	if a.shared == nil {
		return parts
	}
	parts.Members = a.shared.List()
	registry.MustRegister(earshotprom.NewMembersCollector(a.node, parts.Members))
	opts := func(name, help string) prometheus.Opts {
		return prometheus.Opts{Name: "earshot_" + name, Help: help, ConstLabels: prometheus.Labels{"node": strings.ToValidUTF8(a.id, "\uFFFD")}}
	}
	gauge := func(name, help string, value func() int64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts(opts(name, help)), func() float64 { return float64(value()) })
	}
	if m := a.shared.Map(); m != nil {
		parts.Maps = map[string]*replica.Map{configagent.MapName: m}
		registry.MustRegister(earshotprom.NewMapCollector(a.node, configagent.MapName, m),
			gauge("agent_absent_members", "Nodes that -wait all waits for, and that are not living members.", a.countAbsent))
	}
	if e := a.shared.Exporter(); e != nil {
		registry.MustRegister(
			gauge("export_files", "Files that the export keeps.", func() int64 { return e.Stats().Files }),
			gauge("export_failing_keys", "Keys whose file could not be put right.", func() int64 { return e.Stats().Failing }),
			gauge("export_skipped_keys", "Keys that cannot be file names.", func() int64 { return e.Stats().Skipped }),
			prometheus.NewCounterFunc(prometheus.CounterOpts(opts("export_command_failures_total", "Runs of the -on-change program that failed.")),
				func() float64 { return float64(e.Stats().CommandFailures) }),
		)
	}
	return parts
}

func (a *agent) countAbsent() (absent int64) {
	members, _ := a.shared.Members() // the log tells of a store that cannot be read
	for _, m := range members {
		if m.State != configagent.Alive {
			absent++
		}
	}
	return absent
}
