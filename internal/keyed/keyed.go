// Package keyed has a set of values that carry their own keys. It takes under a third of the memory of a map, which
// stores each key again and can be more than half empty.
package keyed

import (
	"iter"
	"math/bits"
	"math/rand/v2"
)

// Value is never its type's zero value, and its key does not change while it is in a set.
type Value interface {
	comparable
	Key() uint64
}

// Set has at most one value for each key. The zero value is empty.
type Set[V Value] struct {
	// A value is at its home or after it, with no empty slot between.
	slots []V
	count int
	// seed differs from set to set, or filling one in the order of another would take quadratic time.
	seed uint64
}

func (s *Set[V]) home(key uint64) int {
	high, low := bits.Mul64(key^s.seed, 0x9e3779b97f4a7c15)
	slot, _ := bits.Mul64((high^low)*0xbf58476d1ce4e5b9, uint64(len(s.slots)))
	return int(slot)
}

func (s *Set[V]) next(i int) int {
	if i+1 == len(s.slots) {
		return 0
	}
	return i + 1
}

// find returns the slot of a key, or the empty one where it would go.
func (s *Set[V]) find(key uint64) int {
	var none V
	i := s.home(key)
	for s.slots[i] != none && s.slots[i].Key() != key {
		i = s.next(i)
	}
	return i
}

// Len counts the values.
func (s *Set[V]) Len() int { return s.count }

// Get returns the value of a key, or the zero value.
func (s *Set[V]) Get(key uint64) (value V) {
	if s.count == 0 {
		return value
	}
	return s.slots[s.find(key)]
}

// Put adds a value, and returns the one that it replaces, or the zero value.
func (s *Set[V]) Put(value V) (old V) {
	if 4*s.count >= 3*len(s.slots) {
		s.resize()
	}
	i, none := s.find(value.Key()), old
	if old, s.slots[i] = s.slots[i], value; old == none {
		s.count++
	}
	return old
}

func (s *Set[V]) resize() {
	var none V
	old := s.slots
	s.slots, s.seed = make([]V, 2*s.count+8), rand.Uint64()
	for _, value := range old {
		if value != none {
			i := s.home(value.Key())
			for s.slots[i] != none {
				i = s.next(i)
			}
			s.slots[i] = value
		}
	}
}

// Delete removes and returns the value of a key, if there is one.
func (s *Set[V]) Delete(key uint64) (old V) {
	var none V
	if old = s.Get(key); old == none {
		return none
	}
	hole, size := s.find(key), len(s.slots)
	for i := s.next(hole); s.slots[i] != none; i = s.next(i) {
		if home := s.home(s.slots[i].Key()); (i-home+size)%size >= (i-hole+size)%size {
			s.slots[hole], hole = s.slots[i], i
		}
	}
	if s.slots[hole], s.count = none, s.count-1; 8*s.count+8 < size {
		s.resize()
	}
	return old
}

// All gives the values in no order. The loop must not change the set.
func (s *Set[V]) All() iter.Seq[V] {
	return func(yield func(V) bool) {
		var none V
		for _, value := range s.slots {
			if value != none && !yield(value) {
				return
			}
		}
	}
}
