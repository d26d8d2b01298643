package config

import (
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
	unmarked := unicode.UTF8
	switch {
	case len(raw) > 1 && raw[0] != 0 && raw[1] == 0:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case len(raw) > 1 && raw[0] == 0 && raw[1] != 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	text, _, err := transform.String(unicode.BOMOverride(unmarked.NewDecoder()), string(raw))
	if err != nil {
		return "", fmt.Errorf("%s is not text (%w); save it as UTF-8", path, err)
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), nil
}
