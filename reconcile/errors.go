package reconcile

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/reconcile/internal/rowerr"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// What an error of [Syncer.Sync] may match, whichever copy is at fault. A row over the size
// limit matches [earshot.ErrTooLarge].
var (
	// ErrNoCopy says that no other copy of the table is in reach.
	ErrNoCopy = errors.New("no other copy is in reach")
	// ErrTable says that a method of a [Table] failed, hung or panicked. If that was on this
	// node, the error also wraps the method's own.
	ErrTable = errors.New("the table failed")
	// ErrUnsettled says that a row still differs after each copy has merged the other's.
	ErrUnsettled = errors.New("never settles")
	// ErrSchema says that two tables describe their rows differently.
	ErrSchema = errors.New("the schemas differ")
)

var (
	errClosed     = fmt.Errorf("the syncer or its node is closed: %w", net.ErrClosed)
	errRestarted  = errors.New("it has restarted, and is scanning its table")
	errNotStarted = errors.New("reconcile: the syncer was not made by Start")
)

// A kind is a way to fail. The numbers are part of the wire format.
type kind uint8

const (
	failed kind = iota
	hung
	panicked
	tooLarge
	unsettled
	otherSchema
	interrupted // by the network, or by another copy's fault
	kinds
)

// A failure is an error of a known kind.
type failure struct {
	kind   kind
	method string // of the table, if one was at fault
	err    error
}

func (f *failure) Error() string { return f.err.Error() }
func (f *failure) Unwrap() error { return f.err }

func (f *failure) Is(target error) bool {
	return target == [kinds]error{
		failed: ErrTable, hung: ErrTable, panicked: ErrTable,
		tooLarge: earshot.ErrTooLarge, unsettled: ErrUnsettled, otherSchema: ErrSchema,
	}[f.kind]
}

// early reports whether a row has failed only for want of one that may be still to come.
func (f *failure) early() bool { return errors.Is(f.err, rowerr.ErrEarly) }

// ofRow returns the failure with the name of a row in front.
func (f *failure) ofRow(key string) *failure {
	return &failure{f.kind, f.method, &rowError{key, f.err}}
}

type rowError struct {
	key string
	err error
}

func (e *rowError) Error() string { return fmt.Sprintf("row %s: %v", quote(e.key), e.err) }
func (e *rowError) Unwrap() error { return e.err }

// quote quotes a key, or the start of a long one.
func quote(key string) string {
	const most = 100
	if len(key) > most {
		return fmt.Sprintf("%q...", key[:most])
	}
	return fmt.Sprintf("%q", key)
}

func (f *failure) toWire() tablewire.Failure {
	text := f.Error()
	return tablewire.Failure{Kind: uint8(f.kind), Text: text[:min(len(text), tablewire.MaxText)], Early: f.early()}
}

// fromWire returns another copy's failure.
func fromWire(f tablewire.Failure) *failure {
	return &failure{kind: min(kind(f.Kind), interrupted), err: remoteError{f}}
}

type remoteError struct{ sent tablewire.Failure }

func (e remoteError) Error() string        { return "on that node: " + strings.ToValidUTF8(e.sent.Text, "?") }
func (e remoteError) Is(target error) bool { return e.sent.Early && target == rowerr.ErrEarly }

// checkSize refuses a row that is too large to send.
func checkSize(r Row) *failure {
	for _, field := range [...]struct {
		name        string
		size, limit int
	}{{"key", len(r.Key), tablewire.MaxKey}, {"version", len(r.Version), tablewire.MaxVersion}, {"value", len(r.Value), tablewire.MaxValue}} {
		if field.size > field.limit {
			err := fmt.Errorf("too large: its %s has %d bytes, over the limit of %d", field.name, field.size, field.limit)
			return &failure{kind: tooLarge, err: &rowError{r.Key, err}}
		}
	}
	return nil
}

func neverSettles(key, why string) *failure {
	return &failure{kind: unsettled, err: &rowError{key, fmt.Errorf("%w: %s", ErrUnsettled, why)}}
}

func malformed(what string) error { return fmt.Errorf("%w: %s", wire.ErrMalformed, what) }

// A joinedError is like the result of errors.Join, on one line.
type joinedError []error

func joinErrors(errs []error) error {
	var joined joinedError
	for _, err := range errs {
		if err != nil {
			joined = append(joined, err)
		}
	}
	if len(joined) == 0 {
		return nil
	}
	return joined
}

func (e joinedError) Unwrap() []error { return e }

func (e joinedError) Error() string {
	const most = 8
	text := e[0].Error()
	for _, err := range e[1:min(len(e), most)] {
		text += "; " + err.Error()
	}
	if len(e) > most {
		text += fmt.Sprintf("; and %d more", len(e)-most)
	}
	return text
}

// asFailure returns the failure in err, or makes one of the kind for other copies' faults.
func asFailure(err error) *failure {
	if f, ok := errors.AsType[*failure](err); ok {
		return &failure{f.kind, f.method, err}
	}
	return &failure{kind: interrupted, err: err}
}
