package eviction

import (
	"container/heap"
	"slices"
)

// A queue is a heap and not a list, because items come back to the places that they had, after a restart too.
type queue struct {
	slots []slot
	bytes int64
}

type slot struct {
	key  int64
	item *Item
}

func (q *queue) add(it *Item, key int64) {
	it.index, q.slots = int32(len(q.slots)), append(q.slots, slot{key, it})
	q.bytes += it.weight()
	heap.Fix(q, int(it.index))
}

func (q *queue) remove(it *Item) {
	if heap.Remove(q, int(it.index)); 2*len(q.slots)+1024 < cap(q.slots) {
		q.slots = slices.Clone(q.slots)
	}
	q.bytes -= it.weight()
}

// weight is what an item adds to its queue's bytes. A ghost has those that it took in its stamp.
func (it *Item) weight() int64 {
	if it.standing == ghost {
		return it.stamp
	}
	return it.Bytes
}

func (q *queue) front() *Item {
	if len(q.slots) == 0 {
		return nil
	}
	return q.slots[0].item
}

func (q *queue) Len() int { return len(q.slots) }

func (q *queue) Less(i, j int) bool {
	a, b := q.slots[i], q.slots[j]
	return a.key < b.key || a.key == b.key && a.item.UsedAt < b.item.UsedAt
}

func (q *queue) Swap(i, j int) {
	q.slots[i], q.slots[j] = q.slots[j], q.slots[i]
	q.slots[i].item.index, q.slots[j].item.index = int32(i), int32(j)
}

// Push is never called: add does without its allocation.
func (q *queue) Push(any) {}

func (q *queue) Pop() any {
	last := len(q.slots) - 1
	q.slots[last], q.slots = slot{}, q.slots[:last]
	return nil
}
