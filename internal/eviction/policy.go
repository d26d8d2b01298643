// Package eviction has the policies that choose what to contract next.
// It does no I/O and has no clock of its own: times are the caller's.
package eviction

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Item is what a policy knows of one item. The caller keeps it, resident or not, so that a policy needs no index.
// Its fields may be changed only while the policy could not evict it: before Admit, or after Withhold, Evict or Leave.
type Item struct {
	ID int64
	// Bytes is the disk that it takes.
	Bytes int64
	// UsedAt is its last use, and Hits counts its uses since it became resident. From these two a new policy gives
	// it about the place that it would have earned.
	UsedAt int64
	Hits   uint32
	// Cost is the time that it takes to expand, in any one unit.
	Cost float32

	// stamp, queue and credit are the rule's.
	stamp         int64
	index         int32
	queue, credit uint8
	standing      standing
}

// Listed reports whether the item may be evicted.
func (it *Item) Listed() bool { return it.standing == listed }

// Withheld reports whether the item is resident, but may not be evicted.
func (it *Item) Withheld() bool { return it.standing == withheld }

type standing uint8

const (
	outside standing = iota
	listed
	// withheld has a place, but is not in its queue.
	withheld
	// ghost is outside, and in the queue of those that have left lately.
	ghost
)

// A rule is what tells one policy from another.
type rule interface {
	// enter gives a place to an item that has none, and hit changes that of one that has just been used.
	// The item is in no queue meanwhile.
	enter(p *Policy, it *Item, returning bool)
	hit(p *Policy, it *Item, times uint32)
	// key orders a queue. The least goes first.
	key(it *Item) int64
	// victim returns a listed item. There is one.
	victim(p *Policy) *Item
}

// Policy orders the resident items. A call takes logarithmic time, averaged over the uses so far.
// It has no capacity: segments are shares of what it holds. It is not safe for concurrent use.
type Policy struct {
	rule   rule
	queues [segments]queue
	ghosts queue
	// latest is the last time seen, and clock the last stamp.
	latest, clock int64
}

// Names lists the policies, the default first.
func Names() []string {
	return []string{"lru", "lfu", "fifo", "clock", "s4lru", "random", "s3fifo", "gdsf"}
}

// Name returns a policy's name as Names has it, from one in any letter case, with or without a hyphen.
func Name(spelled string) (string, error) {
	name := strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(spelled))
	if !slices.Contains(Names(), name) {
		return "", fmt.Errorf("%.40q is not a policy; use one of %s", spelled, strings.Join(Names(), ", "))
	}
	return name, nil
}

// New returns an empty policy.
func New(name string) (*Policy, error) {
	name, err := Name(name)
	if err != nil {
		return nil, err
	}
	return &Policy{rule: map[string]rule{
		"lru": lru{}, "lfu": lfu{}, "fifo": fifo{}, "clock": clock{}, "s4lru": &s4lru{}, "random": newRandom(), "s3fifo": s3fifo{}, "gdsf": &gdsf{},
	}[name]}, nil
}

// Admit makes an item one that may be evicted. One that was withheld returns to its place.
// Items may arrive in any order of time.
func (p *Policy) Admit(it *Item) {
	switch it.standing {
	case listed:
		return
	case outside, ghost:
		returning := it.standing == ghost
		if returning {
			p.ghosts.remove(it)
		}
		if it.queue, it.credit, it.stamp = 0, 0, it.UsedAt; it.UsedAt >= p.latest {
			p.latest = it.UsedAt
			it.stamp = p.tick()
		}
		p.rule.enter(p, it, returning)
	}
	it.standing = listed
	p.queues[it.queue].add(it, p.rule.key(it))
}

// Use records uses of any item, the last of them at the given time. They are hits only if it is resident.
func (p *Policy) Use(it *Item, at int64, times uint32) {
	it.UsedAt, p.latest = max(it.UsedAt, at), max(p.latest, at)
	if it.standing == outside || it.standing == ghost {
		return
	}
	if it.standing == listed {
		p.Withhold(it)
		defer p.Admit(it)
	}
	it.Hits += min(times, math.MaxUint32-it.Hits)
	p.rule.hit(p, it, times)
}

// Withhold keeps an item from being evicted until it is admitted again.
func (p *Policy) Withhold(it *Item) {
	if it.standing == listed {
		p.queues[it.queue].remove(it)
		it.standing = withheld
	}
}

// Evict withholds and returns the item to contract next, or nil. Leave follows if it is contracted.
func (p *Policy) Evict() *Item {
	if p.lowest() == nil {
		return nil
	}
	it := p.rule.victim(p)
	p.Withhold(it)
	return it
}

// Leave says that an item is no longer resident. With the bytes that it took, the policy may remember it for a while.
func (p *Policy) Leave(it *Item, took int64) {
	if p.Withhold(it); it.standing != withheld {
		return
	}
	it.standing, it.Hits = outside, 0
	if s, remembers := p.rule.(s3fifo); remembers {
		s.left(p, it, took)
	}
}

// Forget drops every reference to an item, which is then fit for another policy.
func (p *Policy) Forget(it *Item) {
	if p.Withhold(it); it.standing == ghost {
		p.ghosts.remove(it)
	}
	it.standing = outside
}

// tick returns a stamp after all others.
func (p *Policy) tick() int64 {
	p.clock = max(p.clock+1, p.latest)
	return p.clock
}

// move puts a listed item at the back of a queue.
func (p *Policy) move(it *Item, queue uint8) {
	p.Withhold(it)
	it.queue, it.stamp = queue, p.tick()
	p.Admit(it)
}

// lowest returns the front of the first queue that has one.
func (p *Policy) lowest() *Item {
	for i := range p.queues {
		if it := p.queues[i].front(); it != nil {
			return it
		}
	}
	return nil
}

func (p *Policy) bytes() (total int64) {
	for i := range p.queues {
		total += p.queues[i].bytes
	}
	return total
}

func (p *Policy) len() (total int) {
	for i := range p.queues {
		total += p.queues[i].Len()
	}
	return total
}
