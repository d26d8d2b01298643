package backing

import (
	"slices"
	"testing"
)

func FuzzRecord(f *testing.F) {
	for _, rec := range []Record{{Item: 7, Contracted: true, Hashed: true, Hash: [32]byte{1}, Blocks: 1 << 33}, {Item: 8, Vouched: true, Noted: true, Ctime: -1, Size: 5}} {
		f.Add(rec.encode()[:recordLength-1], uint16(8))
	}
	f.Fuzz(func(t *testing.T, fields []byte, bit uint16) {
		data := append(slices.Clone(fields), parity(fields))
		rec, err := decodeRecord(data)
		if err != nil {
			return
		}
		rec.Noted = rec.Noted && !rec.Contracted
		if again, err := decodeRecord(rec.encode()); err != nil || *again != *rec {
			t.Errorf("%+v comes back as %+v: %v", rec, again, err)
		}
		data[bit/8%recordLength] ^= 1 << (bit % 8)
		if _, err := decodeRecord(data); err == nil {
			t.Error("a wrong bit is not noticed")
		}
	})
}

func FuzzAttributeName(f *testing.F) {
	for _, name := range []string{RecordName, RecordName + "++", RecordName + "onium+"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		if shown, ok := ShownName(StoredName(name)); !ok || shown != name {
			t.Errorf("it is stored as %q, and shown as %q", StoredName(name), shown)
		}
	})
}
