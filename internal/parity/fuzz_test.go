package parity

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"
)

func FuzzRepair(f *testing.F) {
	want := noise(1, 5*blockSize+100)
	shelf, _ := Open(f.TempDir())
	draft := shelf.Begin(int64(len(want)), 25, nil)
	draft.Add(0, want)
	err := errors.Join(draft.Finish(false), draft.Publish("s"))
	path := shelf.path("s", shelf.get("s"))
	sound, unread := os.ReadFile(path)
	if err != nil || unread != nil {
		f.Fatal(err, unread)
	}
	f.Add(uint16(0), []byte{}, uint16(0), uint8(0b11))
	f.Add(uint16(0), []byte{1, 2, 3, 4, 5}, uint16(0), uint8(0b100001))
	f.Add(uint16(100), []byte{1}, uint16(5000), uint8(0b1))
	f.Fuzz(func(t *testing.T, at uint16, flips []byte, cut uint16, badBlocks uint8) {
		changed, m := slices.Clone(sound), &medium{data: slices.Clone(want)}
		for i, flip := range flips {
			changed[(int(at)+i)%len(changed)] ^= flip
		}
		for block := range 6 {
			m.data[block*blockSize] ^= badBlocks >> block & 1
		}
		if err := os.WriteFile(path, changed[:max(0, len(changed)-int(cut))], 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := shelf.Repair("s", m, func(offset int64, right []byte) error {
			if !bytes.HasPrefix(want[offset:], right) {
				t.Errorf("wrong bytes are written at %d", offset)
			}
			return m.write(offset, right)
		})
		if err == nil && !bytes.Equal(m.data, want) {
			t.Error("it is said to be repaired, and is not")
		}
	})
}
