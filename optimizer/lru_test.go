package optimizer

import (
	"math/rand/v2"
	"testing"
)

func TestLRUEvictsTheLeastRecentlyUsed(t *testing.T) {
	policy, err := New("LRU")
	if err != nil {
		t.Fatal(err)
	}
	random := rand.New(rand.NewPCG(1, 2))
	model := map[Key]int64{}
	for range 20000 {
		key, at := Key(random.IntN(50)), random.Int64()
		used, there := model[key]
		switch random.IntN(5) {
		case 0, 1:
			policy.Admit(key, 1, at)
			if !there {
				model[key] = at
			}
		case 2:
			policy.Touch(key, at)
			if there {
				model[key] = max(used, at)
			}
		case 3:
			policy.Remove(key)
			delete(model, key)
		case 4:
			victim, ok := policy.Evict()
			if _, known := model[victim]; ok != (len(model) > 0) || ok && !known {
				t.Fatalf("Evict = %d, %v with %v", victim, ok, model)
			}
			for other, used := range model {
				if used < model[victim] {
					t.Fatalf("evicted %d before the older %d", victim, other)
				}
			}
			delete(model, victim)
		}
	}
}
