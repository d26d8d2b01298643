// Package demand estimates what disk is worth to a volume, and divides a budget by that. Like the optimizer it does
// no I/O and has no clock.
package demand

import (
	"cmp"
	"slices"
)

// coarseness bounds a bucket to that fraction of all the newer ones, and so the error of a depth to half of it.
const coarseness = 16

// Stack knows how many bytes have been used since any time, without knowing the items: it keeps only sums, in buckets
// of time that are wider the older they are. The zero value is empty.
type Stack struct {
	// buckets are oldest first. Each reaches to the next, and the first also back to the beginning of time.
	buckets []bucket
	latest  int64
	tidyAt  int
}

type bucket struct{ from, bytes int64 }

func (s *Stack) find(at int64) int {
	i, exact := slices.BinarySearchFunc(s.buckets, at, func(b bucket, at int64) int { return cmp.Compare(b.from, at) })
	if exact {
		return i
	}
	return max(i-1, 0)
}

// Add counts an item that was last used at a time or, with negative bytes, takes it out. It is most exact if times
// come in order.
func (s *Stack) Add(usedAt, bytes int64) {
	if len(s.buckets) > 0 && usedAt <= s.latest {
		s.buckets[s.find(usedAt)].bytes += bytes
		return
	}
	if s.buckets, s.latest = append(s.buckets, bucket{usedAt, bytes}), usedAt; len(s.buckets) > s.tidyAt {
		s.tidy()
	}
}

func (s *Stack) tidy() {
	kept, newer := len(s.buckets)-1, int64(0)
	for i := kept - 1; i >= 0; i-- {
		b, next := s.buckets[i], &s.buckets[kept]
		if b.bytes == 0 || next.bytes == 0 || b.bytes+next.bytes <= newer/coarseness {
			*next = bucket{b.from, b.bytes + next.bytes}
		} else {
			newer, kept = newer+next.bytes, kept-1
			s.buckets[kept] = b
		}
	}
	s.buckets = slices.Delete(s.buckets, 0, kept)
	s.tidyAt = len(s.buckets) + len(s.buckets)/4 + 16
}

// Since returns the bytes that have been used after a time.
func (s *Stack) Since(at int64) (bytes int64) {
	for i := len(s.buckets) - 1; i >= 0 && s.buckets[i].from > at; i-- {
		bytes += s.buckets[i].bytes
	}
	return bytes
}

// Depth returns the room in which LRU would still have an item that is counted.
func (s *Stack) Depth(usedAt, bytes int64) int64 {
	if len(s.buckets) == 0 {
		return bytes
	}
	own := s.buckets[s.find(usedAt)]
	return s.Since(own.from) + max(bytes, (own.bytes+bytes)/2)
}
