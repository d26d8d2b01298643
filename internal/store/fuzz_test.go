package store

import (
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
)

func FuzzKey(f *testing.F) {
	key := object.Key(object.Sum(nil))
	f.Add(FormatKey(&key))
	f.Add(strings.ToUpper(strings.ReplaceAll(FormatKey(&key), "a", "\r\n a")))
	f.Fuzz(func(t *testing.T, text string) {
		digits := strings.ToUpper(strings.ToLower(strings.Join(strings.Fields(text), "")))
		if key := ParseKey(text); key != nil && !strings.HasSuffix(strings.ToUpper(FormatKey(key)), digits) {
			t.Errorf("it is taken for %s", FormatKey(key))
		}
		key := object.Key(object.Sum([]byte(text)))
		if again := ParseKey(FormatKey(&key)); again == nil || *again != key {
			t.Errorf("%s does not come back", FormatKey(&key))
		}
	})
}
