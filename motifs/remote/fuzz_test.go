package remote

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
)

func FuzzClaim(f *testing.F) {
	dir, s := f.TempDir(), site{dir: "site"}
	if err := os.MkdirAll(filepath.Join(dir, s.claims()), 0o700); err != nil {
		f.Fatal(err)
	}
	f.Add(claim{}.encode())
	f.Add(claim{"a-1.pack": true, "b-2.pack": true}.encode())
	f.Add([]byte(claimHeading + "a-1.pack\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if err := os.WriteFile(filepath.Join(dir, s.claim("i")), text, 0o600); err != nil {
			t.Fatal(err)
		}
		c, err := s.readClaim(t.Context(), directory.Store(dir), "i")
		end := bytes.LastIndexByte(text, '\n') + 1
		if err == nil && (len(c) != bytes.Count(text, []byte("\n"))-1 || object.Sum(text[:end]).String() != string(text[end:])) || err != nil && !errors.Is(err, object.ErrDamaged) {
			t.Errorf("it is read as %v: %v", c, err)
		}
	})
}
