package tree

import (
	"bytes"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/memo"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const chunkCacheBytes = 32 << 20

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
	t.runtime.Fetch(ranges, func(i int, data []byte, _ int64, err error) {
		if err != nil && speculative {
			err = errSpeculation
		}
		requests[i].load.Finish(bytes.Clone(data), err)
	})
}

// errSpeculation tells a reader who joined a read-ahead to ask for itself, so that the runtime records the cause.
var errSpeculation = errors.New("a read-ahead failed")

// chunk returns a verified chunk of a held file, or nil if it is all zeros. It needs n.mu, and releases it meanwhile.
func (t *Tree) chunk(caller Caller, n *Node, content object.Content, offset int64) ([]byte, error) {
	key := chunkKey{content: content, offset: offset}
	n.mu.Unlock()
	defer n.mu.Lock()
	for {
		load, mine := t.chunks.Begin(key)
		if mine {
			// The fetch has its own goroutine, because others may be waiting for it when this caller is killed.
			go t.fetch([]request{{item: n.id, key: key, load: load}}, false)
		}
		if !caller.await(load.Done()) {
			return nil, unix.EINTR
		}
		if data, err := load.Result(); !errors.Is(err, errSpeculation) {
			return data, err
		}
	}
}

// fetchSmall returns the content of a held file of one chunk, if it is still contracted.
// It needs n.mu, and releases it meanwhile.
func (t *Tree) fetchSmall(caller Caller, n *Node) ([]byte, error) {
	content := n.content()
	t.readAheadFrom(n, content)
	data, err := t.chunk(caller, n, content, 0)
	if !n.needs(content, 0) {
		return nil, nil
	}
	return data, err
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
