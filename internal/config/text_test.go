package config

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode/utf32"
)

func TestAnotherEncodingIsNamed(t *testing.T) {
	wide, _ := utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewEncoder().String("quota = 5\n")
	for text, want := range map[string]string{
		"[[rule]]\nremotes = []\nitems = 'path startsWith \"priv\xe9/\"'\n": ":3: items: it has a letter of another encoding",
		"[sync]\nfilter = 'name != \"caf\xe9\"'\n":                          ":2: filter: it has a letter of another encoding",
		"[[remote]]\nname = 'r'\nurl = 'file:///caf\xe9'\n":                 ":3: url: it has a letter of another encoding",
		"qu\xf6ta = 5\n": ":1: it has a letter of another encoding",
		wide:             "is not text in UTF-8 or UTF-16",
	} {
		if _, err := Load(write(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
