// Package agentapi is the HTTP interface of an agent, and its client.
// docs/configuration.md describes the routes.
package agentapi

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/replica"
)

const (
	keysPath    = "/v1/keys"
	watchPath   = "/v1/watch"
	membersPath = "/v1/members"
	versionPath = "/v1/version"

	// caughtUpHeader is "false" on a read while the map may lack what other agents have.
	caughtUpHeader = "Earshot-Caught-Up"

	// DefaultTimeout bounds a write and its wait, unless the request says otherwise.
	DefaultTimeout = 30 * time.Second
	// MaxTimeout is the longest that a request may ask for.
	MaxTimeout = 24 * time.Hour
)

// A Key is a key in JSON. One that is not UTF-8, as only a Go program can set, is in base64.
type Key struct {
	Text   string `json:"key,omitempty"`
	Base64 []byte `json:"key_base64,omitempty"`
}

func newKey(key string) Key {
	if utf8.ValidString(key) {
		return Key{Text: key}
	}
	return Key{Base64: []byte(key)}
}

func (k Key) String() string { return k.Text + string(k.Base64) }

// A Result answers a write.
type Result struct {
	Key
	Deleted bool `json:"deleted"`
	configagent.Report
	// Interrupted says that the agent stopped before the wait was over.
	Interrupted bool `json:"interrupted,omitempty"`
}

// Progress is a line that comes before a Result, on request.
type Progress struct {
	Done  int `json:"done"`
	Total int `json:"total"`
}

// An Item is a line of a listing.
type Item struct {
	Key
	Size   int    `json:"size"`
	SHA256 string `json:"sha256"`
}

// An Event is a line of a watch. It has one of Value, ValueBase64 and Deleted.
type Event struct {
	Key
	Value       *string `json:"value,omitempty"`
	ValueBase64 []byte  `json:"value_base64,omitempty"`
	Deleted     bool    `json:"deleted,omitempty"`
}

func newEvent(entry replica.Entry) Event {
	e := Event{Key: newKey(entry.Key), Deleted: entry.Deleted}
	switch {
	case entry.Deleted:
	case utf8.Valid(entry.Value):
		e.Value = new(string(entry.Value))
	default:
		e.ValueBase64 = entry.Value
	}
	return e
}

// Version says what answers.
type Version struct {
	ID      string `json:"id"`
	Version string `json:"version"`
}

// A notice is the body of a failure, or a line of a stream that is not one of its items.
type notice struct {
	Error    string    `json:"error,omitempty"`
	Progress *Progress `json:"progress,omitempty"`
}

// ParseWhom reads "all", or IDs with commas between them. An ID that holds a comma,
// has a space at either end or is "all" is written in double quotes.
func ParseWhom(text string) (configagent.Whom, error) {
	if strings.TrimSpace(text) == "all" {
		return configagent.Whom{All: true}, nil
	}
	lines := strings.Split(text, "\n")
	reader := csv.NewReader(strings.NewReader(text))
	reader.TrimLeadingSpace, reader.FieldsPerRecord = true, -1
	var ids []string
	for row, err := reader.Read(); !errors.Is(err, io.EOF); row, err = reader.Read() {
		if err != nil {
			return configagent.Whom{}, fmt.Errorf(`%.80q is not "all" or a list of IDs: %w`, text, err)
		}
		for i, id := range row {
			if line, column := reader.FieldPos(i); id != "" && lines[line-1][column-1] != '"' {
				if id = strings.TrimSpace(id); id == "all" {
					return configagent.Whom{}, errors.New(`"all" cannot be part of a list: give it alone, or if it is an agent's ID, in double quotes`)
				}
			}
			if err := configagent.CheckID(id); err != nil {
				return configagent.Whom{}, err
			}
			ids = append(ids, id)
		}
	}
	if len(ids) == 0 {
		return configagent.Whom{}, errors.New(`it is empty, and needs "all" or a list of IDs`)
	}
	return configagent.Whom{IDs: ids}, nil
}

// CheckSize refuses a value that the map would not take.
func CheckSize(size int64) error {
	if size > replica.MaxValue {
		return errTooLarge
	}
	return nil
}

var errTooLarge = fmt.Errorf("the value is too large: the limit is %d bytes (1 MiB)", replica.MaxValue)
