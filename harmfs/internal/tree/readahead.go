package tree

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// mostAhead bounds the chunks that are on their way for one file, unless they go straight into it.
	mostAhead = 32
	// chunksPerCall lie together in a pack, mostly, and so come in one request.
	chunksPerCall = 8
	// A call that takes longer than slowCall shrinks the window, and a quicker one than fastCall widens it.
	slowCall = 2 * time.Second
	fastCall = slowCall / 2
	// One read-ahead across files looks at so many names, and fetches at most so many bytes.
	namesAhead = 128
	bytesAhead = 2 << 20
	// surelyScanning outlasts four misses in as many directories.
	surelyScanning = 32
)

// readAhead follows a program that reads file after file, as diff, grep and tar do, and fetches into memory the
// contracted files that come next in the tree. It expands nothing.
type readAhead struct {
	running sync.WaitGroup
	// window is how many chunks may be on their way. It follows the speed of fetches, so that on a slow link the
	// chunk that a program waits for is not crowded out until it times out.
	window atomic.Int64
	// streams counts the files that are being expanded whole.
	streams atomic.Int64
	// dropping has each *Node on which dropBehind is at work, with a channel that is closed after that. It changes under Node.mu.
	dropping sync.Map

	// The rest is under Tree.mu.
	busy bool
	// last is the name of the last small contracted file that was opened. scanning rises while such files share a
	// directory, and falls with each miss in another, so that reads at random start nothing.
	last     *link
	scanning int
	// Opening trigger, the first file of the last batch, starts the next batch after cursor.
	trigger *Node
	cursor  *link
}

// timedFetch fetches, and adjusts the window.
func (t *Tree) timedFetch(ranges []*wire.Range, use func(i int, data []byte, zeros int64, err error)) {
	began := time.Now()
	t.supply(ranges, use)
	patience := min(1, t.Budget.ReadTimeout().Seconds()/30)
	switch took, window := time.Since(began).Seconds(), t.ahead.window.Load(); {
	case took > slowCall.Seconds()*patience:
		t.ahead.window.Store(window / 2)
	case took < fastCall.Seconds()*patience:
		t.ahead.window.Store(min(window+int64(len(ranges)), mostAhead))
	}
}

// callSize is how many chunks to ask for at once.
func (t *Tree) callSize() int64 { return min(max(t.ahead.window.Load()/4, 1), chunksPerCall) }

// streamWindow is how many chunks of one such file may be on their way. It leaves half for others, unless the link is
// fast and the file is alone.
func (t *Tree) streamWindow() int64 {
	window := t.ahead.window.Load()
	if window == mostAhead && t.ahead.streams.Load() == 1 {
		return window
	}
	return window / 2
}

// readAheadIn fetches the chunks after the one at offset, if the file is being read in order: more of them, the
// longer that has gone on. It needs n.mu.
func (t *Tree) readAheadIn(n *Node, offset int64) {
	switch step := offset - n.lastChunk; {
	case step == 0, step == -object.ChunkSize: // the kernel's requests overtake each other a little
		return
	case step != object.ChunkSize:
		n.lastChunk, n.streak = offset, 0
		return
	}
	if n.lastChunk, n.streak = offset, n.streak+1; n.whole() {
		return
	}
	content := n.content()
	if n.streak > chunksPerCall && offset%(chunksPerCall*object.ChunkSize) == 0 {
		t.dropBehind(n, offset-2*object.ChunkSize)
	}
	if n.streak > 2 {
		t.chunks.Drop(chunkKey{content: content, offset: offset - 2*object.ChunkSize}) // it would outlive those not read yet
	}
	window := t.ahead.window.Load()
	if window == mostAhead && t.Budget.Fits(int64(n.rec.Blocks)*512, 2*window*object.ChunkSize) {
		window *= 2 // the link is fast, and the cache need not hold them
	}
	depth := min(window, 2*n.streak)
	// Whole groups are asked for, so that the calls stay large as the reader advances chunk by chunk.
	group := min(t.callSize(), max(depth/2, 1)) * object.ChunkSize
	end := min(content.Size, (offset+(depth+1)*object.ChunkSize)/group*group)
	var requests []request
	for at := offset + object.ChunkSize; at < end; at += object.ChunkSize {
		if r, ok := t.request(n, content, at); ok {
			r.into = n
			requests = append(requests, r)
		}
		if next := at + object.ChunkSize; len(requests) > 0 && (next%group == 0 || next >= end) {
			call := requests
			requests = nil
			t.ahead.running.Go(func() { t.fetch(call, true) })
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
	if a.last != nil && a.last != from && a.last.parent == from.parent {
		a.scanning = min(a.scanning+1, surelyScanning)
	} else if !hit {
		a.scanning /= 2
	}
	a.last = from
	start := !hit && a.scanning >= 2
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
	most := min(bytesAhead, int(t.ahead.window.Load())*object.ChunkSize)
	for names, bytes := 0, 0; names < namesAhead && bytes < most; names++ {
		var n *Node
		if l, n = t.successor(l); l == nil {
			break
		}
		if n.dir != nil {
			continue
		}
		n.mu.Lock()
		if !n.whole() && !n.cached.Load() && !n.rec.Leaning {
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
