package runtime

import "testing"

func FuzzNote(f *testing.F) {
	f.Add(note{usedAt: 1, flags: notePlaceholder, hits: 300, microseconds: 5}.encode())
	f.Add(note{noGain: 7, version: -1}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) < 9 { // as in loadNotes
			return
		}
		n := decodeNote(data)
		if n.noGain == 0 {
			n.version = 0
		}
		if again := decodeNote(n.encode()); again != n {
			t.Errorf("%+v comes back as %+v", n, again)
		}
	})
}
