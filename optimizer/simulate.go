// Package optimizer replays traces through the policies that choose what to contract next.
package optimizer

import "github.com/harmonium-fs/harmonium/internal/eviction"

// Names returns those of the policies, with the default first.
func Names() []string { return eviction.Names() }

// Request is one line of a trace.
type Request struct {
	Bytes int64
	// Item numbers the trace's items from 0.
	Item uint32
	// Uses is how many accesses in a row it stands for. With 0 the item is written, which takes room and is no miss.
	Uses uint32
	// Cost is the time that a miss takes, in any one unit.
	Cost float32
}

// Result counts a replay's accesses, and those of them that found the item contracted.
type Result struct {
	Requests, Misses   int64
	Bytes, MissedBytes float64
	MissedCost         float64
}

// Simulate replays a trace through a policy, with room for so many bytes. An item larger than that is never kept.
func Simulate(trace []Request, policy string, capacity int64) (r Result, err error) {
	p, err := eviction.New(policy)
	if err != nil {
		return r, err
	}
	var count int
	for _, request := range trace {
		count = max(count, int(request.Item)+1)
	}
	items, free := make([]eviction.Item, count), capacity
	leave := func(it *eviction.Item) {
		free += it.Bytes
		p.Leave(it, it.Bytes)
	}
	for i, request := range trace {
		it, at, hits := &items[request.Item], int64(i), request.Uses
		r.Requests, r.Bytes = r.Requests+int64(hits), r.Bytes+float64(hits)*float64(request.Bytes)
		if it.Listed() && request.Bytes > capacity {
			leave(it)
		}
		if it.Listed() {
			p.Withhold(it)
			free += it.Bytes
		} else {
			misses := min(hits, 1)
			if request.Bytes > capacity {
				misses = hits
			}
			hits, r.Misses = hits-misses, r.Misses+int64(misses)
			r.MissedBytes += float64(misses) * float64(request.Bytes)
			r.MissedCost += float64(misses) * float64(request.Cost)
		}
		if request.Bytes > capacity {
			continue
		}
		for free < request.Bytes {
			leave(p.Evict())
		}
		free -= request.Bytes
		if it.Bytes, it.Cost = request.Bytes, request.Cost; !it.Withheld() {
			it.UsedAt = at
			if p.Admit(it); hits == 0 {
				continue
			}
		}
		p.Use(it, at, hits)
		p.Admit(it)
	}
	return r, nil
}
