package folder

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/media"
)

// file implements object.Source for one that is resident.
type file struct {
	ctx    context.Context
	shim   wire.Shim
	window []byte
	node   *wire.Node
	// last is the answer for offset, whose chunk is still in the window.
	last   *wire.Span
	offset int64
}

func (c *file) Size() int64 { return c.node.Size }

func (c *file) Chunk(offset int64) (chunk []byte, zeros int64, err error) {
	n, length := c.node, object.Content{Size: c.node.Size}.ChunkLength(offset)
	if c.last == nil || c.offset != offset {
		inode := &wire.Inode{Mode: n.Inode.Mode, MtimeSeconds: n.Inode.MtimeSeconds, MtimeNanoseconds: n.Inode.MtimeNanoseconds, Ctime: n.Inode.Ctime}
		if c.last, err = c.shim.ReadCaptured(c.ctx, &wire.Node{Item: n.Item, Size: n.Size, Inode: inode}, offset, int32(length)); err != nil {
			return nil, 0, err
		}
		c.offset = offset
	}
	if c.last.Zeros > 0 {
		return nil, c.last.Zeros, nil
	}
	return c.window[:length], 0, nil
}

// chunks implements io.ReaderAt over a source, one chunk at a time.
type chunks struct {
	object.Source
	chunk  []byte
	offset int64
	// failure is the source's first.
	failure error
}

func (c *chunks) ReadAt(dst []byte, offset int64) (n int, err error) {
	for n < len(dst) {
		at := offset + int64(n)
		if at >= c.Size() || at < 0 {
			return n, io.EOF
		}
		if start := at - at%object.ChunkSize; c.chunk == nil || c.offset != start {
			chunk, zeros, err := c.Chunk(start)
			if c.chunk = nil; err != nil {
				c.failure = cmp.Or(c.failure, err)
				return n, err
			} else if zeros > 0 {
				chunk = make([]byte, min(object.ChunkSize, c.Size()-start))
			}
			c.chunk, c.offset = chunk, start
		}
		n += copy(dst[n:], c.chunk[at-c.offset:])
	}
	return n, nil
}

// Describe gives a file as a policy sees it, whether or not it has synced. f is nil if the volume does not sync.
func Describe(ctx context.Context, o replication.Options, f *Folder, node *wire.Node, facts bool) (*rule.Subject, error) {
	state := stateOf(node)
	s := &rule.Subject{Path: string(node.Name), Size: state.Size, Modified: state.Mtime, Tags: state.Tags, Now: time.Now()}
	if known := f.factsOf(s.Path, &state); known != nil || !facts {
		s.Facts = known
		return s, nil
	}
	return s, o.Shim.Do(ctx, func(shim wire.Shim, window []byte) error {
		content := &chunks{Source: &file{ctx: ctx, shim: shim, window: window, node: node}}
		if node.GetAbsent() {
			content.Source = o.Volume.Source(ctx, state.Content())
		}
		s.Facts = media.Facts(s.Path, content, s.Size)
		return content.failure
	})
}

// factsOf does not wait for mu, under which the runtime may itself be waited for.
func (f *Folder) factsOf(name string, state *cim.State) []rule.Pair {
	if f == nil || !f.mu.TryLock() {
		return nil
	}
	defer f.mu.Unlock()
	if s := f.spots[name]; s != nil && s.shown != nil && s.shown.SameBody(state) {
		return s.shown.Facts
	}
	return nil
}
