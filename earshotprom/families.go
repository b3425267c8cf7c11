package earshotprom

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
)

const prefix = "earshot_"

// families are the metrics of one collector.
type families struct {
	labels  prometheus.Labels // that every series has
	all     []*prometheus.Desc
	scalars []*prometheus.Desc // in the order given to newFamilies
}

func newFamilies(labels prometheus.Labels, scalars []scalar) *families {
	f := &families{labels: labels}
	for _, s := range scalars {
		own := maps.Clone(labels)
		maps.Copy(own, s.labels)
		f.scalars = append(f.scalars, prometheus.NewDesc(prefix+s.name, s.help, nil, own))
	}
	f.all = slices.Clone(f.scalars)
	return f
}

func (f *families) describe(name, help string, labels ...string) *prometheus.Desc {
	desc := prometheus.NewDesc(prefix+name, help, labels, f.labels)
	f.all = append(f.all, desc)
	return desc
}

func (f *families) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range f.all {
		descs <- desc
	}
}

func (f *families) collectScalars(metrics chan<- prometheus.Metric, scalars []scalar) {
	for i, s := range scalars {
		metrics <- prometheus.MustNewConstMetric(f.scalars[i], s.kind, s.value)
	}
}

// label quotes a name that is not UTF-8, which Prometheus would refuse. It quotes one that
// looks like the result too, since two series with the same labels fail the whole scrape.
func label(name string) string {
	if !utf8.ValidString(name) || strings.HasPrefix(name, `"`) && strings.Contains(name, `\x`) {
		return strconv.Quote(name)
	}
	return name
}

// invalid is a collector whose registration fails.
type invalid struct{ desc *prometheus.Desc }

func newInvalid(reason string) invalid {
	return invalid{prometheus.NewInvalidDesc(errors.New("earshotprom: " + reason))}
}

func (c invalid) Describe(descs chan<- *prometheus.Desc) { descs <- c.desc }
func (invalid) Collect(chan<- prometheus.Metric)         {}
