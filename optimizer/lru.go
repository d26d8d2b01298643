package optimizer

import "container/heap"

// lru is a heap and not a list, because items are admitted with the times that they had before a restart.
type lru struct {
	order []lruEntry
	place map[Key]int
}

type lruEntry struct {
	key  Key
	used int64
}

func newLRU() *lru { return &lru{place: map[Key]int{}} }

func (p *lru) Admit(key Key, _, used int64) {
	if _, ok := p.place[key]; !ok {
		heap.Push(p, lruEntry{key, used})
	}
}

func (p *lru) Touch(key Key, used int64) {
	if i, ok := p.place[key]; ok && used > p.order[i].used {
		p.order[i].used = used
		heap.Fix(p, i)
	}
}

func (p *lru) Remove(key Key) {
	if i, ok := p.place[key]; ok {
		heap.Remove(p, i)
	}
}

func (p *lru) Evict() (Key, bool) {
	if len(p.order) == 0 {
		return 0, false
	}
	return heap.Pop(p).(lruEntry).key, true
}

func (p *lru) Len() int           { return len(p.order) }
func (p *lru) Less(i, j int) bool { return p.order[i].used < p.order[j].used }

func (p *lru) Swap(i, j int) {
	p.order[i], p.order[j] = p.order[j], p.order[i]
	p.place[p.order[i].key], p.place[p.order[j].key] = i, j
}

func (p *lru) Push(entry any) {
	e := entry.(lruEntry)
	p.place[e.key] = len(p.order)
	p.order = append(p.order, e)
}

func (p *lru) Pop() any {
	last := p.order[len(p.order)-1]
	p.order = p.order[:len(p.order)-1]
	delete(p.place, last.key)
	return last
}
