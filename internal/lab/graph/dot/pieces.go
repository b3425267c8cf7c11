package dot

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

const (
	// maxDepth bounds how deep subgraphs nest.
	maxDepth = 1000
	// A piece ends between two of the graph's own statements once it has pieceTokens.
	// maxPieceTokens so bounds one statement, and with it gonum's memory and stack.
	pieceTokens    = 1 << 14
	maxPieceTokens = 1 << 22

	// listSeparator joins the IDs of "a, b", a form that gonum lacks, into one. No text file holds it.
	listSeparator = "\x00"
)

// A piece is some of a graph's statements, as a graph of their own. It keeps their
// lines, has no comments, and has every ID quoted as Go would.
type piece struct {
	text string
	line int // of its start, in the file
}

// A cutter makes pieces.
type cutter struct {
	scanner
	out          strings.Builder
	first, last  int // the lines at which out starts and ends
	tokens       int // in out
	previous     token
	braces       []int // the lines of those that are open
	inAttributes bool
}

var latin1 = regexp.MustCompile(`(?i)charset\s*=\s*"?(latin-?1|l1|iso[-_]?8859-1)\b`)

// inPieces calls use with each piece of a file in turn.
func inPieces(text string, use func(piece) error) (err error) {
	if !utf8.ValidString(text) && latin1.MatchString(text) {
		if text, err = charmap.Windows1252.NewDecoder().String(text); err != nil {
			return err
		}
	}
	c := cutter{scanner: scanner{text, 1}}
	if err := c.heading(); err != nil {
		return err
	}
	for len(c.braces) > 0 {
		t, err := c.token()
		if err == nil && c.tokens >= pieceTokens && c.startsStatement(t) {
			err = use(piece{c.out.String() + "}", c.first})
			c.begin(t.line)
		}
		if err == nil {
			err = c.put(t)
		}
		if err != nil {
			return err
		}
	}
	if err := use(piece{c.out.String(), c.first}); err != nil {
		return err
	}
	c.skip(";")
	if c.skipSpace(); c.rest != "" {
		return c.errorf(`text follows the "}" that ends the graph: save each graph to a file of its own`)
	}
	return nil
}

// heading takes all up to the graph's opening brace.
func (c *cutter) heading() error {
	for range 4 { // strict graph name {
		t, err := c.next()
		if err != nil {
			return err
		}
		if t.sign == "{" {
			c.braces = append(c.braces, t.line)
			c.begin(t.line)
			return nil
		}
	}
	return c.errorf(`a "{" is due after the graph's name, which needs quotes if it is not one word`)
}

// begin starts a piece. It is directed, since gonum then takes both kinds of edge.
func (c *cutter) begin(line int) {
	c.out.Reset()
	c.out.WriteString("digraph {")
	c.first, c.last, c.tokens = line, line, 0
}

func (c *cutter) startsStatement(t token) bool {
	if len(c.braces) > 1 || c.inAttributes {
		return false
	}
	switch c.previous.sign {
	case ";", "]", "}":
		return t.isID || t.sign == "subgraph" || t.sign == "{"
	default: // after an ID, a brace may be that of a subgraph with this name
		return c.previous.isID && (t.isID || t.sign == "subgraph")
	}
}

// token returns the next token, in which a list of nodes is one ID with no ports.
func (c *cutter) token() (token, error) {
	t, err := c.next()
	if err != nil || !t.isID || c.inAttributes || c.previous.sign == "=" || c.previous.sign == "subgraph" {
		return t, err
	}
	var ids []string
	for node := t; ; {
		if err := c.checkNode(node); err != nil {
			return t, err
		}
		for c.skip(":") {
			if port, err := c.next(); err != nil || !port.isID {
				return t, c.errorf(`a port is due after ":"`)
			}
		}
		if ids = append(ids, node.id); !c.skip(",") {
			t.id = strings.Join(ids, listSeparator)
			return t, nil
		}
		if node, err = c.next(); err != nil {
			return t, err
		}
		if c.tokens++; !node.isID || c.tokens > maxPieceTokens {
			return t, c.errorf(`a node is due after ",", in a list of at most %d`, maxPieceTokens)
		}
	}
}

func (c *cutter) checkNode(t token) error {
	at := scanner{line: t.line}
	switch err := textfile.CheckUTF8(t.id); {
	case err != nil:
		return at.errorf("%w", err)
	case t.bare && needsQuotes(t.id):
		return at.errorf("%q is not one name in DOT unless it is in plain double quotes", t.id)
	case strings.ContainsFunc(t.id, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }):
		return at.errorf("the name %q holds a control character", t.id)
	}
	return nil
}

// put adds a token to the piece.
func (c *cutter) put(t token) error {
	switch t.sign {
	case "":
		if !t.isID {
			c.line = c.braces[len(c.braces)-1]
			return c.errorf(`the file ends before the "}" for this line's "{"`)
		}
	case "{":
		if c.braces = append(c.braces, t.line); len(c.braces) > maxDepth+1 {
			return c.errorf("too deep: the limit is %d subgraphs within each other", maxDepth)
		}
	case "}":
		c.braces = c.braces[:len(c.braces)-1]
	case "[", "]":
		c.inAttributes = t.sign == "["
	case "/":
		return c.errorf(`DOT does not allow "/" here: a name that holds one needs double quotes`)
	}
	if c.tokens++; c.tokens > maxPieceTokens {
		return c.errorf("too large: the limit is %d words and signs in one statement or subgraph", maxPieceTokens)
	}
	for ; c.last < t.line; c.last++ {
		c.out.WriteByte('\n')
	}
	if c.out.WriteByte(' '); t.isID {
		c.out.WriteString(strconv.QuoteToASCII(t.id))
	}
	c.out.WriteString(t.sign)
	c.previous = t
	return nil
}
