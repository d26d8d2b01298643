package harmkv

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

const (
	// leastItem is the size from which a plain value is worth a placeholder, and the memory that an item takes.
	leastItem = 1 << 10
	// mostUnsurveyed bounds the plain values whose use is remembered while nobody needs to know of them all.
	mostUnsurveyed = 1 << 17
)

// A node is an item. One that is *indexed*, because it is contracted or in the graph, is known exactly, and changes
// only under DB.writing held alone. Any other is *loose*: a hint that a key has a large plain value.
type node struct {
	id  int64
	key string
	// The rest is under items.mu.
	state
	generation, usedAt int64
	// hits counts all its reads, and told those that have been reported.
	hits, told int64
	// reported says that the runtime may know of it. queued and touched say which lists it is in.
	reported, queued, touched bool
}

type state struct {
	layout.Record
	// hashed says that Content has a hash, as well as a size.
	hashed bool
	// bound says that it is in the graph.
	bound bool
	// leftAt is when it was retained, if it was. It then has no key, although it may be in the place of its last.
	leftAt int64
	// damaged says that its record cannot be read, and gone that it is no item any more.
	damaged, gone bool
}

func (s state) indexed() bool  { return s.bound || s.Contracted || s.damaged }
func (s state) retained() bool { return s.leftAt != 0 }

func (s state) forGraph() lineage.State {
	told := lineage.State{
		Named: !s.retained(), Retained: s.retained(), Sealed: s.hashed && !s.Unmade, Whole: !s.Contracted && !s.damaged,
		Leaning: s.Leaning || s.damaged, Unmade: s.Unmade,
	}
	if told.Sealed {
		told.Content = s.Content
	}
	return told
}

func newID() int64 { return 1 + rand.Int64N(1<<62) }

func newNode(key string) *node { return &node{id: newID(), key: key} }

// items is the nodes of a database, and what is to be reported of them.
type items struct {
	// keyed is len(byKey), for the writes that need not look.
	keyed atomic.Int64
	// written is that of the footprint.
	written *atomic.Int64
	// changes receives when there is something to report.
	changes chan struct{}

	mu    sync.Mutex
	byKey map[string]*node
	byID  map[int64]*node
	// changed have another state, and used have only been read.
	changed, used []*node
	removed       []int64
	// restarted says that the next report is to a new runtime.
	restarted bool
	// generations never repeat, and none is below epoch.
	generations, epoch int64
	clock              int64
	// reads are the accesses to records that the nodes do not have yet.
	reads []access
	// surveying is closed once somebody needs all the loose nodes, and surveyed once they are there.
	surveying, surveyed chan struct{}
}

func newItems(written *atomic.Int64) *items {
	return &items{
		written: written, changes: make(chan struct{}, 1), byKey: map[string]*node{}, byID: map[int64]*node{}, generations: time.Now().UnixNano(),
		clock: time.Now().UnixNano(), surveying: make(chan struct{}), surveyed: make(chan struct{}),
	}
}

// find returns the node in a key's place, if there is one.
func (is *items) find(key []byte) (*node, state) {
	if is.keyed.Load() == 0 {
		return nil, state{}
	}
	is.mu.Lock()
	defer is.mu.Unlock()
	if n := is.byKey[string(key)]; n != nil {
		return n, n.state
	}
	return nil, state{}
}

// get returns the node of an identity, if there is one.
func (is *items) get(id int64) (n *node, s state, generation int64) {
	is.mu.Lock()
	defer is.mu.Unlock()
	if n = is.byID[id]; n == nil {
		return nil, state{}, 0
	}
	return n, n.state, max(n.generation, is.epoch)
}

func (is *items) report(id int64) {
	is.mu.Lock()
	defer is.mu.Unlock()
	if n := is.byID[id]; n != nil {
		is.queue(n)
	}
}

// wrote takes note of a plain value of some size, or for 0 of none, under a key that is not indexed.
func (is *items) wrote(key []byte, size int) {
	if size < leastItem && is.keyed.Load() == 0 {
		return
	}
	is.mu.Lock()
	defer is.mu.Unlock()
	if n := is.byKey[string(key)]; n == nil {
		is.addLoose(key, size, is.now())
	} else if !n.indexed() {
		n.usedAt = is.now()
		is.set(n, loose(size))
	}
}

func loose(size int) state {
	return state{Record: layout.Record{Content: object.Content{Size: int64(size)}}, gone: size < leastItem}
}

// The rest of this file's methods need mu.

func (is *items) addLoose(key []byte, size int, usedAt int64) *node {
	if size < leastItem || len(is.byID) >= mostUnsurveyed && !wake.Closed(is.surveying) {
		return nil
	}
	n := newNode(string(key))
	n.usedAt = usedAt
	is.set(n, loose(size))
	return n
}

// set gives a node, which may be new, its next state.
func (is *items) set(n *node, s state) {
	if s.Content != n.Content || !s.hashed {
		is.generations++
		n.generation = is.generations
	}
	if shrunk := n.Content.Size - s.Content.Size; shrunk > 0 && !n.Contracted {
		is.written.Add(shrunk)
	}
	if n.state = s; s.gone {
		if delete(is.byID, n.id); is.byKey[n.key] == n {
			delete(is.byKey, n.key)
		}
		if n.reported {
			is.removed = append(is.removed, n.id)
			wake.Signal(is.changes)
		}
	} else if is.byID[n.id] = n; !s.retained() {
		if old := is.byKey[n.key]; old != nil && old != n && !old.indexed() {
			is.set(old, state{gone: true})
		}
		is.byKey[n.key] = n
	}
	is.keyed.Store(int64(len(is.byKey)))
	// The loose nodes that are known early are the warm ones, so the runtime learns of them last.
	if n.reported || s.indexed() || wake.Closed(is.surveyed) {
		is.queue(n)
	}
}

func (is *items) queue(n *node) {
	if !n.queued && !n.gone {
		n.reported, n.queued, is.changed = true, true, append(is.changed, n)
		wake.Signal(is.changes)
	}
}
