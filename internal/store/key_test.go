package store

import (
	"os"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
)

func TestAKeyIsFoundAmongOtherText(t *testing.T) {
	s, want := Store(t.TempDir()), object.Key{1}
	key := FormatKey(&want)
	for text, refusal := range map[string]string{
		key[:40] + "\r\n" + key[40:]:                             "",
		`{"key": "` + key + `"}`:                                 "",
		"# my laptop\n```\n" + strings.ToUpper(key) + "\n```\n":  "",
		"laptop: " + key + "\nnas: " + FormatKey(&object.Key{2}): "several keys",
		strings.Replace(key, "-1-", "-2-", 1):                    "format 2",
		"laptop: " + key[:len(key)-1]:                            "typing error",
	} {
		if err := os.WriteFile(s.keyFile(), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := s.Key(); (err == nil) != (refusal == "") || err == nil && *got != want || err != nil && !strings.Contains(err.Error(), refusal) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
