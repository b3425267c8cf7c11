package graph

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// pajek reads a Pajek network: sections that each start with a line such as "*Vertices 4".
type pajek struct {
	roster
	section     string // in lower case, without its star
	sectionLine int

	count, firstMode int // the vertices, and those on the first side of a two-mode network
	countLine        int
	byLabel          map[string]int // -1 where vertices share one; nil until all are known
	edges            [][2]int
	cells            int // read so far, of a matrix
}

func parsePajek(text string) (*Graph, error) {
	var p pajek
	for number, line := range textfile.Lines(text) {
		var err error
		if heading, starred := strings.CutPrefix(textfile.Trim(line), "*"); starred {
			err = p.startSection(number, strings.Fields(strings.ToLower(heading)))
		} else {
			err = p.readLine(number, pajekFields(line))
		}
		if err != nil {
			return nil, err
		}
		if len(p.edges) > MaxEdges {
			return nil, ErrTooManyEdges
		}
	}
	if err := p.endSection(); err != nil {
		return nil, err
	}
	return fromDeclared(p.nodes, p.edges)
}

// pajekFields cuts a line at blanks. A quoted field ends at a quote that a blank follows,
// since writers do not all escape the quotes within.
func pajekFields(line string) (fields []string) {
	for line = textfile.Trim(line); line != ""; line = textfile.Trim(line) {
		if len(fields) > 1 && (line[0] == '%' || line[0] == '#') {
			break
		}
		end := strings.IndexFunc(line, textfile.IsBlank)
		if end < 0 {
			end = len(line)
		}
		field := line[:end]
		for i := 1; line[0] == '"' && i < len(line); i++ {
			if line[i] == '"' && (i+1 == len(line) || line[i+1] == ' ' || line[i+1] == '\t') && (line[i-1] != '\\' || !strings.Contains(line[i+1:], `"`)) {
				field, end = strings.ReplaceAll(line[1:i], `\"`, `"`), i+1
				break
			}
		}
		fields, line = append(fields, field), line[end:]
	}
	return fields
}

func (p *pajek) startSection(line int, words []string) error {
	if err := p.endSection(); err != nil {
		return err
	}
	words = append(words, "", "", "")
	name, _, _ := strings.Cut(words[0], ":") // "*Arcs:2" is a network's second relation
	switch name {
	case "partition", "vector", "permutation", "cluster", "hierarchy":
		name = "data" // a project file has these after the network
	case "network", "vertices":
		if name == "vertices" && p.section == "data" {
			return nil
		}
		if p.countLine > 0 {
			return lineErrorf(line, "a second network: save each to a file of its own")
		}
		if name == "vertices" {
			p.count, p.firstMode, p.countLine = wholeNumber(words[1]), max(wholeNumber(words[2]), 0), line
		}
		if p.count < 0 || p.firstMode > p.count {
			return lineErrorf(line, "*Vertices needs the number of vertices, and in a two-mode network then the number on the first side")
		}
		if p.count > MaxNodes {
			return ErrTooManyNodes
		}
	case "edges", "arcs", "edgeslist", "arcslist", "matrix":
		if p.countLine == 0 {
			return lineErrorf(line, "*Vertices must come before the edges")
		}
	default:
		return lineErrorf(line, "the section %q is not read: give the edges under *Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix", "*"+words[0])
	}
	p.section, p.sectionLine, p.cells = name, line, 0
	return nil
}

func (p *pajek) endSection() error {
	if height, width := p.matrixSize(); p.section == "matrix" && p.cells < height*width {
		return lineErrorf(p.sectionLine, "the matrix has %d numbers, and needs %d rows of %d", p.cells, height, width)
	}
	if p.section != "vertices" {
		return nil
	}
	// Vertices need no lines. Where each has one, some writers number them their own way.
	if len(p.nodes) < p.count {
		listed := p.roster
		p.roster = roster{}
		for _, n := range listed.nodes {
			if number := wholeNumber(n.id); number < 1 || number > p.count {
				return lineErrorf(n.line, "vertex %s is not among the %d of line %d", n.id, p.count, p.countLine)
			}
		}
		for _, id := range numberedNames("", p.count) {
			n := declaredNode{line: p.countLine, id: id}
			if i, found := listed.place[id]; found {
				n = listed.nodes[i]
			}
			if err := p.declare(n); err != nil {
				return err
			}
		}
	}
	p.byLabel = map[string]int{}
	for i, n := range p.nodes {
		if _, shared := p.byLabel[n.label]; shared {
			i = -1
		}
		p.byLabel[n.label] = i
	}
	return nil
}

func (p *pajek) readLine(line int, fields []string) (err error) {
	switch p.section {
	case "data":
	case "vertices":
		id, notNumber := strconv.Atoi(fields[0])
		switch {
		case notNumber != nil:
			err = fmt.Errorf("a vertex's line starts with its number, not %q", fields[0])
		case len(p.nodes) == p.count:
			err = fmt.Errorf("this is one more than the %d vertices of line %d; edges need *Edges above them", p.count, p.countLine)
		case len(fields) > 1 && strings.HasPrefix(fields[1], `"`) && strings.Count(fields[1], `"`) == 1:
			err = errors.New("a quote is not closed on this line")
		default:
			return p.declare(declaredNode{line, strconv.Itoa(id), unescape(append(fields, "")[1])})
		}
	case "edges", "arcs":
		if len(fields) < 2 {
			return lineErrorf(line, "an edge needs two vertices")
		}
		err = p.join(fields[0], fields[1:2])
	case "edgeslist", "arcslist":
		err = p.join(fields[0], fields[1:])
	case "matrix":
		err = p.readCells(fields)
	default:
		err = errors.New("*Vertices is due here")
	}
	if err != nil {
		return lineErrorf(line, "%w", err)
	}
	return nil
}

func (p *pajek) join(from string, others []string) error {
	u, err := p.vertex(from)
	for _, to := range others {
		if err != nil {
			break
		}
		var v int
		v, err = p.vertex(to)
		p.edges = append(p.edges, [2]int{u, v})
	}
	return err
}

// vertex finds a vertex by its number, which a list may negate for a negative tie, or else by its label.
func (p *pajek) vertex(field string) (int, error) {
	if number, err := strconv.Atoi(field); err == nil {
		if i, found := p.place[strconv.Itoa(max(number, -number))]; found {
			return i, nil
		}
	} else if i, found := p.byLabel[unescape(field)]; found && i >= 0 && field != "" {
		return i, nil
	}
	return 0, fmt.Errorf("%q is not one of the %d vertices of line %d", field, p.count, p.countLine)
}

// matrixSize has a row for each vertex of the first side, and a column for each of the second.
func (p *pajek) matrixSize() (height, width int) {
	if p.firstMode > 0 {
		return p.firstMode, p.count - p.firstMode
	}
	return p.count, p.count
}

// readCells takes the next numbers of a matrix, whose rows may be wrapped.
func (p *pajek) readCells(fields []string) error {
	height, width := p.matrixSize()
	for _, field := range fields {
		value, err := strconv.ParseFloat(field, 64)
		if err != nil {
			return fmt.Errorf("%q in the matrix is not a number", field)
		}
		if p.cells == height*width {
			return fmt.Errorf("the matrix has more than its %d rows of %d numbers", height, width)
		}
		if value != 0 {
			if err := p.join(strconv.Itoa(1+p.cells/width), []string{strconv.Itoa(1 + p.firstMode + p.cells%width)}); err != nil {
				return err
			}
		}
		p.cells++
	}
	return nil
}
