// Package recordtest has the tests that every set of messages in payloads needs.
// It is apart from package sample, which the tests of package wire import.
package recordtest

import (
	"errors"
	"reflect"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/sample"
	"github.com/earshot-go/earshot/internal/wire"
)

// A Set is the messages of one protocol, and their codec.
type Set struct {
	sample.Codec[wire.Record]
	All []wire.Record
}

// New takes the prefix of the names in the golden file, and an empty message of every type
// that is marshalled whole.
func New(prefix string, all ...wire.Record) Set {
	return Set{All: all, Codec: sample.Codec[wire.Record]{
		Prefix: prefix,
		Encode: func(m wire.Record) []byte { return wire.Marshal(nil, m) },
		Decode: func(like wire.Record, b []byte) (wire.Record, error) {
			m := sample.Empty(like)
			return m, wire.Unmarshal(b, m)
		},
	}}
}

// RoundTrip checks that each message, empty and filled, decodes to what was encoded.
func (s Set) RoundTrip(t *testing.T) {
	for _, empty := range s.All {
		for _, m := range []wire.Record{empty, sample.Filled(empty)} {
			if got, err := s.Decode(m, s.Encode(m)); err != nil || !reflect.DeepEqual(got, m) {
				t.Errorf("%s: sent %+v, got %+v, %v", sample.Name(m), m, got, err)
			}
		}
	}
}

// Fuzz decodes any bytes as each message.
func (s Set) Fuzz(f *testing.F) {
	for _, m := range s.All {
		f.Add(s.Encode(sample.Filled(m)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, like := range s.All {
			if err := s.Try(t, like, b); err != nil && !errors.Is(err, wire.ErrMalformed) {
				t.Fatalf("the error does not match ErrMalformed: %v", err)
			}
		}
	})
}
