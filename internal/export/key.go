package export

import (
	"errors"
	"fmt"
	"iter"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/earshot-go/earshot/replica"
)

const (
	// maxName is the longest file name of common file systems, in bytes.
	maxName = 255
	// reserved starts the names that an export keeps for its own files.
	reserved = ".earshot"
)

// CheckKey says why a key cannot be the name of a file inside a folder, if it cannot.
func CheckKey(key string) error {
	switch {
	case key == "":
		return errors.New("the key is empty")
	case len(key) > replica.MaxKey:
		return fmt.Errorf("the key has %d bytes, and the limit is %d", len(key), replica.MaxKey)
	case !utf8.ValidString(key):
		return errors.New("the key is not UTF-8")
	case strings.Contains(key, "\x00"):
		return errors.New("the key holds a NUL byte, which no file name can")
	case key[0] == '/':
		return errors.New("the key is an absolute path, and has to stay inside the folder")
	}
	for name := range strings.SplitSeq(key, "/") {
		switch {
		case name == "..":
			return errors.New(`the key holds "..", and has to stay inside the folder`)
		case name == "" || name == ".":
			return errors.New(`the key is not a plain file name: it holds "//" or a part ".", or ends in "/"`)
		case len(name) > maxName:
			return fmt.Errorf("a part of the key has %d bytes, and a file name can have %d", len(name), maxName)
		case strings.HasPrefix(strings.ToLower(name), reserved):
			return fmt.Errorf("names that start with %q are kept for the agent's own files", reserved)
		}
	}
	if _, err := filepath.Localize(key); err != nil {
		return errors.New("the key cannot be a file name on this system")
	}
	return nil
}

// Parents yields the folders above a key, outermost first: "a" and "a/b" for "a/b/c".
func Parents(key string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range len(key) {
			if key[i] == '/' && !yield(key[:i]) {
				return
			}
		}
	}
}

// FirstUnder returns a key of the map for which the given key has to be a folder, or "".
func FirstUnder(m *replica.Map, key string) (string, error) {
	for entry, err := range m.List(key + "/") {
		if err != nil || CheckKey(entry.Key) == nil {
			return entry.Key, err
		}
	}
	return "", nil
}
