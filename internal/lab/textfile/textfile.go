// Package textfile reads text files as editors, shells and spreadsheets save them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Read returns the text of a file of at most limit bytes, as [Decode] gives it.
func Read(path string, limit int64) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", withoutPath(err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return "", withoutPath(err)
	}
	if int64(len(data)) > limit {
		return "", fmt.Errorf("too large: the limit is %d bytes", limit)
	}
	return Decode(data)
}

// withoutPath leaves it to the caller to name the file, once, in every error.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// Decode turns UTF-8, UTF-16 or UTF-32 into text with no byte-order mark and
// "\n" for every line ending, and takes off a Markdown fence round it. Bytes of some other encoding pass through, since
// they do no harm in a comment: see [CheckUTF8].
func Decode(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		return "", errors.New("this is a compressed file or a workbook: unpack it, or save it as plain text")
	}
	text := string(data)
	var err error
	if width, order := sniff(data); width > 1 {
		text, err = decodeWide(data, width, order)
	}
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u2028", "\n").Replace(text)
	if before, _, found := strings.Cut(text, "\x00"); found {
		text, err = before, errors.New("a zero byte: this is not a text file, or it mixes encodings")
	}
	if err != nil {
		return "", fmt.Errorf("line %d: %w", 1+strings.Count(text, "\n"), err)
	}
	// DOS tools end a file with Ctrl-Z.
	return unfence(strings.TrimSuffix(strings.TrimLeft(text, "\ufeff"), "\x1a")), nil
}

// unfence empties the first and last lines of a code block that was copied whole from Markdown.
func unfence(text string) string {
	const fence = "```"
	start := strings.Index(text, fence)
	if start < 0 || Trim(text[:start]) != "" {
		return text
	}
	_, rest, _ := strings.Cut(text[start:], "\n")
	body, closed := strings.CutSuffix(strings.TrimRightFunc(rest, IsBlank), "\n"+fence)
	if !closed {
		return text
	}
	return text[:start] + "\n" + body + "\n"
}

// sniff returns the size and byte order of data's code units. With no mark, it
// goes by the zero bytes that pad a first character from ASCII.
func sniff(data []byte) (int, binary.ByteOrder) {
	for _, width := range []int{4, 2} {
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			if len(data) < width {
				continue
			}
			if r := unit(data, width, order); r == '\ufeff' || r > 0 && r < utf8.RuneSelf {
				return width, order
			}
		}
	}
	return 1, nil
}

func unit(data []byte, width int, order binary.ByteOrder) rune {
	if width == 2 {
		return rune(order.Uint16(data))
	}
	return rune(order.Uint32(data))
}

// decodeWide returns the text up to the first fault.
func decodeWide(data []byte, width int, order binary.ByteOrder) (string, error) {
	var text strings.Builder
	for len(data) >= width {
		r, size := unit(data, width, order), width
		if width == 2 && utf16.IsSurrogate(r) && len(data) >= 4 {
			if pair := utf16.DecodeRune(r, unit(data[2:], 2, order)); pair != utf8.RuneError {
				r, size = pair, 4
			}
		}
		if !utf8.ValidRune(r) {
			break
		}
		text.WriteRune(r)
		data = data[size:]
	}
	if len(data) > 0 {
		return text.String(), fmt.Errorf("broken UTF-%d: save the file as UTF-8", 8*width)
	}
	return text.String(), nil
}

// Lines yields the lines that are neither blank nor comments, each with its
// number. A comment is a line that starts with "#", "%" or "//".
func Lines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		number := 0
		for line := range strings.SplitSeq(text, "\n") {
			number++
			start := Trim(line)
			if start == "" || start[0] == '#' && !IsErrorCell(start) || start[0] == '%' || strings.HasPrefix(start, "//") {
				continue
			}
			if !yield(number, line) {
				return
			}
		}
	}
}

// IsErrorCell reports whether s starts with what a spreadsheet writes for a
// failed formula. That is a damaged value, though it looks like a comment.
func IsErrorCell(s string) bool {
	for _, value := range []string{"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"} {
		if strings.HasPrefix(s, value) {
			return true
		}
	}
	return false
}

// IsBlank reports whether r is white space, or one of the invisible characters
// that come along with pasted and concatenated text.
func IsBlank(r rune) bool {
	return unicode.IsSpace(r) || r >= '\u200b' && strings.ContainsRune("\ufeff\u200b\u200e\u200f\u2060", r)
}

// Trim removes what [IsBlank] reports from both ends of s.
func Trim(s string) string { return strings.TrimFunc(s, IsBlank) }

// CheckUTF8 refuses text in a legacy code page, since nothing says which one.
func CheckUTF8(s string) error {
	if !utf8.ValidString(s) {
		return fmt.Errorf("%q is not UTF-8: save the file as UTF-8", s)
	}
	return nil
}
