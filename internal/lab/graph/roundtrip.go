package graph

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	// LocalRoundTrip is the round trip within a region, unless a file gives another.
	LocalRoundTrip = time.Millisecond
	// maxRoundTrip is more than any real path's, and less than a link's timeout.
	maxRoundTrip = 3 * time.Second
)

// A notation is how one file writes its round trips.
type notation struct {
	unit   time.Duration // of a bare number
	oneWay bool
	// point and comma say that some number has that decimal mark beyond doubt.
	point, comma bool
}

// grouped matches a number whose mark could be a decimal one, or set off thousands.
var grouped = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)

// notationOf reads a heading such as "rtt_us" or "one-way delay (s)", and the cells under it.
func notationOf(heading string, cells []string) notation {
	n := notation{unit: time.Millisecond, oneWay: strings.Contains(letters(heading), "oneway")}
	if words := strings.FieldsFunc(heading, func(r rune) bool { return !unicode.IsLetter(r) }); len(words) > 0 {
		if last := words[len(words)-1]; last != "US" && unitOf(last) != 0 {
			n.unit = unitOf(last)
		}
	}
	for _, text := range cells {
		if number, _ := cutUnit(text); isNumber(number) && !grouped.MatchString(number) {
			n.point, n.comma = n.point || strings.Contains(number, "."), n.comma || strings.Contains(number, ",")
		}
	}
	return n
}

// unitOf returns 0 for a word that is no unit of time.
func unitOf(word string) time.Duration {
	switch strings.ToLower(word) {
	case "ns", "nanoseconds":
		return time.Nanosecond
	case "us", "µs", "μs", "usec", "micros", "microseconds":
		return time.Microsecond
	case "ms", "msec", "millis", "milliseconds":
		return time.Millisecond
	case "s", "sec", "secs", "seconds":
		return time.Second
	}
	return 0
}

func cutUnit(text string) (number, unit string) {
	number = strings.TrimRightFunc(text, unicode.IsLetter)
	return strings.TrimSpace(number), text[len(number):]
}

// isMissing reports whether a cell says that nothing was measured.
func isMissing(text string) bool {
	return strings.Trim(text, "-–—") == "" || isOneOf(text, "na nan null none x") && text[0] != '#'
}

// roundTrip reads one cell.
func (n notation) roundTrip(text string) (time.Duration, error) {
	number, word := cutUnit(text)
	unit := n.unit
	if word != "" {
		unit = unitOf(word)
	}
	if grouped.MatchString(number) {
		comma := strings.Contains(number, ",")
		if comma && (!n.comma || n.point) || !comma && n.comma {
			return 0, fmt.Errorf("%q could have decimals or thousands: write it without a mark for thousands, or with other than three decimals", text)
		}
	}
	value, err := strconv.ParseFloat(strings.Replace(number, ",", ".", 1), 64)
	if n.oneWay {
		value *= 2
	}
	switch value *= float64(unit); {
	case err != nil || unit == 0 || !isNumber(number):
		return 0, fmt.Errorf("%q is not a delay, such as 12.5 or 12.5ms", text)
	case value < 0:
		return 0, fmt.Errorf("the delay %q is negative", text)
	case value > float64(maxRoundTrip):
		return 0, fmt.Errorf("%q makes a round trip of over %v: a number with no unit is in milliseconds, unless its heading ends in a unit such as \"us\"", text, maxRoundTrip)
	case value > 0 && value < float64(time.Microsecond):
		return 0, fmt.Errorf("%q makes a round trip of under 1µs: check its unit", text)
	}
	return time.Duration(value + 0.5), nil
}
