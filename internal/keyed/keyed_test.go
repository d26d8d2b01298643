package keyed

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

type pair uint64

func (p pair) Key() uint64 { return uint64(p) >> 20 }

func TestASetBehavesAsAMap(t *testing.T) {
	var s Set[pair]
	random, model := rand.New(rand.NewPCG(1, 1)), map[uint64]pair{}
	for i := range uint64(400_000) {
		keys, growing := uint64(10)<<(i/40_000), i/10_000%2 == 0
		key := random.Uint64N(keys)
		want, got := model[key], s.Get(key)
		if value := pair(key<<20 | i + 1); growing == (random.IntN(20) > 0) {
			got, model[key] = got&s.Put(value), value
		} else {
			got &= s.Delete(key)
			delete(model, key)
		}
		if got != want || s.Len() != len(model) || s.Get(key) != model[key] {
			t.Fatalf("step %d: %d in place of %d, with %d of %d values", i, got, want, s.Len(), len(model))
		}
		if i%5000 == 0 && !slices.Equal(slices.Sorted(s.All()), slices.Sorted(maps.Values(model))) {
			t.Fatalf("step %d: the values differ", i)
		}
	}
}
