package sqltable

import (
	"context"
	"database/sql"
	"fmt"
	"math"
	"strings"
	"time"
)

const (
	// timeDigits is how many digits of a second count, which is all that PostgreSQL has.
	timeDigits = 6

	// defaultTimeLayout is understood by SQLite's date functions and by its Go drivers.
	defaultTimeLayout = "2006-01-02 15:04:05.999999999-07:00"

	// The years 1 to 9999, in seconds since 1970. Others cannot be written in a layout.
	firstSecond = -62135596800
	lastSecond  = 253402300799
)

func inRange(second int64) bool { return second >= firstSecond && second <= lastSecond }

// parseTime reads the forms of ISO 8601 that SQLite reads, and that of time.Time.String,
// which modernc.org/sqlite writes by default. A time with no zone is in UTC.
func parseTime(s string) (time.Time, bool) {
	const date = len(time.DateOnly)
	layout := time.DateOnly
	if len(s) > date {
		if s[date] != ' ' && s[date] != 'T' {
			return time.Time{}, false
		}
		rest := s[date+1:]
		zone := strings.TrimLeft(rest, "0123456789:.")
		clock := rest[:len(rest)-len(zone)]
		if len(clock) == len("15:04") {
			clock += ":00"
		}
		zone, name, _ := strings.Cut(strings.TrimPrefix(zone, " "), " ")
		switch {
		case len(zone) == len("-0700"): // the zone's name and a monotonic reading may follow
			zone = zone[:3] + ":" + zone[3:]
		case name != "":
			return time.Time{}, false
		case zone == "" || zone == "UTC":
			zone = "Z"
		case len(zone) == len("-07"):
			zone += ":00"
		}
		s, layout = s[:date]+"T"+clock+zone, time.RFC3339
	}
	t, err := time.Parse(layout, s)
	return t, err == nil
}

func canonicalTime(v value, typ columnType) (value, bool) {
	var t time.Time
	ok := false
	switch v.class {
	case classTime:
		t, ok = v.time(), true
	case classInteger:
		t, ok = time.Unix(v.n, 0), inRange(v.n)
	case classText:
		t, ok = parseTime(v.s)
	}
	if typ.rounded {
		t = t.Truncate(time.Duration(math.Pow10(9 - typ.digits)))
	}
	return timeValue(t), ok && inRange(t.Unix())
}

// canonicalDate also takes midnight in any zone, which is how a Go program writes a date.
func canonicalDate(v value) (value, bool) {
	t, ok := parseTime(v.s)
	if v.class == classTime {
		t, ok = v.time(), inRange(v.time().Unix())
	}
	hour, minute, second := t.Clock()
	return textValue(t.Format(time.DateOnly)), ok && hour+minute+second+t.Nanosecond() == 0
}

// driverTimeLayout returns the layout in which a driver for SQLite writes a time.Time, or ""
// if it is not a known one.
func driverTimeLayout(ctx context.Context, db *sql.DB) (string, error) {
	sample := time.Date(2031, 11, 23, 17, 48, 59, 120e6, time.UTC)
	var written string
	err := db.QueryRowContext(ctx, "SELECT 's' || ?", sample).Scan(&written)
	for _, layout := range []string{defaultTimeLayout, "2006-01-02 15:04:05.999999999 -0700 MST", time.RFC3339Nano, time.DateTime} {
		if written == "s"+sample.Format(layout) {
			return layout, nil
		}
	}
	return "", err
}

// checkTimeLayout makes sure that what the layout writes can be read back.
func checkTimeLayout(layout string) error {
	want := time.Date(2031, 11, 23, 17, 48, 59, 0, time.UTC)
	if got, ok := parseTime(want.Format(layout)); !ok || !got.Equal(want) {
		return fmt.Errorf("Config.TimeLayout %q is not a form of ISO 8601 with seconds, such as %q", layout, defaultTimeLayout)
	}
	return nil
}
