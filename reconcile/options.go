package reconcile

import (
	"errors"
	"fmt"
	"log/slog"
	"time"
)

// An Option configures a Syncer. A value that is out of range makes Start fail.
type Option func(*config) error

type config struct {
	interval     time.Duration
	scanInterval time.Duration // 0 to follow the table's size
	timeout      time.Duration
	logger       *slog.Logger
}

func newConfig(opts []Option) (config, error) {
	c := config{interval: 2 * time.Second, timeout: 10 * time.Second, logger: slog.New(slog.DiscardHandler)}
	for _, opt := range opts {
		if opt == nil {
			return c, errors.New("nil option")
		}
		if err := opt(&c); err != nil {
			return c, err
		}
	}
	return c, nil
}

func checkDuration(option string, d, most time.Duration) error {
	if d < 10*time.Millisecond || d > most {
		return fmt.Errorf("%s: %v is not between 10ms and %v", option, d, most)
	}
	return nil
}

// WithInterval sets how often copies compare their checksums, which reads no table: 2 seconds
// by default, and from 10 ms to 24 hours. An idle table costs the whole cluster about one
// small broadcast an interval. Copies may have different intervals.
func WithInterval(d time.Duration) Option {
	return func(c *config) error {
		c.interval = d
		return checkDuration("WithInterval", d, 24*time.Hour)
	}
}

// WithScanInterval sets the rest between two scans of the table, from 10 ms to a year. A write
// that is not passed to [Syncer.Changed] waits that long to be found.
//
// By default it is the longest of 10 seconds, a second for every 20,000 rows, and 50 times as
// long as the last scan worked.
func WithScanInterval(d time.Duration) Option {
	return func(c *config) error {
		c.scanInterval = d
		return checkDuration("WithScanInterval", d, 366*24*time.Hour)
	}
}

// WithTimeout sets how long Get or Merge may take, and Scan between two rows, before the table
// counts as hung: 10 seconds by default, and from 10 ms to an hour.
func WithTimeout(d time.Duration) Option {
	return func(c *config) error {
		c.timeout = d
		return checkDuration("WithTimeout", d, time.Hour)
	}
}

// WithLogger logs a warning for each kind of failure when it begins, and at debug level the
// rows that each comparison moves. By default, or with nil, the syncer is silent.
func WithLogger(l *slog.Logger) Option {
	return func(c *config) error {
		if l != nil {
			c.logger = l
		}
		return nil
	}
}
