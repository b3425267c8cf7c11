package sqltable

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// canonicalJSON removes what jsonb does not keep: spaces, the order of members, all but
// the last of a repeated name, and the spelling of strings and numbers. The result is only
// compared. It is not JSON, since the escapes of encoding/json may change between releases
// of Go.
func canonicalJSON(s string) (value, bool) {
	if !utf8.ValidString(s) {
		return value{}, false
	}
	decoder := json.NewDecoder(strings.NewReader(s))
	decoder.UseNumber()
	var document any
	if decoder.Decode(&document) != nil || strings.Trim(s[decoder.InputOffset():], " \t\r\n") != "" {
		return value{}, false
	}
	return textValue(string(appendJSON(nil, document))), true
}

func appendJSON(b []byte, node any) []byte {
	switch node := node.(type) {
	case map[string]any:
		b = append(b, '{')
		for _, name := range slices.Sorted(maps.Keys(node)) {
			b = appendJSON(appendJSON(b, name), node[name])
		}
		return append(b, '}')
	case []any:
		b = append(b, '[')
		for _, element := range node {
			b = appendJSON(b, element)
		}
		return append(b, ']')
	case string:
		return appendValue(b, textValue(node))
	case json.Number:
		if d, ok := parseDecimal(string(node)); ok {
			return append(append(b, d.String()...), ',')
		}
		return append(append(b, node...), ',')
	case bool:
		return strconv.AppendBool(b, node)
	}
	return append(b, "null"...)
}
