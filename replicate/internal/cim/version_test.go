package cim

import (
	"crypto/ed25519"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

func TestOnlySoundVersionsParse(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	try := func(change func(*peerwire.Version)) error {
		w := &peerwire.Version{Number: 1, Name: []byte("d/..f \xff"), Form: File, Mode: 0o1755, Size: 1, Body: make([]byte, 32)}
		change(w)
		_, err := sign(key, w)
		return err
	}
	if err := try(func(*peerwire.Version) {}); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"", ".", "..", "../x", "d/../../x", "/etc/x", "d/", "d//x", "./x", "x\x00y", strings.Repeat("x", 256), strings.Repeat("x/", 2048) + "x"} {
		if try(func(w *peerwire.Version) { w.Name = []byte(name) }) == nil {
			t.Errorf("%.20q is taken for a name", name)
		}
	}
	tag := func(key string, bytes int) *peerwire.Pair {
		return &peerwire.Pair{Key: []byte(key), Value: make([]byte, bytes)}
	}
	for what, change := range map[string]func(*peerwire.Version){
		"set-uid":            func(w *peerwire.Version) { w.Mode = 0o4755 },
		"set-gid":            func(w *peerwire.Version) { w.Mode = 0o2755 },
		"a device's mode":    func(w *peerwire.Version) { w.Mode = 0o60644 },
		"an unknown form":    func(w *peerwire.Version) { w.Form = 9 },
		"a short hash":       func(w *peerwire.Version) { w.Body = w.Body[1:] },
		"a negative size":    func(w *peerwire.Version) { w.Size = -1 },
		"a huge size":        func(w *peerwire.Version) { w.Size = 1 << 62 },
		"a link with a null": func(w *peerwire.Version) { w.Form, w.Size = Link, 0 },
		"no number":          func(w *peerwire.Version) { w.Number = 0 },
		"a broken lineage":   func(w *peerwire.Version) { w.Lineage = []byte{1} },
		"a tag twice":        func(w *peerwire.Version) { w.Tags = []*peerwire.Pair{tag("a", 1), tag("a", 2)} },
		"a huge tag":         func(w *peerwire.Version) { w.Tags = []*peerwire.Pair{tag("a", mostVersion)} },
	} {
		if try(change) == nil {
			t.Error("a version may have", what)
		}
	}
}

func TestAConflictNameIsAlwaysAName(t *testing.T) {
	for _, name := range []string{"a.txt", ".profile", "d/a.tar.gz", strings.Repeat("é", 125) + ".jpg", strings.Repeat("d/", 2047) + "x", "a." + strings.Repeat("x", 250)} {
		if aside := ConflictName(name, strings.Repeat("n", 63), -1); !ValidName(aside) || !IsConflict(aside) || IsConflict(name) {
			t.Errorf("%.20q: %.300q", name, aside)
		}
	}
}
