package tree

import (
	"cmp"
	"context"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Expansion writes verified chunks into the placeholder while its record still says contracted, and remembers which
// only in memory. The record changes once the bytes are durable: that is settling. A crash before then merely
// loses the work.

// expandWorkers is how many files are expanded at once.
const expandWorkers = 4

// fill is which chunks of a contracted file are in it.
type fill struct {
	present []uint64
	missing int64
	// leftovers says that chunks not present may have bytes, which are not to be trusted.
	leftovers bool
	// doubted says that an fsync has failed while handles were reading the bytes directly. The next would succeed.
	doubted bool
}

func newFill(size int64) *fill {
	chunks := object.Chunks(min(size, object.MaxSize))
	return &fill{present: make([]uint64, (chunks+63)/64), missing: object.Chunks(size)}
}

func (f *fill) has(offset int64) bool {
	i := offset / object.ChunkSize
	return f != nil && (f.missing == 0 || i/64 < int64(len(f.present)) && f.present[i/64]&(1<<(i%64)) != 0)
}

func (f *fill) add(offset int64) {
	if i := offset / object.ChunkSize; !f.has(offset) {
		f.present[i/64] |= 1 << (i % 64)
		f.missing--
	}
}

// needs reports whether the file is still a placeholder for content, and lacks the chunk at offset. It needs n.mu.
func (n *Node) needs(content object.Content, offset int64) bool {
	return n.contracted() && n.content() == content && !n.fill.has(offset)
}

// sparse reports whether a contracted file had holes. Its pages of zeros then come back as holes.
func (n *Node) sparse() bool { return int64(n.rec.Blocks)*512 < n.size }

// keep writes a chunk, nil for zeros, into a held placeholder. It needs n.mu.
func (t *Tree) keep(n *Node, content object.Content, offset int64, chunk []byte) error {
	if !n.needs(content, offset) {
		return nil
	}
	if n.fill == nil {
		n.fill = newFill(n.size)
	}
	length := content.ChunkLength(offset)
	if chunk == nil && n.sparse() && !n.fill.leftovers && n.fill.missing > 1 {
		n.fill.add(offset)
		return nil
	}
	fd, err := t.descriptor(n, true)
	if err != nil {
		return err
	}
	defer t.restat(n)
	err = t.modes.Widened(backing.Ref{FD: fd}, func() error {
		if !n.sparse() {
			if chunk == nil {
				chunk = make([]byte, length)
			}
			return backing.WriteAt(fd, chunk, offset)
		}
		if n.fill.leftovers {
			if err := backing.Punch(fd, offset, int64(length)); err != nil {
				return err
			}
		}
		return backing.WriteSparse(fd, chunk, offset)
	})
	if err == nil && n.fill.missing == 1 {
		err = backing.Ref{FD: fd}.SetMtime(n.rec.Mtime)
	}
	if err != nil {
		return err
	}
	if n.fill.add(offset); n.fill.missing == 0 {
		n.proven = true
		t.unsettle(n)
		t.tell(n)
	}
	return nil
}

func (t *Tree) unsettle(n *Node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsettled[n] = struct{}{}
	t.queue(n)
}

// expand makes a held file whole. It needs n.mu, and releases it meanwhile.
func (t *Tree) expand(caller Caller, n *Node) error {
	if n.damage != nil {
		return n.damage
	}
	if err := t.prepare(caller, n); err != nil || n.whole() {
		return err
	}
	content, growth := n.content(), max(0, int64(n.rec.Blocks)-int64(n.blocks))*512
	n.mu.Unlock()
	err := t.admit(caller, growth)
	if err == nil {
		err = t.stream(caller, n, content)
	}
	n.mu.Lock()
	if n.whole() {
		return nil
	}
	if err == nil {
		err = unix.EIO
	}
	return err
}

// stream fetches the chunks that a held file lacks, past the cache, with as many on their way as the window allows.
func (t *Tree) stream(caller Caller, n *Node, content object.Content) (failure error) {
	type outcome struct {
		chunks int64
		err    error
	}
	outcomes := make(chan outcome, mostAhead)
	t.ahead.streams.Add(1)
	defer t.ahead.streams.Add(-1)
	for offset, underWay := int64(0), int64(0); underWay > 0 || offset < content.Size && failure == nil; {
		size := t.callSize()
		if offset >= content.Size || failure != nil || underWay > 0 && underWay+size > t.streamWindow() {
			done := make(chan struct{})
			var o outcome
			go func() {
				defer close(done)
				o = <-outcomes
			}()
			if !caller.await(done, nil) {
				return unix.EINTR
			}
			underWay, failure = underWay-o.chunks, cmp.Or(failure, o.err)
			continue
		}
		var ranges []*wire.Range
		n.mu.Lock()
		for ; offset < content.Size && int64(len(ranges)) < size; offset += object.ChunkSize {
			if n.needs(content, offset) {
				ranges = append(ranges, chunkRange(n.id, chunkKey{content: content, offset: offset}))
			}
		}
		t.hold(n) // the call may outlast a caller who is killed
		n.mu.Unlock()
		underWay += size
		t.ahead.running.Go(func() { outcomes <- outcome{size, t.streamRanges(n, content, ranges)} })
	}
	return failure
}

// streamRanges takes over a hold.
func (t *Tree) streamRanges(n *Node, content object.Content, ranges []*wire.Range) (failure error) {
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if len(ranges) == chunksPerCall {
			t.dropBehind(n, ranges[len(ranges)-1].Offset+object.ChunkSize)
		}
		t.unhold(n)
	}()
	t.timedFetch(ranges, func(i int, data []byte, zeros int64, err error) {
		n.mu.Lock()
		defer n.mu.Unlock()
		end := ranges[i].Offset + max(zeros, 1)
		for at := ranges[i].Offset; err == nil && at < min(end, content.Size); at += object.ChunkSize {
			err = t.keep(n, content, at, data)
		}
		if failure == nil {
			failure = err
		}
	})
	return failure
}

// Expand makes items whole, and returns those that it could not.
func (t *Tree) Expand(ctx context.Context, items []int64, wait bool) []*wire.Refusal {
	failures := make([]error, len(items))
	var workers errgroup.Group
	workers.SetLimit(expandWorkers)
	for i, item := range items {
		workers.Go(func() error {
			failures[i] = t.expandItem(Caller{Interrupted: ctx.Done(), impatient: !wait}, item)
			return nil
		})
	}
	_ = workers.Wait()
	var refusals []*wire.Refusal
	for i, err := range failures {
		if err != nil {
			refusals = append(refusals, Refusal(items[i], err))
		}
	}
	return refusals
}

func (t *Tree) expandItem(caller Caller, item int64) error {
	if n := t.Node(item); n != nil && !caller.impatient {
		if err := t.Freshen(caller, n); err != nil {
			return err
		}
	}
	return t.withItem(item, func(n *Node) error {
		if caller.impatient && !n.whole() && n.rec.Leaning {
			t.Graph.ExpandSoon(n.id)
			return refused{wire.Reason_PROVING, "its motif is making it"}
		}
		t.hold(n)
		defer t.unhold(n)
		return t.expand(caller, n)
	})
}
