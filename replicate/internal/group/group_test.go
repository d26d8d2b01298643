package group

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
)

func TestADamagedIdentityIsNamedAndNotReplaced(t *testing.T) {
	for what, damage := range map[string]func(*memory){
		"a wrong seed":      func(m *memory) { m.Seed[0] ^= 1 },
		"a short seed":      func(m *memory) { m.Seed = m.Seed[1:] },
		"a wrong admission": func(m *memory) { m.Statements[0].Signature[0] ^= 1 },
	} {
		o := Options{World: World{Now: time.Now, Random: rand.Reader, Notes: notes.In(t.TempDir())}}
		g, err := Open(o)
		if err != nil {
			t.Fatal(err)
		}
		damage(&g.memory)
		if err := o.Notes.Save(noteName, &g.memory); err != nil {
			t.Fatal(err)
		}
		if _, err := Open(o); err == nil || !strings.Contains(err.Error(), "group.json is damaged") {
			t.Errorf("%s: %v", what, err)
		}
	}
}
