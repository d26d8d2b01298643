package folder

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/media"
)

// resident reads a file for as long as it is as n says.
func resident(ctx context.Context, shim wire.Shim, window []byte, n *wire.Node) object.Source {
	return rpc.Source(n.Size, window, func(offset int64, length int32) (*wire.Span, error) {
		inode := &wire.Inode{Mode: n.Inode.Mode, MtimeSeconds: n.Inode.MtimeSeconds, MtimeNanoseconds: n.Inode.MtimeNanoseconds, Ctime: n.Inode.Ctime}
		return shim.ReadCaptured(ctx, &wire.Node{Item: n.Item, Size: n.Size, Inode: inode}, offset, length)
	})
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
		content := &chunks{Source: resident(ctx, shim, window, node)}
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
