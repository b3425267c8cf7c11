package earshotstatus

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	wholeRunes = 20 // a name of up to this many is its own label
	wordRunes  = 12 // a longer run with no separator counts as several words
	maxMarks   = 3  // on one letter; more would pile up over the lines around it
)

// labels returns a label for each name, and no two are equal. A long name keeps its first
// word, each word at which it parts from another name, and its last if no other ends so.
func labels(names []string) map[string]string {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	split := make([][]string, len(names))
	// A beginning is a fork if the names go on from it in more than one way.
	next, forks, endings := map[string]string{}, map[string]bool{}, map[string]int{}
	for i, name := range names {
		split[i] = words(name)
		endings[split[i][len(split[i])-1]]++
		at := 0
		for _, word := range append(split[i], "") { // to end is one of the ways
			if other, seen := next[name[:at]]; seen && other != word {
				forks[name[:at]] = true
			}
			next[name[:at]] = word
			at += len(word)
		}
	}
	short := make(map[string]string, len(names))
	for i, name := range names {
		short[name] = abridge(name, split[i], func(word string, at int) bool {
			return at == 0 || forks[name[:at]] || at+len(word) == len(name) && endings[word] == 1
		})
	}
	for name, label := range short {
		if _, taken := short[label]; taken { // by a name that has an ellipsis of its own
			short[name] = name
		}
	}
	return short
}

// abridge puts an ellipsis for each run of words that are not to be kept.
func abridge(name string, words []string, keep func(word string, at int) bool) string {
	if utf8.RuneCountInString(name) <= wholeRunes || strings.Contains(name, "…") {
		return name
	}
	var label strings.Builder
	at, kept := 0, true
	for _, word := range words {
		before := kept
		if kept = keep(word, at); kept {
			label.WriteString(word)
		} else if before {
			label.WriteString("…")
		}
		at += len(word)
	}
	return label.String()
}

// words cuts a name after each separator, and never between a letter and its marks.
func words(name string) []string {
	var all []string
	start, runes, ended := 0, 0, false
	for at, r := range name {
		if (ended || runes >= wordRunes) && !unicode.IsMark(r) {
			all, start, runes = append(all, name[start:at]), at, 0
		}
		runes, ended = runes+1, strings.ContainsRune("-._/:@ ", r)
	}
	return append(all, name[start:])
}

// visible writes as Go escapes whatever in a text would not show, or would disturb the text
// around it: bytes that are not UTF-8, control characters, and changes of direction.
func visible(text string) string {
	const nonJoiner, joiner = '\u200c', '\u200d' // Persian and emoji are spelled with them
	var shown strings.Builder
	for marks := 0; text != ""; {
		r, size := utf8.DecodeRuneInString(text)
		if marks++; !unicode.In(r, unicode.Mn, unicode.Me) {
			marks = 0
		}
		if r == utf8.RuneError && size == 1 || marks > maxMarks || !unicode.IsGraphic(r) && r != nonJoiner && r != joiner {
			shown.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		} else {
			shown.WriteRune(r)
		}
		text = text[size:]
	}
	return shown.String()
}
