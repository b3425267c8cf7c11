package graph

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// cleanName gives names that look the same the same bytes.
func cleanName(name string) (string, error) {
	if err := textfile.CheckUTF8(name); err != nil {
		return "", err
	}
	name = strings.Join(strings.FieldsFunc(name, unicode.IsSpace), " ")
	if strings.ContainsFunc(name, unicode.IsControl) {
		return "", fmt.Errorf("the name %q holds a control character", name)
	}
	return norm.NFC.String(name), nil
}

// checkCell refuses a name that the dialect may have cut in the wrong place.
func (d dialect) checkCell(c cell) error {
	name := c.text
	var doubt string
	switch {
	case name == "":
		return errors.New("a node's name is empty")
	case textfile.IsErrorCell(name):
		return fmt.Errorf("%q is a spreadsheet's error, not a name", name)
	case c.quoted:
		return nil
	case name[0] == '#':
		doubt = `starts with "#", as a comment does`
	case strings.Contains(name, "#") && !d.keepsHashes():
		doubt = `holds a "#", which needs a space before it to start a comment`
	case d.separator == blanks && strings.ContainsAny(name, ",;|"),
		strings.Trim(name, ",;|") != name, strings.Contains(name, "\t"):
		doubt = "holds a separator other than the one in the rest of the file"
	default:
		return nil
	}
	return fmt.Errorf("%q %s; if it is a name, put it in double quotes", name, doubt)
}

// isSyntax reports whether a cell is more likely a piece of some other format than a name.
func isSyntax(c cell) bool {
	return !c.quoted && (strings.HasSuffix(c.text, ":") && !strings.HasSuffix(c.text, "::") || openBrackets(c.text) != 0)
}

// cutsBrackets reports whether a cell has a bracket whose partner is in another of the row's cells.
func cutsBrackets(c cell, cells []cell) bool {
	open := openBrackets(c.text)
	return !c.quoted && open != 0 && slices.ContainsFunc(cells, func(other cell) bool { return open*openBrackets(other.text) < 0 })
}

// openBrackets counts the opening brackets, less the closing ones. Any kind closes
// any other, as in the range "[a-m)".
func openBrackets(s string) (open int) {
	for _, b := range []byte(s) {
		switch b {
		case '(', '[', '{':
			open++
		case ')', ']', '}':
			open--
		}
	}
	return open
}

// isNumber reports whether s is a number in any of the ways weights are written.
func isNumber(s string) bool {
	s = strings.TrimSuffix(strings.TrimLeft(s, "+-−"), "%")
	if !strings.ContainsAny(s, "0123456789") {
		return false
	}
	return s[0] != 'e' && s[0] != 'E' && strings.Trim(s, "0123456789.,eE+-") == "" && s[0] != ',' && s[len(s)-1] != ','
}

// unifyNumbers handles files whose names are all whole numbers. Numerical
// tools write 7 as "7.0" or "7.000e+00", sometimes in one column only, and
// those become "7".
func unifyNumbers(edges []namedEdge) {
	plain := map[string]string{}
	for _, e := range edges {
		for _, name := range e.ends {
			value, err := strconv.ParseFloat(name, 64)
			if err != nil || !isNumber(name) || value != math.Trunc(value) || math.Abs(value) >= 1<<53 {
				return
			}
			if strings.ContainsAny(name, ".+") {
				plain[name] = strconv.FormatInt(int64(value), 10)
			}
		}
	}
	for i, e := range edges {
		for j, name := range e.ends {
			edges[i].ends[j] = cmp.Or(plain[name], name)
		}
	}
}

// checkSpellings refuses too many names, two that may be one node typed two ways, and
// the placeholder for a missing value among names that are otherwise numbers.
func checkSpellings(edges []namedEdge) error {
	var placeholder error
	numbered := true
	seen, spellings := map[string]bool{}, map[string]string{}
	for _, e := range edges {
		for _, name := range e.ends {
			if seen[name] {
				continue
			}
			if seen[name] = true; len(seen) > MaxNodes {
				return ErrTooManyNodes
			}
			key := foldSpelling(name)
			if other, taken := spellings[key]; taken {
				return lineErrorf(e.line, "%q and %q may be one node or two: spell it one way, or give two nodes names that differ more", other, name)
			}
			spellings[key] = name
			if placeholder == nil && isOneOf(name, "nan na null none inf infinity") {
				placeholder = lineErrorf(e.line, "%q is a missing value, where the other names are numbers", name)
			} else if !isNumber(name) {
				numbered = false
			}
		}
	}
	if numbered {
		return placeholder
	}
	return nil
}

// foldSpelling removes case, character width, a final dot and a number's leading zeros.
func foldSpelling(name string) string {
	name = strings.TrimSuffix(norm.NFKC.String(name), ".")
	switch {
	case strings.Trim(name, "0123456789") == "":
		return strings.TrimLeft(name, "0")
	case len(name) == 1:
		return name // a to z, then A to Z, is a common way to name 52 nodes
	}
	return strings.ToLower(name)
}
