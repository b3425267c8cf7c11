//nolint:revive // the one-line calls share the comment on Coder
package wire

import "fmt"

// A Record is a message of another package, which sends it as a payload or stores it.
// It has a frame's layout without the kind, and gains fields in the same way.
type Record interface{ Fields(c *Coder) }

// A Coder is shown a message's fields, at most 15, in wire order. Each of the calls
// below writes one field, or fills it in and refuses a length over limit.
type Coder = coder

func (c *Coder) Bool(v *bool)                                       { c.bool(v) }
func (c *Coder) String(v *string, limit int)                        { c.string(v, limit) }
func (c *Coder) Bytes(v *[]byte, limit int)                         { c.bytes(v, limit) }
func Number[T ~uint8 | ~uint16 | ~uint32 | ~uint64](c *Coder, v *T) { number(c, v) }
func Packed(c *Coder, v *[]uint64)                                  { packed(c, v) }

// Fixed codes exactly len(v) bytes.
func (c *Coder) Fixed(v []byte) {
	b := v
	if c.bytes(&b, len(v)); !c.encoding && copy(v, b) < len(v) {
		c.fail(fmt.Errorf("%d bytes for a field of %d", len(b), len(v)))
	}
}

// Nested codes one message as a field of another.
func (c *Coder) Nested(m Record) {
	if c.writing() || c.reading() {
		c.array(func() { m.Fields(c) })
	}
}

// List codes an array of up to limit messages.
func List[T any, P interface {
	*T
	Record
}](c *Coder, v *[]T, limit int) {
	each(c, v, limit, func(m *T) { c.Nested(P(m)) })
}

// Marshal appends the encoding of m to b.
func Marshal(b []byte, m Record) []byte {
	c := newCoder(b, true)
	defer c.release()
	c.Nested(m)
	return c.buf.b
}

// Unmarshal decodes the message that fills b. Its byte fields point into b.
func Unmarshal(b []byte, m Record) error {
	c := newCoder(b, false)
	defer c.release()
	c.left, c.err = 1, check(b)
	if c.Nested(m); c.err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, c.err)
	}
	return nil
}
