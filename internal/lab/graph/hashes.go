package graph

import (
	"regexp"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// People start a comment with "#", and spreadsheets leave it unquoted in "Rack #1".
// This file tells the two apart by the rest of the edge list, or refuses to.

var (
	// serial matches what numbers a thing: "#1", "#12b west", "#A", "#B2".
	serial = regexp.MustCompile(`^#(\d+[A-Za-z]?|[A-Z]\d*)\b`)
	// spacedSerial could as well be a short comment.
	spacedSerial = regexp.MustCompile(`^# (\d+|[A-Z])([,;|\t]|$)`)
)

// standsApart reports whether text that starts with "#" is plainly a comment, as "# note" is.
func standsApart(comment string) bool {
	return len(comment) < 2 || (comment[1] == ' ' || comment[1] == '#') && !spacedSerial.MatchString(comment)
}

// commentIn returns where a comment starts in the cell line[:end], or else end.
func (d dialect) commentIn(line string, end int) int {
	for at := 0; ; at++ {
		next := strings.IndexByte(line[at:end], '#')
		if next < 0 {
			return end
		}
		at += next
		spaced := at > 0 && line[:at] != textfile.Trim(line[:at])
		switch {
		case d.keepsHashes() && spaced && standsApart(line[at:]):
			return at
		case d.keepsHashes():
		case spaced || isNumber(line[:at]):
			return at
		default:
			return end // checkCell refuses it
		}
	}
}

// lastEnd returns the later of the two columns that hold an edge's ends.
func (t table) lastEnd() int { return max(t.columns[0], t.columns[1]) }

// width returns the number of the table's columns.
func (t table) width() (width int) {
	if t.header != nil {
		return len(t.header.cells)
	}
	for _, r := range t.rows {
		width = max(width, len(r.cells))
	}
	return width
}

// commentsAreSure reports whether no comment that follows a name is likely to be the rest of it.
func (list *edgeList) commentsAreSure() bool {
	var doubtful []row
	whole := map[string]bool{} // the names that stand somewhere with no such comment
	for _, r := range list.rows {
		whole[r.text(min(list.columns[0], list.columns[1]))] = true
		if len(r.cells) == list.lastEnd()+1 && !standsApart(r.comment) {
			doubtful = append(doubtful, r)
		} else {
			whole[r.text(list.lastEnd())] = true
		}
	}
	if len(doubtful) == 0 || list.numeric(list.columns[0]) && list.numeric(list.columns[1]) {
		return true
	}
	width, comments, separator := list.width(), map[string]string{}, string(list.separator)
	if list.separator == blanks {
		separator = "\t"
	}
	for _, r := range doubtful {
		name := r.text(list.lastEnd())
		earlier, seen := comments[name]
		comments[name] = r.comment
		hidden := strings.Count(r.comment, separator) // the cells that the comment would hold
		switch {
		case serial.MatchString(r.comment), hidden > 0 && len(r.cells)+hidden == width:
			return false
		case whole[name]:
		case seen && earlier != r.comment, list.header != nil && !strings.Contains(r.comment, " "):
			return false
		}
	}
	return true
}

// checkHashedNames refuses a name that ends its line, if its "#" may well start a comment.
func (list *edgeList) checkHashedNames() error {
	width, names := list.width(), list.names()
	series := map[string]bool{} // what comes before the "#", in names that more cells follow
	for _, r := range list.rows {
		for _, column := range list.columns {
			stem, _, hashed := strings.Cut(r.text(column), "#")
			if hashed && (r.cells[column].quoted || column < list.lastEnd() || column < width-1 && len(r.cells) == width) {
				series[stem] = true
			}
		}
	}
	for _, r := range list.rows {
		name := r.text(list.lastEnd())
		if list.separator == blanks && len(r.cells) == list.lastEnd()+1 && !standsApart(r.comment) {
			name += " " + r.comment
		}
		stem, after, hashed := strings.Cut(name, "#")
		numbered := serial.MatchString("#"+after) || spacedSerial.MatchString("#"+after)
		if !hashed || series[stem] || after == "" || numbered && !names[textfile.Trim(stem)] && list.keepsHashes() {
			continue
		}
		return doubtfulHash(r.line, name)
	}
	return nil
}

func doubtfulHash(line int, name string) error {
	return lineErrorf(line, `the "#" in %q could be part of the name or start a comment: put the name in double quotes, `+
		`or write the comment as " # and some words"`, name)
}

// checkSerialComments refuses "hub Bay #1" with "hub Bay #2". Where spaces separate the
// names, those are comments, but they would be all that tells the two lines apart.
func (list *edgeList) checkSerialComments(text string) error {
	if list.separator != blanks || !strings.Contains(text, " #") {
		return nil
	}
	type comment struct {
		line int
		text string
	}
	first, edges := map[[2]string]comment{}, list.edges
	for number, line := range textfile.Lines(text) {
		if len(edges) == 0 || edges[0].line != number {
			continue
		}
		ends := edges[0].ends
		edges = edges[1:]
		before, after, _ := strings.Cut(line, " #")
		mark := serial.FindString("#" + after)
		if mark == "" || isNumber(ends[1]) || !strings.HasSuffix(before, ends[1]) {
			continue
		}
		if earlier, seen := first[ends]; !seen {
			first[ends] = comment{number, mark}
		} else if earlier.text != mark {
			return doubtfulHash(earlier.line, ends[1]+" "+earlier.text)
		}
	}
	return nil
}

// checkCommentLines refuses a line such as "#1,Core" under a header. Where no node's
// name is a number, it is no edge that was commented out.
func (list *edgeList) checkCommentLines(text string) error {
	if list.header == nil || list.separator == blanks || !strings.Contains(text, "\n#") {
		return nil
	}
	isDigits := func(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
	if list.anyName(isDigits) || list.numeric(0) {
		return nil
	}
	number := 0
	for line := range strings.Lines(text) {
		first, _, cut := strings.Cut(line, string(list.separator))
		if number++; number > list.header.line && cut && strings.HasPrefix(first, "#") && isDigits(first[1:]) {
			return lineErrorf(number, `%q could be a name or start a comment: put it in double quotes, or a space after the "#"`, first)
		}
	}
	return nil
}
