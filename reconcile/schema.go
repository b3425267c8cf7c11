package reconcile

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// A schema is a table's description of its rows: distinct lines, sorted.
type schema struct {
	text string
	hash uint64
}

func schemaOf(t Table) (s schema, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("the table's Schema panicked: %v", p)
		}
	}()
	if described, ok := t.(interface{ Schema() string }); ok {
		s.text = strings.Join(schemaLines(described.Schema()), "\n")
	}
	if len(s.text) > tablewire.MaxSchema {
		return s, fmt.Errorf("the schema has %d bytes, over the limit of %d", len(s.text), tablewire.MaxSchema)
	}
	s.hash = rowID(s.text, nil).Hi
	return s, nil
}

func schemaLines(text string) []string {
	var lines []string
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

// quoteLines is %q, but for putting a line that has quotes of its own in backquotes.
func quoteLines(lines []string) string {
	quoted := make([]string, len(lines))
	for i, line := range lines {
		if quoted[i] = strconv.Quote(line); strings.Contains(line, `"`) && strconv.CanBackquote(line) {
			quoted[i] = "`" + line + "`"
		}
	}
	return fmt.Sprint(quoted)
}

// refusal names the lines that only one of two copies has.
func (s schema) refusal(self, other, theirText string) *failure {
	ours, theirs := schemaLines(s.text), schemaLines(theirText)
	var how []string
	only := func(id string, lines, others []string) {
		const most = 16
		lines = slices.DeleteFunc(slices.Clone(lines), func(line string) bool {
			_, found := slices.BinarySearch(others, line)
			return found
		})
		if len(lines) > most {
			how = append(how, fmt.Sprintf("only %q has %s and %d more", id, quoteLines(lines[:most]), len(lines)-most))
		} else if len(lines) > 0 {
			how = append(how, fmt.Sprintf("only %q has %s", id, quoteLines(lines)))
		}
	}
	only(self, ours, theirs)
	only(other, theirs, ours)
	return &failure{kind: otherSchema, err: fmt.Errorf("%w: %s", ErrSchema, strings.Join(how, ", and "))}
}
