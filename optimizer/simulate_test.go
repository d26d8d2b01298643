package optimizer

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

func skewed(seed uint64, count int) []Request {
	random := rand.New(rand.NewPCG(seed, 1))
	zipf, trace := rand.NewZipf(random, 1.1, 10, 500), make([]Request, count)
	for i := range trace {
		item := uint32(zipf.Uint64())
		trace[i] = Request{Item: item, Bytes: 1 + int64(item*item%97), Uses: 1, Cost: 1 + float32(item%5)}
	}
	return trace
}

func simulate(t testing.TB, trace []Request, policy string, capacity int64) Result {
	r, err := Simulate(trace, policy, capacity)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// The textbook forms, on a list whose front is the oldest.
func TestPoliciesMissAsTheirTextbookFormsDo(t *testing.T) {
	type entry struct {
		Request
		hits  int
		worth float64
	}
	const capacity = 3000
	trace := skewed(1, 20_000)
	for _, name := range []string{"lru", "fifo", "lfu", "clock", "gdsf"} {
		var list []entry
		var misses, used int64
		var floor float64
		for _, r := range trace {
			i, e := slices.IndexFunc(list, func(e entry) bool { return e.Item == r.Item }), entry{Request: r}
			if i >= 0 {
				if list[i].hits++; name == "fifo" || name == "clock" {
					continue
				}
				e, list = list[i], slices.Delete(slices.Clone(list), i, i+1)
			} else {
				misses, used = misses+1, used+r.Bytes
			}
			for used > capacity {
				for name == "clock" && list[0].hits > 0 {
					list = append(list[1:], entry{Request: list[0].Request})
				}
				victim := slices.MinFunc(list, func(a, b entry) int {
					return map[string]int{"lfu": a.hits - b.hits, "gdsf": cmp.Compare(a.worth, b.worth)}[name]
				})
				used, floor, list = used-victim.Bytes, victim.worth, slices.DeleteFunc(list, func(e entry) bool { return e == victim })
			}
			e.worth = floor + float64(e.hits+1)*float64(e.Cost)/float64(e.Bytes)
			list = append(list, e)
		}
		if got := simulate(t, trace, name, capacity).Misses; got != misses {
			t.Errorf("%s misses %d, not %d", name, got, misses)
		}
	}
}

func TestAScanFlushesOnlySomePolicies(t *testing.T) {
	loop := func(from, to uint32) (trace []Request) {
		for item := from; item < to; item++ {
			trace = append(trace, Request{Item: item, Bytes: 1, Uses: 1, Cost: 1})
		}
		return trace
	}
	hot := loop(0, 50)
	before := slices.Concat(hot, hot, hot, hot, loop(50, 5000))
	for name, want := range map[string]int64{"lru": 50, "fifo": 50, "clock": 50, "s3fifo": 0, "s4lru": 0, "lfu": 0} {
		if got := simulate(t, slices.Concat(before, hot), name, 100).Misses - simulate(t, before, name, 100).Misses; got != want {
			t.Errorf("%s has lost %d of the hot items, not %d", name, got, want)
		}
	}
}

func TestS3FIFOKeepsWhatComesBackSoon(t *testing.T) {
	var trace []Request
	for item := range uint32(5000) {
		if trace = append(trace, Request{Item: item + 1, Bytes: 1, Uses: 1}); item%150 == 0 { // too far apart for LRU
			trace = append(trace, Request{Bytes: 1, Uses: 1})
		}
	}
	if got := simulate(t, trace, "s3fifo", 100).Misses - 5000; got != 2 {
		t.Errorf("it misses %d times", got)
	}
}

func TestASimulationFollowsSizesAndWrites(t *testing.T) {
	for _, name := range Names() {
		got := simulate(t, []Request{
			{Item: 0, Bytes: 6},                     // written
			{Item: 0, Bytes: 6, Uses: 3},            // three hits
			{Item: 1, Bytes: 11, Uses: 2, Cost: 5},  // too large: two misses, and nothing makes room
			{Item: 2, Bytes: 4, Uses: 2, Cost: 1},   // a miss and a hit
			{Item: 0, Bytes: 9, Uses: 1},            // a hit that grows, and pushes the other out
			{Item: 2, Bytes: 4, Uses: 1, Cost: 0.5}, // a miss
		}, name, 10)
		if want := (Result{Requests: 9, Misses: 4, Bytes: 61, MissedBytes: 30, MissedCost: 11.5}); got != want {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func BenchmarkAccess(b *testing.B) {
	for _, items := range []uint64{1000, 1_000_000} {
		zipf, trace := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 100, items), make([]Request, 4_000_000)
		for i := range trace {
			trace[i] = Request{Item: uint32(zipf.Uint64()), Bytes: 1, Uses: 1, Cost: 1}
		}
		for _, name := range Names() {
			b.Run(fmt.Sprint(name, "/", items), func(b *testing.B) {
				for b.Loop() {
					simulate(b, trace, name, int64(items/4))
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(trace)), "ns/access")
			})
		}
	}
}
