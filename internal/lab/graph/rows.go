package graph

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// row is one line of an edge list or a matrix, cut into cells.
type row struct {
	line  int
	cells []cell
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

// splitRows cuts the lines of text into cells. With arrows, "a -> b" is two cells.
func splitRows(text string, separator rune, arrows bool) ([]row, error) {
	var rows []row
	used := map[int]bool{} // the columns that are not empty throughout
	for number, line := range textfile.Lines(text) {
		cells, err := splitLine(line, separator, arrows)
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
			return nil, errTooManyEdges
		}
		rows = append(rows, row{number, cells})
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

// chooseSeparator returns the separator under which the most lines, among the
// first few hundred, read as edges. One serves the whole file, so that a name
// may hold any of the others.
func chooseSeparator(text string) rune {
	const sample = 500
	best, bestScore := blanks, 0
	for _, separator := range []rune{blanks, '\t', ';', ',', '|'} {
		score, seen := 0, 0
		for _, line := range textfile.Lines(text) {
			if readsAsEdge(line, separator) {
				score++
			}
			if seen++; seen == sample {
				break
			}
		}
		if score > bestScore {
			best, bestScore = separator, score
		}
	}
	return best
}

func readsAsEdge(line string, separator rune) bool {
	cells, err := splitLine(line, separator, true)
	cells = slices.DeleteFunc(cells, func(c cell) bool { return c.text == "" })
	if err != nil || len(cells) < 2 || checkCell(cells[0], separator) != nil || checkCell(cells[1], separator) != nil {
		return false
	}
	if separator != blanks {
		return true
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
func splitLine(line string, separator rune, arrows bool) ([]cell, error) {
	isSeparator := func(r rune) bool { return r == separator || separator == blanks && textfile.IsBlank(r) }
	isPadding := func(r rune) bool { return textfile.IsBlank(r) && (separator == blanks || r != separator) }
	line = strings.TrimRightFunc(line, func(r rune) bool { return r == ',' || r == ';' || textfile.IsBlank(r) })

	var cells []cell
	for {
		line = strings.TrimLeftFunc(line, isPadding)
		// NetworkX ends each line with the edge's attributes, in braces.
		if line == "" || line[0] == '#' && !textfile.IsErrorCell(line) ||
			len(cells) >= 2 && (line[0] == '{' || line[0] == '%' || strings.HasPrefix(line, "//")) {
			break
		}
		c, rest, err := cutCell(line, isSeparator)
		if err != nil {
			return nil, err
		}
		isArrow := arrows && len(cells) == 1 && !c.quoted && slices.Contains([]string{"-", "--", "->", "<->", "–", "→"}, c.text)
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
	return cells, nil
}

// cutCell takes the first cell off a line.
func cutCell(line string, isSeparator func(rune) bool) (c cell, rest string, err error) {
	end := strings.IndexFunc(line, isSeparator)
	if end < 0 {
		end = len(line)
	}
	if text, rest, closed := cutQuoted(line); closed {
		if next := strings.IndexFunc(rest, isSeparator); next >= 0 && textfile.Trim(rest[:next]) == "" ||
			textfile.Trim(rest) == "" || textfile.Trim(rest)[0] == '#' {
			return cell{textfile.Trim(text), true}, rest, nil
		}
		if line[0] == '"' {
			return cell{}, "", fmt.Errorf("text follows the closing quote of %q", text)
		}
	} else if line[0] == '"' {
		return cell{}, "", errors.New("a quote is not closed on this line")
	}
	// A "#" starts a comment after a space or a number. checkCell refuses the doubtful rest.
	if before, _, found := strings.Cut(line[:end], "#"); found && (isNumber(before) || before != textfile.Trim(before)) {
		return cell{text: textfile.Trim(before)}, "", nil
	}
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
