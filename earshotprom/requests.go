package earshotprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/earshot-go/earshot"
)

// requestMetrics describes the requests in one direction.
type requestMetrics struct{ ended, inFlight, duration *prometheus.Desc }

// describeRequests takes the direction as it is in the names, and as it is in the help.
func describeRequests(f *families, direction, which string) requestMetrics {
	name := "requests_" + direction
	return requestMetrics{
		ended:    f.describe(name+"_total", "Requests "+which+" that have ended, by outcome.", "service", "outcome"),
		inFlight: f.describe(name+"_in_flight", "Requests "+which+" that have not ended.", "service"),
		duration: f.describe(name+"_duration_seconds", "Time taken by requests "+which+", whatever the outcome.", "service"),
	}
}

func (m requestMetrics) collect(metrics chan<- prometheus.Metric, services []earshot.ServiceStats) {
	for _, s := range services {
		service := label(s.Service)
		var ended uint64
		for outcome, n := range map[string]uint64{
			"ok": s.OK, "failed": s.Failed, "unreachable": s.Unreachable, "no_handler": s.NoHandler,
			"busy": s.Busy, "timed_out": s.TimedOut, "canceled": s.Canceled,
		} {
			ended += n
			metrics <- prometheus.MustNewConstMetric(m.ended, prometheus.CounterValue, float64(n), service, outcome)
		}
		buckets := make(map[float64]uint64, len(s.Within))
		for limit, n := range s.Within {
			buckets[limit.Seconds()] = n
		}
		metrics <- prometheus.MustNewConstHistogram(m.duration, ended, s.Time.Seconds(), buckets, service)
		metrics <- prometheus.MustNewConstMetric(m.inFlight, prometheus.GaugeValue, float64(s.InFlight), service)
	}
}
