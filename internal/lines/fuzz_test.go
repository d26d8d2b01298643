package lines

import (
	"bytes"
	"compress/gzip"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

func FuzzLines(f *testing.F) {
	f.Add("one\n\ntwo é\r\nthree\r", uint8(0))
	f.Add("one\r\r\n🎹", uint8(7))
	packer := gzip.NewWriter(nil)
	f.Fuzz(func(t *testing.T, text string, form uint8) {
		if !utf8.ValidString(text) || len(text) >= mostLine-1 {
			return
		}
		text = "é" + text // which no other encoding begins with
		want := strings.Split(strings.TrimSuffix(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n"), "\n")
		if form&1 != 0 {
			text = "\ufeff" + text
		}
		if form&3 == 3 {
			text, _ = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(text)
		}
		file := bytes.NewBufferString(text)
		if form&4 != 0 {
			file.Reset()
			packer.Reset(file)
			_, _ = packer.Write([]byte(text))
			_ = packer.Close()
		}
		unpacked, err := Unpack(iotest.OneByteReader(file))
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		r := NewReader(unpacked)
		for r.Next() {
			got = append(got, r.Text())
		}
		if r.Err("f") != nil || r.Number != len(want) || !slices.Equal(got, want) {
			t.Errorf("%d lines %q, want %q: %v", r.Number, got, want, r.Err("f"))
		}
	})
}
