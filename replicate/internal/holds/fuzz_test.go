package holds

import (
	"bytes"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
)

func FuzzContents(f *testing.F) {
	f.Add(encode([]object.Content{{Hash: object.Sum(nil), Size: 1}, {Size: object.MaxSize}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		contents, ok := decode(data)
		if ok && !bytes.Equal(encode(contents), data) {
			t.Error("they do not survive a round trip")
		}
		for _, c := range contents {
			if c.Size <= 0 || c.Size > object.MaxSize {
				t.Errorf("a content of %d bytes", c.Size)
			}
		}
	})
}
