package eviction

import (
	"math"
	"math/rand/v2"
)

// fifo contracts the item that has been resident longest. The other rules start from it.
type fifo struct{}

func (fifo) enter(*Policy, *Item, bool) {}
func (fifo) hit(*Policy, *Item, uint32) {}
func (fifo) key(it *Item) int64         { return it.stamp }
func (fifo) victim(p *Policy) *Item     { return p.lowest() }

type lru struct{ fifo }

func (lru) key(it *Item) int64 { return it.UsedAt }

type lfu struct{ fifo }

func (lfu) key(it *Item) int64 { return int64(it.Hits) }

// random is seeded, so that a simulation can be repeated.
type random struct {
	fifo
	dice *rand.Rand
}

func newRandom() random { return random{dice: rand.New(rand.NewPCG(1, 1))} }

func (r random) victim(p *Policy) *Item {
	all := p.queues[0].slots
	return all[r.dice.IntN(len(all))].item
}

// clock has one bit for each item.
type clock struct{ fifo }

func (clock) enter(_ *Policy, it *Item, _ bool)     { it.earn(it.Hits, 1) }
func (clock) hit(_ *Policy, it *Item, times uint32) { it.earn(times, 1) }
func (clock) victim(p *Policy) *Item                { return p.sweep(0) }

func (it *Item) earn(credit uint32, most uint8) {
	it.credit = min(it.credit+uint8(min(credit, uint32(most))), most)
}

// sweep returns the first item of a queue that has no credit. Those before it pay one, and go round again.
func (p *Policy) sweep(queue uint8) *Item {
	for {
		it := p.queues[queue].front()
		if it.credit == 0 {
			return it
		}
		it.credit--
		p.move(it, queue)
	}
}

const segments = 4

// s4lru moves an item up one segment with each hit, and down one when its segment has more than its share.
type s4lru struct {
	fifo
	// entered counts the items since the segments were last cut anew, which pay for the next time.
	entered int
}

func (s *s4lru) enter(_ *Policy, it *Item, _ bool) {
	s.entered++
	it.queue = uint8(min(it.Hits, segments-1))
}

func (*s4lru) hit(p *Policy, it *Item, times uint32) {
	it.queue, it.stamp = min(it.queue+uint8(min(times, segments)), segments-1), p.tick()
}

func (s *s4lru) victim(p *Policy) *Item {
	share := p.bytes() / segments
	// While there was room everything entered the lowest segment. The same order is cut into equal ones.
	if p.queues[0].bytes > 2*share && s.entered > p.len()/segments {
		s.entered = 0
		var order []*Item
		for it := p.lowest(); it != nil; it = p.lowest() {
			p.Withhold(it)
			order = append(order, it)
		}
		below := int64(0)
		for _, it := range order {
			p.move(it, uint8(min(below/(share+1), segments-1)))
			below += it.Bytes
		}
	}
	for i := uint8(segments - 1); i > 0; i-- {
		for p.queues[i].bytes > share {
			p.move(p.queues[i].front(), i-1)
		}
	}
	return p.lowest()
}

// s3fifo tries new items in a small queue, a tenth of the whole. Only those that are used again there, or that come
// back soon after leaving it, reach the main one. See "FIFO queues are all you need for cache eviction" (Yang et al., 2023).
type s3fifo struct{ fifo }

const (
	smallQueue, mainQueue = 0, 1
	mostCredit            = 3
	// promotion is the hits that take an item to the main queue.
	promotion = 2
)

func (s3fifo) enter(_ *Policy, it *Item, returning bool) {
	if it.earn(it.Hits, mostCredit); returning || it.credit >= promotion {
		it.queue = mainQueue
	}
}

func (s3fifo) hit(_ *Policy, it *Item, times uint32) { it.earn(times, mostCredit) }

func (s3fifo) victim(p *Policy) *Item {
	for total := p.bytes(); ; {
		it := p.queues[smallQueue].front()
		if it == nil || p.queues[mainQueue].bytes > total-total/10 {
			return p.sweep(mainQueue)
		} else if it.credit < promotion {
			return it
		}
		it.credit = 0
		p.move(it, mainQueue)
	}
}

func (s3fifo) left(p *Policy, it *Item, took int64) {
	if it.queue != smallQueue {
		return
	}
	it.standing, it.stamp = ghost, max(took, 1)
	p.ghosts.add(it, p.tick())
	for total := p.bytes() + took; p.ghosts.bytes > total-total/10; {
		p.Forget(p.ghosts.front())
	}
}

// gdsf contracts the item whose bytes save the least time: uses × cost ÷ size, on top of the worth of the last victim
// when the item was last used. That floor only rises, so what is no longer used comes to the front in the end.
type gdsf struct{ floor float64 }

func (g *gdsf) enter(_ *Policy, it *Item, _ bool) { it.stamp = int64(math.Float64bits(g.floor)) }
func (g *gdsf) hit(p *Policy, it *Item, _ uint32) { g.enter(p, it, false) }

// The bits of positive numbers are in the same order as the numbers.
func (g *gdsf) key(it *Item) int64 { return int64(math.Float64bits(worth(it))) }

func worth(it *Item) float64 {
	return math.Float64frombits(uint64(it.stamp)) + (float64(it.Hits)+1)*float64(max(it.Cost, 0))/float64(max(it.Bytes, 1))
}

func (g *gdsf) victim(p *Policy) *Item {
	it := p.lowest()
	g.floor = max(g.floor, worth(it))
	return it
}
