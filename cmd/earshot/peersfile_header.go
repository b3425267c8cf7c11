package main

import (
	"encoding/csv"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// A peersHeader says where a spreadsheet keeps the IDs and addresses.
type peersHeader struct {
	separator      rune // a space for any blanks, and 0 if those are between the plain two columns
	id, addr, port int  // port is -1 unless it has a column of its own
	columns        int
}

// maxTitleLines may come before a header, as in a graph's file.
const maxTitleLines = 5

// titleLines returns the number of the line above the first header, or 0 if there is
// no header. It refuses to take for a title what has an address, or is too long for one.
func titleLines(text string) (int, error) {
	above, notTitle := 0, ""
	for number, line := range textfile.Lines(text) {
		if parsePeersHeader(line) != nil {
			if notTitle != "" {
				return 0, fmt.Errorf(`line %d: this is a header, but %q above it looks more like a peer than a title: `+
					`move the header to the top, or put a "#" before the title`, number, notTitle)
			}
			return number - 1, nil
		}
		fields := peerFields(line)
		if len(fields) == 0 || excelFirstLine.MatchString(line) || notTitle != "" {
			continue
		}
		if above++; above > maxTitleLines || len(fields) == 2 && fields[1] == "-" || slices.ContainsFunc(fields, isAddress) {
			notTitle = fields[0]
		}
	}
	return 0, nil
}

var (
	titleText = regexp.MustCompile(`^[\pL\pN\s\pZ,;()'*=]+:?[\s,;]*$`)
	titleNoun = regexp.MustCompile(`(?i)\b(peers|nodes|hosts|agents|servers|members|neighbou?rs|(peer|node|host|agent|server) list)\b`)
)

// isTitle knows a title that has no header below it. Any word can be the ID of a peer with
// no address, so it takes only plain words that speak of the peers, such as "Our nodes".
func isTitle(line string) bool {
	line = textfile.Trim(line)
	if cell := strings.TrimRight(line, ",;\t"); cell != line { // a spreadsheet quotes a title that holds a separator
		line = strings.Trim(cell, `"`)
	}
	if line != "peers" && !strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsLower(r) }) {
		return false // a service may well be called "members"
	}
	return titleText.MatchString(line) && titleNoun.MatchString(line) && !strings.HasPrefix(line, "'")
}

// The headings of the columns, without case, spaces, punctuation or a remark in brackets.
// Any of a list's first group is preferred to the second's.
var (
	idHeadings   = []string{"id name node peer", "nodeid peerid agentid nodename peername agent server hostname"}
	addrHeadings = []string{"addr address endpoint host hostport", "ip ipaddress ipport hostaddress nodeaddress peeraddress listenaddress gossipaddress hostname"}
	portHeadings = []string{"port"}
)

// findColumn returns the first column, other than the one taken, that has one of the headings, or -1.
func findColumn(cells, headings []string, taken int) int {
	for _, group := range headings {
		for i, cell := range cells {
			heading, _, _ := strings.Cut(strings.ToLower(cell), "(")
			word := strings.Join(strings.FieldsFunc(heading, func(r rune) bool { return textfile.IsBlank(r) || strings.ContainsRune("_-:", r) }), "")
			if i != taken && slices.Contains(strings.Fields(group), word) {
				return i
			}
		}
	}
	return -1
}

// parsePeersHeader returns nil unless the line is a header. No heading of an
// address is a valid address, so no peer's line is taken for one.
func parsePeersHeader(line string) *peersHeader {
	fields := peerFields(line)
	if len(fields) < 2 && !strings.Contains(strings.Join(fields, ""), "|") || slices.ContainsFunc(fields, isAddress) {
		return nil
	}
	plain := len(fields) == 2 && findColumn(fields, addrHeadings, 0) == 1
	for _, separator := range "\t,;| " {
		cells := splitCells(line, separator)
		id := findColumn(cells, idHeadings, -1)
		addr := findColumn(cells, addrHeadings, id)
		if id < 0 && addr == 1 && len(cells) == 2 {
			id = 0
		}
		// A title such as "Name and address of each peer" has both words, though not as its first two.
		if separator == ' ' && (plain || max(id, addr) > 1 && !columnGap.MatchString(textfile.Trim(line))) {
			break
		}
		if id >= 0 && addr >= 0 {
			return &peersHeader{separator, id, addr, findColumn(cells, portHeadings, -1), len(cells)}
		}
	}
	if plain {
		return &peersHeader{}
	}
	return nil
}

// peer reads a line below the header, which may be nil. It returns the zero Peer for an
// empty line. One that does not fit the header is read as a plain line.
func (h *peersHeader) peer(line string) (earshot.Peer, error) {
	if h == nil || h.separator == 0 {
		return plainPeer(line)
	}
	cells := splitCells(line, h.separator)
	if h.separator == ' ' && len(cells) != h.columns {
		cells = peerFields(line)
	}
	// Between spaces, nothing shows which cell is empty, or which holds two words.
	if len(cells) <= max(h.id, h.addr) || h.separator == ' ' && len(cells) != h.columns {
		return plainPeer(line)
	}
	id, addr := unquote(textfile.Trim(cells[h.id])), unquote(textfile.Trim(cells[h.addr]))
	// Two columns are the plain form too, with its comments and its other separators.
	if h.columns == 2 && h.id == 0 && id != "" && strings.ContainsRune("\t,;", h.separator) {
		rest := peerFields(strings.Join(cells[1:], " "))
		if peer, err := plainPeer(line); err == nil && (peer.Addr != "" || len(rest) > 0 || strings.Contains(id, " # ")) || len(rest) > 1 {
			return peer, err
		}
		addr = strings.Join(rest, "")
	}
	if h.port >= 0 && h.port < len(cells) && addr != "" && addr != "-" && !isAddress(addr) {
		addr = net.JoinHostPort(strings.Trim(addr, "[]"), textfile.Trim(cells[h.port]))
	}
	switch {
	case id == "" && addr != "":
		return earshot.Peer{}, fmt.Errorf("the address %q has no ID in its row", addr)
	case id == "":
		return earshot.Peer{}, nil
	case addr == "":
		return parsePeer([]string{id})
	}
	return parsePeer([]string{id, addr})
}

// columnGap is between the cells of a table that is lined up with spaces.
var columnGap = regexp.MustCompile(`[\s\pZ]{2,}`)

// splitCells returns nil if the line is not a row of CSV, unless the separator is a space.
func splitCells(line string, separator rune) []string {
	if separator == ' ' {
		line, _, _ = strings.Cut(line, " # ")
		if cells := columnGap.Split(textfile.Trim(line), -1); len(cells) > 1 {
			return cells
		}
		return peerFields(line)
	}
	reader := csv.NewReader(strings.NewReader(line))
	reader.Comma, reader.TrimLeadingSpace = separator, separator != '\t'
	cells, err := reader.Read()
	if err != nil {
		return nil
	}
	return cells
}
