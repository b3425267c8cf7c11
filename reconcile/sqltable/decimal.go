package sqltable

import (
	"cmp"
	"strconv"
	"strings"
)

// A decimal is sign × 0.digits × 10^point. It is exact, and its size follows that of the
// text it came from, however large the exponent.
type decimal struct {
	sign   int    // 0 for zero
	digits string // with no zero at either end
	point  int
}

func parseDecimal(s string) (decimal, bool) {
	sign, exponent := 1, int64(0)
	if rest, negative := strings.CutPrefix(s, "-"); negative {
		sign, s = -1, rest
	} else {
		s = strings.TrimPrefix(s, "+")
	}
	if i := strings.IndexAny(s, "eE"); i >= 0 {
		var err error
		if exponent, err = strconv.ParseInt(s[i+1:], 10, 24); err != nil {
			return decimal{}, false
		}
		s = s[:i]
	}
	whole, fraction, _ := strings.Cut(s, ".")
	all := whole + fraction
	if all == "" || strings.Trim(all, "0123456789") != "" {
		return decimal{}, false
	}
	digits := strings.TrimLeft(all, "0")
	return newDecimal(sign, digits, len(digits)-len(fraction)+int(exponent)), true
}

func newDecimal(sign int, digits string, point int) decimal {
	if digits = strings.TrimRight(digits, "0"); digits == "" {
		return decimal{}
	}
	return decimal{sign, digits, point}
}

// round keeps scale digits after the point. A half goes away from zero, as in PostgreSQL.
func (d decimal) round(scale int) decimal {
	keep := d.point + scale
	switch {
	case keep >= len(d.digits):
		return d
	case keep < 0:
		return decimal{}
	case d.digits[keep] < '5':
		return newDecimal(d.sign, d.digits[:keep], d.point)
	}
	digits := []byte(strings.TrimRight(d.digits[:keep], "9"))
	if len(digits) == 0 {
		return decimal{d.sign, "1", d.point + 1}
	}
	digits[len(digits)-1]++
	return decimal{d.sign, string(digits), d.point}
}

func (d decimal) compare(e decimal) int {
	return cmp.Or(cmp.Compare(d.sign, e.sign), d.sign*cmp.Or(cmp.Compare(d.point, e.point), strings.Compare(d.digits, e.digits)))
}

func (d decimal) String() string {
	const mostZeros = 40
	var s string
	switch {
	case d.sign == 0:
		return "0"
	case d.point < -mostZeros || d.point > len(d.digits)+mostZeros:
		s = "0." + d.digits + "e" + strconv.Itoa(d.point)
	case d.point <= 0:
		s = "0." + strings.Repeat("0", -d.point) + d.digits
	case d.point < len(d.digits):
		s = d.digits[:d.point] + "." + d.digits[d.point:]
	default:
		s = d.digits + strings.Repeat("0", d.point-len(d.digits))
	}
	if d.sign < 0 {
		return "-" + s
	}
	return s
}
