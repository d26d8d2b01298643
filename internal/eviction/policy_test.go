package eviction

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func forEachPolicy(t *testing.T, test func(t *testing.T, name string, p *Policy)) {
	for _, name := range Names() {
		p, err := New(name)
		if err != nil {
			t.Fatal(err)
		}
		t.Run(name, func(t *testing.T) { test(t, name, p) })
	}
}

func drain(p *Policy) (ids []int64) {
	for it := p.Evict(); it != nil; it = p.Evict() {
		ids = append(ids, it.ID)
		p.Leave(it, it.Bytes)
	}
	return ids
}

func TestAPolicyEvictsWhatIsAdmittedAndNothingElse(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, _ string, p *Policy) {
		random, items, admitted := rand.New(rand.NewPCG(1, 2)), make([]Item, 60), map[int64]bool{}
		for now := range int64(50_000) {
			id := random.Int64N(int64(len(items)))
			switch it := &items[id]; random.IntN(10) {
			case 0, 1, 2:
				p.Withhold(it)
				it.ID, it.Bytes, it.Cost = id, random.Int64N(1<<random.IntN(30)), random.Float32()
				p.Admit(it)
				admitted[id] = true
			case 3, 4, 5:
				p.Use(it, now-random.Int64N(100), random.Uint32()>>random.IntN(33))
			case 6:
				[]func(*Item){p.Withhold, p.Forget, func(it *Item) { p.Leave(it, it.Bytes) }}[random.IntN(3)](it)
				delete(admitted, id)
			case 7:
				victim := p.Evict()
				if (victim == nil) != (len(admitted) == 0) || victim != nil && !admitted[victim.ID] {
					t.Fatalf("evicted %+v of %v", victim, admitted)
				} else if victim != nil {
					delete(admitted, victim.ID)
					p.Leave(victim, victim.Bytes)
				}
			}
		}
		if left := drain(p); len(left) != len(admitted) || p.bytes() != 0 || p.ghosts.bytes < 0 {
			t.Errorf("%v were left of %v, and then %d bytes", left, admitted, p.bytes())
		}
	})
}

func TestAnItemThatWasOpenKeepsItsPlace(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, name string, p *Policy) {
		other, _ := New(name)
		random, items, twins := rand.New(rand.NewPCG(3, 4)), make([]Item, 100), make([]Item, 100)
		for now := range int64(300) {
			id := random.Int64N(100)
			p.Withhold(&items[id])
			for policy, it := range map[*Policy]*Item{p: &items[id], other: &twins[id]} {
				if it.Bytes == 0 {
					*it = Item{ID: id, Bytes: 10, Cost: 1}
				}
				policy.Use(it, now, 1)
				policy.Admit(it)
			}
		}
		if got, want := drain(p), drain(other); !slices.Equal(got, want) {
			t.Errorf("%v\nin place of %v", got, want)
		}
	})
}

// That is how items come after a restart, or from another policy.
func TestItemsMayArriveInAnyOrder(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, name string, p *Policy) {
		const count, hot = 100, 0
		for _, id := range rand.New(rand.NewPCG(5, 6)).Perm(count) {
			it := &Item{ID: int64(id), Bytes: 1, Cost: 1, UsedAt: 1e18 + int64(id)*1000}
			if id == hot {
				it.Hits = 5
			}
			p.Admit(it)
		}
		order := drain(p)
		countsHits, rest := name != "lru" && name != "fifo", slices.DeleteFunc(slices.Clone(order), func(id int64) bool { return id == hot })
		if name == "random" == slices.IsSorted(rest) || name != "random" && countsHits != (slices.Index(order, hot) > count/2) {
			t.Error(order)
		}
	})
}
