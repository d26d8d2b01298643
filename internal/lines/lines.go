// Package lines reads long text files as people have them: compressed or not, in any usual encoding, with any line ends.
package lines

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/charmap"

	"github.com/harmonium-fs/harmonium/internal/config"
)

const (
	mostLine  = 64 << 10
	mostBytes = 16 << 30
)

var errTooLarge = errors.New("it has over 16 GiB of text, which is the most")

// Unpack undoes gzip or zstd, if a file has either.
func Unpack(file io.Reader) (unpacked *bufio.Reader, err error) {
	raw := bufio.NewReaderSize(file, mostLine)
	switch start, _ := raw.Peek(4); {
	case bytes.HasPrefix(start, []byte{0x1f, 0x8b, 8}):
		file, err = gzip.NewReader(raw)
	case bytes.Equal(start, []byte{0x28, 0xb5, 0x2f, 0xfd}), bytes.Equal(start, []byte{0x50, 0x2a, 0x4d, 0x18}): // pzstd's begin so
		file, err = zstd.NewReader(raw, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(1<<31)) // that starts no goroutine
	default:
		return raw, nil
	}
	return bufio.NewReaderSize(file, mostLine), err
}

// Reader gives a file's lines.
type Reader struct {
	// Number is that of the last line, from 1.
	Number  int
	scanner *bufio.Scanner
	bytes   int64
}

// NewReader takes what Unpack returns.
func NewReader(file *bufio.Reader) *Reader {
	r := &Reader{scanner: bufio.NewScanner(config.Unmarked(file))}
	r.scanner.Buffer(nil, mostLine)
	r.scanner.Split(r.split)
	return r
}

func (r *Reader) split(data []byte, atEnd bool) (advance int, line []byte, err error) {
	switch end := bytes.IndexAny(data, "\r\n"); {
	case r.bytes > mostBytes:
		return 0, nil, errTooLarge
	case end < 0 && atEnd && len(data) > 0:
		advance, line = len(data), data
	case end < 0, data[end] == '\r' && end+1 == len(data) && !atEnd:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		advance, line = end+2, data[:end]
	default:
		advance, line = end+1, data[:end]
	}
	r.Number, r.bytes = r.Number+1, r.bytes+int64(advance)
	return advance, line, nil
}

// Next moves to the next line, if there is one.
func (r *Reader) Next() bool { return r.scanner.Scan() }

// Text takes a line that is not UTF-8 for what a Windows program wrote.
func (r *Reader) Text() string {
	if utf8.Valid(r.scanner.Bytes()) {
		return r.scanner.Text()
	}
	text, _ := charmap.Windows1252.NewDecoder().String(r.scanner.Text())
	return text
}

// Err says why the file of a name was not read to its end, if it was not.
func (r *Reader) Err(name string) error {
	if err := r.scanner.Err(); errors.Is(err, bufio.ErrTooLong) {
		return fmt.Errorf("%s: line %d: it is longer than the limit of 64 KiB", name, r.Number+1)
	} else if err != nil {
		return fmt.Errorf("%s cannot be read after line %d: %w", name, r.Number, err)
	}
	return nil
}
