package lineage

import (
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func FuzzDossier(f *testing.F) {
	f.Add(wire.Encode("", &wire.Dossier{Item: 7, Heir: 8, Recipes: []*wire.Recipe{{
		Traits: &wire.Traits{}, Account: &wire.Account{UID: 1}, Arguments: map[string]string{"a": "b"}, Command: []string{"cat"},
		Inputs: []*wire.Input{{Item: 9, Name: "in", Hash: make([]byte, 32), Size: 1}}, Output: &wire.Output{},
	}}}))
	f.Fuzz(func(t *testing.T, body []byte) {
		data := slices.Concat([]byte(dossierMagic), body)
		sum := object.Sum(data)
		d, err := decode(append(data, sum[:]...), 7)
		if err != nil {
			return
		}
		stored := encode(d)
		again, err := decode(stored, 7)
		if err != nil || len(again.Recipes) != len(d.Recipes) || len(encode(again)) != len(stored) {
			t.Fatalf("%v comes back as %v: %v", d, again, err)
		}
		for i, r := range d.Recipes {
			for n, in := range r.Inputs {
				if Recorded(in) != Recorded(again.Recipes[i].Inputs[n]) {
					t.Errorf("input %d comes back with other content", n)
				}
			}
		}
		stored[len(body)%len(stored)] ^= 1
		if _, err := decode(stored, 7); err == nil {
			t.Error("a wrong bit is not noticed")
		}
	})
}
