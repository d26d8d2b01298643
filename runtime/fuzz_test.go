package runtime

import (
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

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

func FuzzHistory(f *testing.F) {
	f.Add(encodeHistory([]wire.Sample{{At: 17e17, FootprintBytes: 1 << 30, CeilingBytes: -1}, {At: 18e17, FootprintBytes: 5, CeilingBytes: 1 << 20}}))
	f.Add(make([]byte, 3*mostSamples+3))
	f.Fuzz(func(t *testing.T, stored []byte) {
		a := activity{history: decodeHistory(stored)}
		if again := decodeHistory(encodeHistory(a.history)); !slices.Equal(again, a.history) {
			t.Errorf("%v comes back as %v", a.history, again)
		}
		if a.sample(wire.Sample{At: 19e17, FootprintBytes: 1 << 40}); len(a.history) > mostSamples {
			t.Errorf("it has %d samples", len(a.history))
		}
	})
}
