package graph

import (
	"regexp"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

var (
	// rule is a line that is drawn across a table, as in Markdown and by database shells.
	rule = regexp.MustCompile(`^[\s|+:=-]*(--|==|\|[\s:]*-[\s:]*\|)[\s|+:=-]*$`)
	// rowCount is what psql and mysql print under a table.
	rowCount = regexp.MustCompile(`^(\(\d+ rows?\)|\d+ rows? in set\b.*)$`)
)

// withoutFrame empties the rules of a table that has one among its first lines, and its
// count of rows. The other lines keep their numbers.
func withoutFrame(text string) string {
	if !startsWithRule(text) {
		return text
	}
	var kept strings.Builder
	for line := range strings.Lines(text) {
		if trimmed := textfile.Trim(line); rule.MatchString(trimmed) || rowCount.MatchString(trimmed) {
			line = "\n"
		}
		kept.WriteString(line)
	}
	return kept.String()
}

// startsWithRule looks as far down as the line under a title and a header.
func startsWithRule(text string) bool {
	seen := 0
	for _, line := range textfile.Lines(text) {
		if rule.MatchString(line) {
			return true
		}
		if seen++; seen > maxTitleRows+1 {
			break
		}
	}
	return false
}
