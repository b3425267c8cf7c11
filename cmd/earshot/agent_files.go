package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// maxConfigSize bounds the secret file and the peers file, in bytes.
const maxConfigSize = 16 << 20

// readConfig reads a file and parses it. what names it in errors.
func readConfig[T any](what, path string, parse func(text string) (T, error)) (T, error) {
	var parsed T
	text, err := textfile.Read(path, maxConfigSize)
	if err == nil {
		parsed, err = parse(text)
	}
	if err != nil {
		return parsed, usagef("%s file %q: %w", what, path, err)
	}
	return parsed, nil
}

// parseSecrets reads one secret a line. The secret is the line's own text,
// undecoded, so any generator's output will do. No error quotes the file.
func parseSecrets(text string) ([][]byte, error) {
	var secrets [][]byte
	for i, line := range strings.Split(text, "\n") {
		line = textfile.Trim(line)
		// A generated password may start with "#" too, but is long and has no spaces.
		if line == "" || line[0] == '#' && (len(line) < secretSize || strings.Contains(line, " ")) {
			continue
		}
		var problem string
		switch {
		case strings.ContainsFunc(line, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\'' }):
			problem = "a secret stands alone on its line, in ASCII with no spaces or quotes"
		case line[0] == '#':
			problem = `this could be a secret or a comment: put a space after the "#" of a comment`
		case len(line) < secretSize:
			problem = fmt.Sprintf("the secret has %d characters, and needs at least %d", len(line), secretSize)
		default:
			secrets = append(secrets, []byte(line))
			continue
		}
		return nil, fmt.Errorf("line %d: %s; 'earshot keygen' makes one", i+1, problem)
	}
	if len(secrets) == 0 {
		return nil, errors.New("it holds no secret; 'earshot keygen' makes one")
	}
	return secrets, nil
}
