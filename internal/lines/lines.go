package edgelist

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/harmonium-fs/harmonium/internal/config"
)

const (
	mostLine  = 64 << 10
	mostBytes = 16 << 30
)

var errTooLarge = errors.New("it has over 16 GiB of text, which is the most")

// lines reads a file, which may be compressed, in any usual encoding and with any line ends.
type lines struct {
	*bufio.Scanner
	number int
	bytes  int64
}

func newLines(file io.Reader) (*lines, error) {
	raw := bufio.NewReader(file)
	if start, _ := raw.Peek(2); bytes.Equal(start, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(raw)
		if err != nil {
			return nil, err
		}
		raw = bufio.NewReader(unzipped)
	}
	l := &lines{Scanner: bufio.NewScanner(config.Unmarked(raw))}
	l.Buffer(nil, mostLine)
	l.Split(l.split)
	return l, nil
}

func (l *lines) split(data []byte, atEnd bool) (advance int, line []byte, err error) {
	switch end := bytes.IndexAny(data, "\r\n"); {
	case l.bytes > mostBytes:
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
	l.number, l.bytes = l.number+1, l.bytes+int64(advance)
	return advance, line, nil
}

// text takes a line that is not UTF-8 for what a Windows program wrote.
func (l *lines) text() string {
	if utf8.Valid(l.Bytes()) {
		return l.Text()
	}
	text, _ := charmap.Windows1252.NewDecoder().String(l.Text())
	return text
}
