package tree

import (
	"bytes"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/memo"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	chunkCacheBytes = 32 << 20
	// openWait is how long the open of a small file waits for its bytes, which saves a request if they are near.
	openWait = 5 * time.Millisecond
)

var errTimeout = errors.New("its bytes did not come within read_timeout")

type chunkKey struct {
	content object.Content
	offset  int64
}

// A request is a chunk that its maker must fetch.
type request struct {
	item int64
	key  chunkKey
	load *memo.Load[chunkKey]
}

func chunkRange(item int64, key chunkKey) *wire.Range {
	return &wire.Range{Item: item, Hash: key.content.Hash[:], Size: key.content.Size, Offset: key.offset, Length: int32(key.content.ChunkLength(key.offset))}
}

// fetch brings chunks into the cache, in one call.
func (t *Tree) fetch(requests []request, speculative bool) {
	ranges := make([]*wire.Range, len(requests))
	for i, r := range requests {
		ranges[i] = chunkRange(r.item, r.key)
		ranges[i].Speculative = speculative
	}
	t.timedFetch(ranges, func(i int, data []byte, _ int64, err error) {
		if err != nil && speculative {
			err = errSpeculation
		}
		requests[i].load.Finish(bytes.Clone(data), err)
	})
}

// errSpeculation tells a reader who joined a read-ahead to ask for itself, so that the runtime records the cause.
var errSpeculation = errors.New("a read-ahead failed")

// demand returns the load of a chunk, which has its own goroutine because others may come to wait for it.
func (t *Tree) demand(n *Node, key chunkKey) *memo.Load[chunkKey] {
	load, mine := t.chunks.Begin(key)
	if mine {
		go t.fetch([]request{{item: n.id, key: key, load: load}}, false)
	}
	return load
}

// chunk returns a verified chunk of a held file, or nil if it is all zeros. It needs n.mu, and releases it meanwhile.
func (t *Tree) chunk(caller Caller, n *Node, content object.Content, offset int64) ([]byte, error) {
	// The kernel answers a failed read by asking again for one page, which would double the program's wait.
	if time.Since(n.timedOut) < 200*time.Millisecond {
		return nil, errTimeout
	}
	n.mu.Unlock()
	began := time.Now()
	data, err := t.awaitChunk(caller, n, chunkKey{content: content, offset: offset})
	n.mu.Lock()
	if err != nil && !errors.Is(err, unix.EINTR) && time.Since(began) > t.Budget.ReadTimeout()/2 {
		n.timedOut = time.Now()
	}
	return data, err
}

func (t *Tree) awaitChunk(caller Caller, n *Node, key chunkKey) ([]byte, error) {
	for timeout := time.NewTimer(t.Budget.ReadTimeout()); ; {
		load := t.demand(n, key)
		if !caller.await(load.Done(), timeout.C) {
			return nil, unix.EINTR
		}
		if !load.Finished() {
			return nil, errTimeout
		}
		if data, err := load.Result(); !errors.Is(err, errSpeculation) {
			return data, err
		}
	}
}

// fetchSmall returns the content of a held file of one chunk, if it comes quickly and the file still lacks it.
// It needs n.mu, and releases it meanwhile.
func (t *Tree) fetchSmall(n *Node) []byte {
	content := n.content()
	t.readAheadFrom(n, content)
	load := t.demand(n, chunkKey{content: content})
	if !load.Finished() {
		n.mu.Unlock()
		Caller{}.await(load.Done(), time.After(openWait))
		n.mu.Lock()
	}
	if !load.Finished() || !n.needs(content, 0) {
		return nil
	}
	data, _ := load.Result() // a failure is for the read to report
	return data
}

// keepSmall expands a small file that has just been read. Waiting until its release keeps the write off the
// reader's path. It needs n.mu.
func (t *Tree) keepSmall(n *Node) {
	if n.whole() || n.size > object.ChunkSize {
		return
	}
	if data, ok := t.chunks.Peek(chunkKey{content: n.content()}); ok {
		t.keepIfRoom(n, n.content(), 0, data)
	}
}

// keepIfRoom keeps a chunk that a reader has fetched, unless the quota or the disk has no room. Reading never needs any.
func (t *Tree) keepIfRoom(n *Node, content object.Content, offset int64, chunk []byte) {
	if n.needs(content, offset) && t.Budget.fits(int64(n.rec.Blocks)*512, int64(content.ChunkLength(offset))) {
		_ = t.keep(n, content, offset, chunk)
	}
}
