package tree

import (
	"sync"

	"github.com/harmonium-fs/harmonium/internal/object"
)

const (
	// chunksAhead is how far ahead of a sequential reader a file is fetched.
	chunksAhead = 4
	// One read-ahead across files looks at so many names, and fetches at most so many bytes.
	namesAhead = 128
	bytesAhead = 2 << 20
)

// readAhead follows a program that reads file after file, as diff, grep and tar do, and fetches into memory the
// contracted files that come next in the tree. It expands nothing.
type readAhead struct {
	running sync.WaitGroup

	// The rest is under Tree.mu.
	busy bool
	// lastDir is the directory of the last small file that was fetched, and lastHit says that it was in memory.
	lastDir *Node
	lastHit bool
	// Opening trigger, the first file of the last batch, starts the next batch after cursor.
	trigger *Node
	cursor  *link
}

// readAheadIn fetches the chunks after the one at offset, if the file is being read in order. It needs n.mu.
func (t *Tree) readAheadIn(n *Node, offset int64) {
	sequential := offset == n.nextChunk && offset > 0
	n.nextChunk = offset + object.ChunkSize
	if !sequential || n.whole() {
		return
	}
	content := n.content()
	for at := n.nextChunk; at < min(content.Size, n.nextChunk+chunksAhead*object.ChunkSize); at += object.ChunkSize {
		if r, ok := t.request(n, content, at); ok {
			t.ahead.running.Go(func() { t.fetch([]request{r}, true) })
		}
	}
}

// request undertakes to fetch a chunk, unless the file or the cache has it. It needs n.mu.
func (t *Tree) request(n *Node, content object.Content, offset int64) (request, bool) {
	if !n.needs(content, offset) {
		return request{}, false
	}
	key := chunkKey{content: content, offset: offset}
	load, mine := t.chunks.Begin(key)
	return request{item: n.id, key: key, load: load}, mine
}

// readAheadFrom is told of each small contracted file that is opened.
func (t *Tree) readAheadFrom(n *Node, content object.Content) {
	hit := t.chunks.Has(chunkKey{content: content})
	t.mu.Lock()
	defer t.mu.Unlock()
	a := &t.ahead
	if len(n.links) == 0 {
		return
	}
	from := n.links[0]
	start := !hit && (a.lastHit || a.lastDir == from.parent)
	a.lastDir, a.lastHit = from.parent, hit
	if n == a.trigger {
		from, start = a.cursor, true
	} else if a.busy {
		return
	}
	if start && from != nil {
		a.busy, a.trigger = true, nil
		a.running.Go(func() { t.fetchAfter(from) })
	}
}

func (t *Tree) fetchAfter(l *link) {
	var requests []request
	var first *Node
	for names, bytes := 0, 0; names < namesAhead && bytes < bytesAhead; names++ {
		var n *Node
		if l, n = t.successor(l); l == nil {
			break
		}
		if n.dir != nil {
			continue
		}
		n.mu.Lock()
		if !n.whole() && !n.cached.Load() {
			if r, ok := t.request(n, n.content(), 0); ok {
				requests, bytes = append(requests, r), bytes+r.key.content.ChunkLength(0)
				if first == nil && n.size <= object.ChunkSize {
					first = n
				}
			}
		}
		n.mu.Unlock()
	}
	t.mu.Lock()
	t.ahead.trigger, t.ahead.cursor = first, l
	t.mu.Unlock()
	if len(requests) > 0 {
		t.fetch(requests, true)
	}
	t.mu.Lock()
	t.ahead.busy = false
	t.mu.Unlock()
}

// successor returns the name that follows l in a walk of what is loaded, depth first.
func (t *Tree) successor(l *link) (*link, *Node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	dir, offset := l.parent, l.offset
	if l.node != nil && l.node.dir != nil {
		dir, offset = l.node, 0
	}
	for {
		for _, next := range dir.dir.after(offset) {
			if next.node != nil {
				return next, next.node
			}
		}
		if len(dir.links) == 0 {
			return nil, nil
		}
		dir, offset = dir.links[0].parent, dir.links[0].offset
	}
}
