package main

import (
	"encoding/csv"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/textfile"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

// parsePeers reads one peer a line: its ID, then its address unless it can only dial us.
func parsePeers(text string) ([]earshot.Peer, error) {
	var peers []earshot.Peer
	seen := map[string]earshot.Peer{}
	var header *peersHeader
	for number, line := range textfile.Lines(text) {
		if h := parsePeersHeader(line); h != nil {
			if header == nil && len(peers) > 0 { // files that were joined repeat their header
				return nil, fmt.Errorf(`line %d: this is a header, so %q above it may be a title: remove one, or put a "#" before it`, number, peers[0].ID)
			}
			header = h
			continue
		}
		fields := header.fields(line)
		if len(fields) == 0 || len(peers) == 0 && excelFirstLine.MatchString(line) {
			continue
		}
		peer, err := parsePeer(fields)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		if earlier, repeated := seen[peer.ID]; !repeated {
			seen[peer.ID] = peer
			peers = append(peers, peer)
		} else if earlier != peer {
			return nil, fmt.Errorf("line %d: %q is listed twice, at %q and at %q", number, peer.ID, earlier.Addr, peer.Addr)
		}
	}
	return peers, nil
}

var (
	peerField      = regexp.MustCompile(`"[^"]*"|'[^']*'|[^\s\pZ,;=]+`)
	excelFirstLine = regexp.MustCompile(`^sep=.$`)
	looksLikeURL   = regexp.MustCompile(`^\w+://`)
)

// peerFields cuts a line at spaces, tabs, commas, semicolons or "=", up to any comment.
func peerFields(line string) []string {
	var fields []string
	for _, field := range peerField.FindAllString(textfile.Trim(line), -1) {
		if field[0] == '#' && !textfile.IsErrorCell(field) {
			break
		}
		if last := len(field) - 1; last > 0 && field[0] == field[last] && strings.ContainsAny(field[:1], `"'`) {
			field = field[1:last]
		}
		if field = textfile.Trim(field); field != "" {
			fields = append(fields, field)
		}
	}
	return fields
}

// A peersHeader says where a spreadsheet keeps the IDs and addresses.
type peersHeader struct {
	separator rune // 0 if they are the only two columns, in that order
	id, addr  int
}

// parsePeersHeader returns nil unless the line is a header. No heading of an
// address is a valid address, so no peer's line is taken for one.
func parsePeersHeader(line string) *peersHeader {
	among := func(words ...string) func(string) bool {
		return func(cell string) bool { return slices.Contains(words, strings.ToLower(textfile.Trim(cell))) }
	}
	isAddr, isID := among("addr", "address", "endpoint", "host", "host:port"), among("id", "name", "node", "peer")
	if fields := peerFields(line); len(fields) == 2 && isAddr(fields[1]) {
		return &peersHeader{}
	}
	for _, separator := range "\t,;" {
		cells := splitCells(line, separator)
		if id, addr := slices.IndexFunc(cells, isID), slices.IndexFunc(cells, isAddr); id >= 0 && addr >= 0 {
			return &peersHeader{separator, id, addr}
		}
	}
	return nil
}

// fields returns a line's ID and address. One that does not fit the header, if
// there is any, is read as a plain line.
func (h *peersHeader) fields(line string) []string {
	if h == nil || h.separator == 0 {
		return peerFields(line)
	}
	cells := splitCells(line, h.separator)
	if len(cells) <= max(h.id, h.addr) {
		return peerFields(line)
	}
	fields := []string{textfile.Trim(cells[h.id]), textfile.Trim(cells[h.addr])}
	return slices.DeleteFunc(fields, func(field string) bool { return field == "" })
}

// splitCells returns nil if the line is not a row of CSV.
func splitCells(line string, separator rune) []string {
	reader := csv.NewReader(strings.NewReader(line))
	reader.Comma = separator
	cells, err := reader.Read()
	if err != nil {
		return nil
	}
	return cells
}

func parsePeer(fields []string) (earshot.Peer, error) {
	peer := earshot.Peer{ID: fields[0]}
	if err := textfile.CheckUTF8(peer.ID); err != nil {
		return peer, err
	}
	switch {
	case strings.ContainsFunc(peer.ID, unicode.IsControl), strings.ContainsAny(peer.ID, "\"`{}“”‘’"), textfile.IsErrorCell(peer.ID),
		strings.HasSuffix(peer.ID, ":"), peer.ID == "-":
		return peer, fmt.Errorf("%q is not an ID: each line is ID HOST:PORT", peer.ID)
	case len(peer.ID) > wire.MaxID:
		return peer, fmt.Errorf("the ID has %d bytes, over the limit of %d", len(peer.ID), wire.MaxID)
	case len(fields) > 2:
		return peer, fmt.Errorf("%q follows the address: each line is ID HOST:PORT, with quotes round an ID that holds spaces", fields[2])
	case len(fields) == 1 && !looksLikeURL.MatchString(peer.ID) && transport.CheckAddr(peer.ID) == nil:
		return peer, fmt.Errorf(`%q is an address with no ID before it; if it is an ID, write "-" for its address`, peer.ID)
	case len(fields) == 1 || fields[1] == "-":
		return peer, nil
	}
	peer.Addr = fields[1]
	return peer, transport.CheckAddr(peer.Addr)
}
