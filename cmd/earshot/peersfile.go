package main

import (
	"fmt"
	"log/slog"
	"net/netip"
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
	title, err := titleLines(text)
	if err != nil {
		return nil, err
	}
	for number, line := range textfile.Lines(text) {
		if number <= title || len(peers) == 0 && excelFirstLine.MatchString(line) {
			continue
		}
		if h := parsePeersHeader(line); h != nil { // files that were joined repeat their header
			header = h
			continue
		}
		if tableRule.MatchString(line) || section.MatchString(line) || header == nil && len(peers) == 0 && isTitle(line) {
			continue
		}
		peer, err := header.peer(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		if earlier, repeated := seen[peer.ID]; !repeated && peer.ID != "" {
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
	excelFirstLine = regexp.MustCompile(`^"?sep=."?[,;\t]*$`)
	looksLikeURL   = regexp.MustCompile(`^\w+://`)
	// tableRule is the line under a title, or under a table's header.
	tableRule = regexp.MustCompile(`^[\s|+:,;=]*--[\s|+:,;=-]*$`)
	// section is a heading as in an INI or TOML file.
	section = regexp.MustCompile(`^\s*\[\[?\s*\pL[\pL\pN _.-]*\]\]?[\s,;]*(#.*)?$`)
	// timeOfDay has a colon and digits as an address does, and maybe a date before them.
	timeOfDay = regexp.MustCompile(`^(\d{4}-\d\d-\d\dT)?[\d:]*$`)
	// spacedPeer is an ID that may hold spaces, one separator that is not a space, and one word.
	spacedPeer = regexp.MustCompile(`^([^,;=\t"']+(?:'[^,;=\t"]*)?)[,;=\t][\s\pZ]*("[^"]*"|[^\s\pZ,;=]+)[\s\pZ,;]*(?:#.*)?$`)
	// numberedPeer is the like of "Rack #1 10.0.0.1:7946".
	numberedPeer = regexp.MustCompile(`^[^#]+[\s\pZ]#\w+[\s\pZ]+(\S+)$`)
)

// plainPeer reads a line that no header explains. It returns the zero Peer for an empty one.
func plainPeer(line string) (earshot.Peer, error) {
	line = textfile.Trim(line)
	if match := spacedPeer.FindStringSubmatch(line); match != nil {
		id, addr := textfile.Trim(match[1]), unquote(match[2])
		words := strings.FieldsFunc(id, textfile.IsBlank)
		endsID := func(word string) bool {
			return word == "#" || word == "-" || isAddress(strings.TrimLeft(word, "#")) || isIP(word)
		}
		if len(words) > 1 && (isAddress(addr) || addr == "-") && !slices.ContainsFunc(words, endsID) {
			return parsePeer([]string{id, addr})
		}
	}
	fields := peerFields(line)
	// An ID may hold a "|", so that separates only where nothing else does.
	if len(fields) == 1 && strings.HasPrefix(line, fields[0]) {
		if id, addr, _ := strings.Cut(fields[0], "|"); id != "" && isAddress(addr) {
			fields = []string{id, addr}
		}
	}
	if match := numberedPeer.FindStringSubmatch(line); len(fields) == 1 && match != nil && isAddress(match[1]) {
		return earshot.Peer{}, fmt.Errorf(`the "#" after %q could be part of the ID or start a comment: quote the ID, or put a space after the "#"`, fields[0])
	}
	if len(fields) == 1 && isIP(fields[0]) {
		return earshot.Peer{}, loneAddressError(fields[0])
	}
	return parsePeer(fields)
}

// peerFields cuts a line at spaces, tabs, commas, semicolons or "=", up to any comment.
func peerFields(line string) []string {
	var fields []string
	for _, field := range peerField.FindAllString(textfile.Trim(line), -1) {
		if field[0] == '#' && !textfile.IsErrorCell(field) {
			break
		}
		if field = unquote(field); field != "" {
			fields = append(fields, field)
		}
	}
	return fields
}

func unquote(field string) string {
	if last := len(field) - 1; last > 0 && field[0] == field[last] && strings.ContainsAny(field[:1], `"'`) {
		field = field[1:last]
	}
	return textfile.Trim(field)
}

// isAddress reports whether a word is HOST:PORT, and not a time of day.
func isAddress(word string) bool {
	return transport.CheckAddr(word) == nil && !timeOfDay.MatchString(word)
}

// isIP reports whether a word is an IP address with no port, maybe in brackets or with a prefix length.
func isIP(word string) bool {
	word, _, _ = strings.Cut(word, "/")
	_, err := netip.ParseAddr(strings.Trim(word, "[]"))
	return err == nil
}

func loneAddressError(addr string) error {
	return fmt.Errorf(`%q is an address with no ID before it: each line is ID HOST:PORT; if it is an ID, write "-" for its address`, addr)
}

// parsePeer checks an ID and its address. It returns the zero Peer for no fields.
func parsePeer(fields []string) (earshot.Peer, error) {
	if len(fields) == 0 {
		return earshot.Peer{}, nil
	}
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
		return peer, loneAddressError(peer.ID)
	case len(fields) == 1 || fields[1] == "-":
		return peer, nil
	}
	peer.Addr = fields[1]
	if err := transport.CheckAddr(peer.Addr); err != nil {
		return peer, fmt.Errorf("%w: each line is ID HOST:PORT", err)
	}
	return peer, nil
}

var hostLike = regexp.MustCompile(`(?i)^localhost$|^[\w-]+(\.[\w-]+)*\.[a-z][\w-]*\.?$|\d+\.\d+\.\d+\.\d+|:\d+/?$`)

// warnOfTitleAsID points out a first line that has no address, and either speaks of the
// peers or alone of all the IDs starts with a capital.
func warnOfTitleAsID(log *slog.Logger, peers []earshot.Peer) {
	capital := func(p earshot.Peer) bool { return strings.IndexFunc(p.ID, unicode.IsUpper) == 0 }
	if len(peers) < 2 || peers[0].Addr != "" {
		return
	}
	if id := peers[0].ID; titleNoun.FindString(id) == id || capital(peers[0]) && !slices.ContainsFunc(peers[1:], capital) {
		log.Warn(`the first line of the peers file is read as a peer with no address: if it is a title, put a "#" before it`, "id", peers[0].ID)
	}
}

// warnOfHostsAsIDs points out peers that have no address and an ID that looks like one.
// That is no error, since a certificate's DNS name makes a good ID.
func warnOfHostsAsIDs(log *slog.Logger, peers []earshot.Peer) {
	var ids []string
	for _, p := range peers {
		if p.Addr == "" && hostLike.MatchString(p.ID) {
			ids = append(ids, p.ID)
		}
	}
	if len(ids) > 0 {
		log.Warn("peers whose IDs look like addresses have no address, so they are not dialled: each line of the peers file is ID HOST:PORT",
			"first", ids[0], "count", len(ids))
	}
}
