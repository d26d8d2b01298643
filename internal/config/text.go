package config

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileBytes = 1 << 20

// ReadText returns a file as UTF-8 with LF line ends, whatever byte-order mark and line ends an editor gave it.
// Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value.
func ReadText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return "", err
	}
	if len(raw) > maxFileBytes {
		return "", fmt.Errorf("%s is larger than the limit of 1 MiB; shorten it", path)
	}
	text, _, err := transform.String(decoder(raw, unicode.UTF8.NewDecoder()), string(raw))
	if err != nil || strings.ContainsRune(text, 0) {
		return "", fmt.Errorf("%s is not text in UTF-8 or UTF-16; save it as UTF-8", path)
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), nil
}

// decoder follows a byte-order mark, or the zero bytes of UTF-16 without one. Any other text goes through otherwise.
func decoder(start []byte, otherwise transform.Transformer) transform.Transformer {
	switch {
	case len(start) > 1 && start[0] != 0 && start[1] == 0:
		otherwise = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case len(start) > 1 && start[0] == 0 && start[1] != 0:
		otherwise = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	return unicode.BOMOverride(otherwise)
}

// Unmarked returns text without its byte-order mark, and UTF-16 as UTF-8. Other bytes stay as they are.
func Unmarked(text *bufio.Reader) io.Reader {
	start, _ := text.Peek(2)
	return transform.NewReader(text, decoder(start, transform.Nop))
}
