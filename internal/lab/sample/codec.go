package sample

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// A Codec encodes and decodes values of R, which are pointers.
type Codec[R any] struct {
	Prefix string // of the types' names in the golden file
	Encode func(R) []byte
	Decode func(like R, b []byte) (R, error)
}

// maxGrowth bounds the memory that a byte of input may decode to. An empty
// record takes one byte.
const maxGrowth = 160

// Try decodes any bytes. Unless it returns the error for them, it checks that they
// decode to a bounded size and survive being encoded again.
func (c Codec[R]) Try(t *testing.T, like R, b []byte) error {
	r, err := c.Decode(like, b)
	if err != nil {
		return err
	}
	if size := footprint(reflect.ValueOf(r)); size > maxGrowth*len(b)+256 {
		t.Fatalf("%d bytes decode to a %s of %d", len(b), Name(r), size)
	}
	if again, err := c.Decode(like, c.Encode(r)); err != nil || !reflect.DeepEqual(again, r) {
		t.Fatalf("%+v is passed on as %+v, %v", r, again, err)
	}
	return nil
}

// Golden checks a file whose lines each have a type, an encoding, and what that
// means, in JSON. Every type of all needs a line in its present form, which update
// adds. Lines are only ever added: an old one shows that this release still reads
// what an earlier one wrote.
func (c Codec[R]) Golden(t *testing.T, file string, all []R, update bool) {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	lines := slices.Collect(strings.Lines(string(text)))
	for _, line := range lines {
		c.checkLine(t, all, line)
	}
	for _, r := range all {
		r = Filled(r)
		meaning, err := json.Marshal(r)
		if err != nil {
			t.Fatal(err)
		}
		switch line := fmt.Sprintf("%s %x %s\n", c.Prefix+Name(r), c.Encode(r), meaning); {
		case slices.Contains(lines, line):
		case update:
			lines = append(lines, line)
		default:
			t.Errorf("%s has no golden line in its present form; add one by running this test with -update", c.Prefix+Name(r))
		}
	}
	if update {
		if err := os.WriteFile(file, []byte(strings.Join(lines, "")), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func (c Codec[R]) checkLine(t *testing.T, all []R, line string) {
	name, rest, _ := strings.Cut(line, " ")
	digits, meaning, _ := strings.Cut(rest, " ")
	i := slices.IndexFunc(all, func(r R) bool { return c.Prefix+Name(r) == name })
	b, err := hex.DecodeString(digits)
	if i < 0 || err != nil {
		t.Errorf("%s is no longer a type, or its line is damaged", name)
		return
	}
	want := Empty(all[i])
	strict := json.NewDecoder(strings.NewReader(meaning))
	strict.DisallowUnknownFields()
	if err := strict.Decode(want); err != nil {
		t.Errorf("%s has lost or changed a field: %v", name, err)
	} else if got, err := c.Decode(want, b); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s no longer reads what an earlier release wrote: got %+v, %v; want %+v", name, got, err, want)
	}
}
