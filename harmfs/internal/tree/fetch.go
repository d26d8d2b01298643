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
	// into, if set, is the file that is being read through. It takes the chunk in place of the cache if there is room.
	into *Node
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
		if r := requests[i]; err != nil && speculative || err == nil && r.into != nil && t.keepAhead(r, data) {
			r.load.Finish(nil, errLookAgain)
		} else {
			r.load.Finish(bytes.Clone(data), err)
		}
	})
}

// keepAhead reports whether a chunk has gone straight into its file, which saves a copy and spares the reader the write.
func (t *Tree) keepAhead(r request, chunk []byte) bool {
	n := r.into
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.handles == 0 || !n.needs(r.key.content, r.key.offset) {
		return false
	}
	t.keepIfRoom(n, r.key.content, r.key.offset, chunk)
	return !n.needs(r.key.content, r.key.offset)
}

// errLookAgain tells a reader who joined a read-ahead that the chunk is in the file by now, or else to ask for itself,
// so that the runtime records the cause.
var errLookAgain = errors.New("a read-ahead has left nothing in the cache")

// demand returns the load of a chunk, which has its own goroutine because others may come to wait for it.
func (t *Tree) demand(n *Node, key chunkKey) *memo.Load[chunkKey] {
	load, mine := t.chunks.Begin(key)
	if mine {
		go t.fetch([]request{{item: n.id, key: key, load: load}}, false)
	}
	return load
}

// chunk returns a verified chunk of a held file, or nil if it is all zeros. It fails with errLookAgain once the file
// no longer needs the chunk. It needs n.mu, and releases it meanwhile.
func (t *Tree) chunk(caller Caller, n *Node, content object.Content, offset int64) (data []byte, err error) {
	// The kernel answers a failed read by asking again for one page, which would double the program's wait.
	if time.Since(n.timedOut) < 200*time.Millisecond {
		return nil, errTimeout
	}
	began := time.Now()
	for err = errLookAgain; errors.Is(err, errLookAgain) && n.needs(content, offset); {
		n.mu.Unlock()
		data, err = t.awaitChunk(caller, n, chunkKey{content: content, offset: offset}, began.Add(t.Budget.ReadTimeout()))
		n.mu.Lock()
	}
	if err != nil && !errors.Is(err, unix.EINTR) && !errors.Is(err, errLookAgain) && time.Since(began) > t.Budget.ReadTimeout()/2 {
		n.timedOut = time.Now()
	}
	return data, err
}

func (t *Tree) awaitChunk(caller Caller, n *Node, key chunkKey, deadline time.Time) ([]byte, error) {
	load := t.demand(n, key)
	if !caller.await(load.Done(), time.After(time.Until(deadline))) {
		return nil, unix.EINTR
	}
	if !load.Finished() {
		return nil, errTimeout
	}
	return load.Result()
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
	data, err := load.Result()
	if err != nil {
		return nil // that is for the read to report
	}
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
	if n.needs(content, offset) && t.Budget.Fits(int64(n.rec.Blocks)*512, int64(content.ChunkLength(offset))) {
		_ = t.keep(n, content, offset, chunk)
	}
}
