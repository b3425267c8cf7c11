package graph

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// row is one line of an edge list or a matrix, cut into cells.
type row struct {
	line  int
	cells []cell
	// comment is what follows the last cell from a "#" on, if it could be part of that cell.
	comment string
}

type cell struct {
	text   string
	quoted bool
}

// text returns the text in a column, which is empty beyond the row's end.
func (r row) text(column int) string {
	if column >= len(r.cells) {
		return ""
	}
	return r.cells[column].text
}

// blanks is the separator that stands for any run of spaces and tabs.
const blanks = ' '

// A dialect is a way to cut lines into cells.
type dialect struct {
	separator rune
	arrows    bool // "a -> b" is two cells
	hashes    bool // a "#" is text, unless it stands apart as in "a,b # note"
}

// splitRows cuts the lines of text into cells.
func (d dialect) splitRows(text string) ([]row, error) {
	var rows []row
	used := map[int]bool{} // the columns that are not empty throughout
	for number, line := range textfile.Lines(text) {
		cells, comment, err := d.splitLine(line)
		if err != nil {
			return nil, lineErrorf(number, "%w", err)
		}
		first := slices.IndexFunc(cells, func(c cell) bool { return c.text != "" })
		// A spreadsheet quotes a comment that holds a separator, and Excel has its own first line.
		if first < 0 || strings.HasPrefix(cells[first].text, "# ") || len(rows) == 0 && strings.HasPrefix(line, "sep=") {
			continue
		}
		for column, c := range cells {
			used[column] = used[column] || c.text != ""
		}
		if len(rows) > MaxEdges {
			return nil, ErrTooManyEdges
		}
		rows = append(rows, row{number, cells, comment})
	}
	for i, r := range rows {
		rows[i].cells = r.cells[:0]
		for column, c := range r.cells {
			if used[column] {
				rows[i].cells = append(rows[i].cells, c)
			}
		}
	}
	return rows, nil
}

// chooseDialect takes the separator under which the most lines, among the
// first few hundred, read as edges. One serves the whole file, so that a name
// may hold any of the others.
func chooseDialect(text string, hashes bool) dialect {
	const sample = 500
	if startsWithTabbedCorner(text) {
		return dialect{'\t', true, hashes}
	}
	best, bestScore := dialect{blanks, true, hashes}, 0
	for _, separator := range []rune{blanks, '\t', ';', ',', '|'} {
		d, score, seen := dialect{separator, true, hashes}, 0, 0
		for _, line := range textfile.Lines(text) {
			if d.readsAsEdge(line) {
				score++
			}
			if seen++; seen == sample {
				break
			}
		}
		if score > bestScore {
			best, bestScore = d, score
		}
	}
	return best
}

func (d dialect) readsAsEdge(line string) bool {
	cells, comment, err := d.splitLine(line)
	cells = slices.DeleteFunc(cells, func(c cell) bool { return c.text == "" })
	if err != nil || len(cells) < 2 || d.checkCell(cells[0]) != nil || d.checkCell(cells[1]) != nil {
		return false
	}
	if d.separator != blanks {
		return !cutsBrackets(cells[0], cells) && !cutsBrackets(cells[1], cells)
	}
	if isSyntax(cells[0]) || isSyntax(cells[1]) || d.hashes && !standsApart(comment) {
		return false
	}
	// In "rack 1<tab>2" the space is part of a name; in "1 2<tab>0.5" it is not.
	if name, _, tabbed := strings.Cut(textfile.Trim(line), "\t"); tabbed && !isNumber(cells[0].text) &&
		!cells[0].quoted && textfile.Trim(name) != cells[0].text {
		return false
	}
	isWord := func(c cell) bool { return !isNumber(c.text) }
	return !slices.ContainsFunc(cells[2:], isWord) || !strings.Contains(line, "\t") && isHeader(row{cells: cells})
}

// splitLine cuts a line at the separator, up to any comment. It honours quotes,
// trims each cell, and drops empty ones from the end.
func (d dialect) splitLine(line string) (cells []cell, comment string, err error) {
	separator, tabbed := d.separator, strings.Contains(line, "\t")
	isPadding := func(r rune) bool { return textfile.IsBlank(r) && (separator == blanks || r != separator) }
	line = strings.TrimRightFunc(line, func(r rune) bool { return r == ',' || r == ';' || textfile.IsBlank(r) })

	for {
		line = strings.TrimLeftFunc(line, isPadding)
		// NetworkX ends each line with the edge's attributes, in braces.
		if line == "" || line[0] == '#' && !textfile.IsErrorCell(line) && (!d.keepsHashes() || standsApart(line)) ||
			len(cells) >= 2 && (line[0] == '{' || line[0] == '%' || strings.HasPrefix(line, "//")) {
			break
		}
		c, rest, err := d.cutCell(line)
		if err != nil {
			return nil, "", err
		}
		// Where blanks separate cells, a space ends a name, unless the file turns out to have tabs for that.
		if !c.quoted && (strings.HasPrefix(rest, "#") || tabbed && strings.HasPrefix(rest, " #")) {
			return append(cells, c), textfile.Trim(rest), nil
		}
		isArrow := d.arrows && len(cells) == 1 && !c.quoted && arrow.MatchString(c.text)
		if !isArrow || separator != blanks {
			cells = append(cells, c)
		}
		if line = strings.TrimLeftFunc(rest, isPadding); separator != blanks {
			line = strings.TrimPrefix(line, string(separator))
		}
	}
	for len(cells) > 0 && cells[len(cells)-1].text == "" {
		cells = cells[:len(cells)-1]
	}
	if d.arrows && separator == blanks && len(cells) == 1 && !cells[0].quoted {
		if ends := tightArrow.Split(cells[0].text, 3); len(ends) == 2 {
			cells = []cell{{text: ends[0]}, {text: ends[1]}}
		}
	}
	return cells, "", nil
}

var (
	arrow = regexp.MustCompile(`^(<?[-=–—]+>?|[→←↔⟶⇒])$`)
	// tightArrow needs no spaces round it, since its head tells it from a hyphen in a name.
	tightArrow = regexp.MustCompile(`<?[-=]+>|<-+|[→←↔⟶⇒]`)
)

func (d dialect) keepsHashes() bool { return d.hashes && d.separator != blanks }

// cutCell takes the first cell off a line.
func (d dialect) cutCell(line string) (c cell, rest string, err error) {
	isSeparator := func(r rune) bool { return r == d.separator || d.separator == blanks && textfile.IsBlank(r) }
	end := strings.IndexFunc(line, isSeparator)
	if end < 0 {
		end = len(line)
	}
	if text, rest, closed := cutQuoted(line); closed {
		if next := strings.IndexFunc(rest, isSeparator); next >= 0 && textfile.Trim(rest[:next]) == "" ||
			textfile.Trim(rest) == "" || textfile.Trim(rest)[0] == '#' {
			if gap, _, hashed := strings.Cut(rest, "#"); hashed && textfile.Trim(gap) == "" && !strings.ContainsRune(gap, d.separator) {
				rest = ""
			}
			return cell{textfile.Trim(text), true}, rest, nil
		}
		if line[0] == '"' {
			return cell{}, "", fmt.Errorf("text follows the closing quote of %q", text)
		}
	} else if line[0] == '"' {
		return cell{}, "", errors.New("a quote is not closed on this line")
	}
	end = d.commentIn(line, end)
	return cell{text: textfile.Trim(line[:end])}, line[end:], nil
}

// cutQuoted takes a quoted string off a line. Inside, a doubled quote stands for one.
func cutQuoted(line string) (text, rest string, closed bool) {
	opening, size := utf8.DecodeRuneInString(line)
	var closing string
	switch opening {
	case '"', '\'':
		closing = string(opening)
	case '“':
		closing = "”"
	case '‘':
		closing = "’"
	default:
		return "", line, false
	}
	for rest = line[size:]; ; rest = rest[len(closing):] {
		var part string
		part, rest, closed = strings.Cut(rest, closing)
		text += part
		if !closed || !strings.HasPrefix(rest, closing) {
			return text, rest, closed
		}
		text += closing
	}
}
