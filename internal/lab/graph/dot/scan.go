package dot

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// A token is an ID, or else a keyword or a sign. Both are empty at the end of the text.
type token struct {
	line int
	sign string // a keyword is in lower case
	id   string
	isID bool
	bare bool // the ID has no quotes
}

// A scanner cuts DOT into tokens as Graphviz does.
type scanner struct {
	rest string
	line int
}

func (s *scanner) errorf(format string, args ...any) error {
	return fmt.Errorf("line %d: %w", s.line, fmt.Errorf(format, args...))
}

func (s *scanner) take(n int) string {
	taken := s.rest[:n]
	s.rest, s.line = s.rest[n:], s.line+strings.Count(taken, "\n")
	return taken
}

// skipSpace passes over blanks and comments. It stops at a comment that is not closed.
func (s *scanner) skipSpace() {
	for {
		s.take(len(s.rest) - len(strings.TrimLeftFunc(s.rest, textfile.IsBlank)))
		switch {
		case strings.HasPrefix(s.rest, "#"), strings.HasPrefix(s.rest, "//"):
			comment, _, _ := strings.Cut(s.rest, "\n")
			s.take(len(comment))
		case strings.HasPrefix(s.rest, "/*") && strings.Contains(s.rest[2:], "*/"):
			s.take(strings.Index(s.rest[2:], "*/") + 4)
		default:
			return
		}
	}
}

// skip passes over a sign, if that comes next.
func (s *scanner) skip(sign string) bool {
	s.skipSpace()
	var found bool
	s.rest, found = strings.CutPrefix(s.rest, sign)
	return found
}

func (s *scanner) next() (t token, err error) {
	s.skipSpace()
	t.line = s.line
	switch end := wordEnd(s.rest); {
	case s.rest == "":
	case s.rest[0] == '"' || s.rest[0] == '<':
		t.isID = true
		t.id, err = s.strings()
	case strings.HasPrefix(s.rest, "/*"):
		err = s.errorf("a comment is not closed")
	case strings.HasPrefix(s.rest, "--"), strings.HasPrefix(s.rest, "->"):
		t.sign = s.take(2)
	case end == 0:
		t.sign = s.take(1)
	default:
		word := s.take(end)
		for _, keyword := range []string{"strict", "graph", "digraph", "subgraph", "node", "edge"} {
			if len(word) == len(keyword) && strings.EqualFold(word, keyword) {
				return token{line: t.line, sign: keyword}, nil
			}
		}
		t.id, t.isID, t.bare = word, true, true
	}
	return t, err
}

// wordEnd returns the length of what a person would take for one word, such as "db-1.example".
func wordEnd(text string) int {
	for i, r := range text {
		switch {
		case r == '-' && !strings.HasPrefix(text[i:], "--") && !strings.HasPrefix(text[i:], "->"):
		case r == '+' && i > 1 && exponent.MatchString(text[i-2:]):
		case r == '_' || r == '.' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z':
		case r < utf8.RuneSelf || textfile.IsBlank(r):
			return i
		}
	}
	return len(text)
}

var (
	numeral = regexp.MustCompile(`^-?(\.\d+|\d+(\.\d*)?)$`)
	// exponent matches within the like of 2.5e+09, which igraph writes with no quotes.
	exponent = regexp.MustCompile(`^\d[eE]\+\d`)
)

// needsQuotes reports whether Graphviz would cut a word up, as it does "db-1" into "db" and "-1".
func needsQuotes(word string) bool {
	if strings.Trim(word, "0123456789") == "" {
		return false
	}
	return (strings.ContainsAny(word, ".-") || '0' <= word[0] && word[0] <= '9') && !numeral.MatchString(word) || strings.ContainsAny(word, "“”")
}

// strings takes a string, and any that "+" joins to it.
func (s *scanner) strings() (string, error) {
	var text strings.Builder
	for more := true; more; more = s.skip("+") {
		var closed bool
		switch s.skipSpace(); {
		case strings.HasPrefix(s.rest, `"`):
			closed = s.quoted(&text)
		case strings.HasPrefix(s.rest, "<"):
			closed = s.html(&text)
		default:
			return "", s.errorf(`a quoted string is due after "+"`)
		}
		if !closed {
			return "", s.errorf("the string that starts with %q is not closed", s.rest[:1])
		}
	}
	return text.String(), nil
}

// quoted takes a string in which a backslash escapes a quote or a line's end, and is otherwise kept.
func (s *scanner) quoted(text *strings.Builder) (closed bool) {
	for i := 1; i < len(s.rest); i++ {
		switch c := s.rest[i]; {
		case c == '"':
			s.take(i + 1)
			return true
		case c != '\\' || i+1 == len(s.rest):
			text.WriteByte(c)
		default:
			if i++; s.rest[i] == '"' {
				text.WriteByte('"')
			} else if s.rest[i] != '\n' {
				text.WriteString(s.rest[i-1 : i+1])
			}
		}
	}
	return false
}

// html takes a string in angle brackets, which nest.
func (s *scanner) html(text *strings.Builder) (closed bool) {
	depth := 0
	for i := range len(s.rest) {
		switch s.rest[i] {
		case '<':
			depth++
		case '>':
			if depth--; depth == 0 {
				text.WriteString(s.take(i + 1)[1:i])
				return true
			}
		}
	}
	return false
}
