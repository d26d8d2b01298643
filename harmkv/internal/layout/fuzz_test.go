package layout

import (
	"bytes"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
)

func FuzzValue(f *testing.F) {
	f.Add([]byte("plain"))
	f.Add(Plain([]byte(magic)))
	f.Add(Record{Item: 7, Made: true, Content: object.Content{Size: 2}}.Encode([]byte("ab")))
	f.Add(Record{Item: 7, Contracted: true, Leaning: true, Content: object.Content{Size: 1 << 20}}.Encode(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, value, err := Decode(Plain(data)); err != nil || r != (Record{}) || !bytes.Equal(value, data) {
			t.Errorf("as a program's value it comes back as %+v, %q: %v", r, value, err)
		}
		r, value, err := Decode(data)
		if err != nil || r == (Record{}) {
			return
		}
		again, same, err := Decode(r.Encode(value))
		if err != nil || again != r || r.Content.Size < 0 || !r.Contracted && (!bytes.Equal(same, value) || int64(len(value)) != r.Content.Size) {
			t.Errorf("%+v, %q come back as %+v, %q: %v", r, value, again, same, err)
		}
	})
}

func FuzzKeys(f *testing.F) {
	f.Add([]byte("a"), []byte(reserved))
	f.Add(Dossiers.Item(7), Key(Garbage.Key(nil)))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		if stored := Key(a); IsOwn(stored) || !bytes.Equal(ProgramKey(stored), a) || bytes.Compare(stored, Key(b)) != bytes.Compare(a, b) {
			t.Errorf("they are stored as %q and %q", stored, Key(b))
		}
	})
}
