package tree

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Expansion writes verified chunks into the placeholder while its record still says contracted, and remembers which
// only in memory. The record changes once the bytes are durable: that is settling. A crash before then merely
// loses the work.

const (
	// expandWorkers is how many files are expanded at once.
	expandWorkers = 4
	// Up to fewFiles are made durable one by one. More share a syncfs.
	fewFiles = 4
)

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
	for offset, underWay := int64(0), int64(0); underWay > 0 || offset < content.Size && failure == nil; {
		size := t.callSize()
		if offset >= content.Size || failure != nil || underWay > 0 && underWay+size > t.ahead.window.Load()/2 {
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
		t.unhold(n)
	}()
	defer t.writeBehind(n, ranges)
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

// writeBehind sends some chunks of a large held file on their way to the disk, so that settling it has little to wait for.
func (t *Tree) writeBehind(n *Node, ranges []*wire.Range) {
	n.mu.Lock()
	fd := n.fd
	n.mu.Unlock()
	if fd != none && len(ranges) == chunksPerCall {
		first, last := ranges[0], ranges[len(ranges)-1]
		_ = unix.SyncFileRange(fd, first.Offset, last.Offset+int64(last.Length)-first.Offset, unix.SYNC_FILE_RANGE_WRITE) // the fsync reports any error
	}
}

// makeResident expands a held file, and settles it at once. It needs n.mu, and may release it meanwhile.
func (t *Tree) makeResident(caller Caller, n *Node) error {
	if err := t.expand(caller, n); err != nil || !n.contracted() {
		return err
	}
	if err := t.syncFile(n); err != nil || !n.contracted() {
		return err
	}
	return t.markResident(n)
}

// syncFile needs n.mu, and releases it meanwhile. After a failure a placeholder's bytes may be lost, so they are
// fetched again.
func (t *Tree) syncFile(n *Node) error {
	t.hold(n)
	defer t.unhold(n)
	fd, err := t.descriptor(n, false)
	if err != nil {
		return err
	}
	n.mu.Unlock()
	err = unix.Fsync(fd)
	n.mu.Lock()
	if err != nil && n.contracted() && n.backingID == 0 {
		n.distrust()
		t.tell(n)
	} else if err != nil && n.fill != nil {
		n.fill.doubted = true
	}
	return err
}

// distrust takes whatever bytes a placeholder has for leftovers. It needs n.mu.
func (n *Node) distrust() {
	n.fill, n.proven = newFill(n.size), false
	n.fill.leftovers = true
}

// markResident needs n.mu, and the file's bytes durable.
func (t *Tree) markResident(n *Node) error {
	if !n.whole() || n.fill.doubted {
		return unix.EIO
	}
	if n.size == 0 {
		if err := t.at(n, func(r backing.Ref) error { return r.SetMtime(n.rec.Mtime) }); err != nil {
			return err
		}
	}
	made := n.making()
	err := t.writeRecord(n, func(rec *backing.Record) {
		rec.Contracted, rec.Leaning, rec.Hashed = false, false, rec.Hashed || made
		rec.Vouched, rec.Noted = rec.Hashed && n.writers == 0, false
	})
	if err != nil {
		return err
	}
	n.fill = nil
	t.mu.Lock()
	delete(t.unsettled, n)
	t.noteStock(n)
	t.queue(n)
	t.mu.Unlock()
	return t.stopLeaning(n)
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

// A snapshot is a placeholder that had all its bytes at some moment. While fill is the same, it has had them since.
type snapshot struct {
	node *Node
	fill *fill
}

// durably makes the files durable, then runs then on each, under its lock, if it has kept its bytes meanwhile.
// It returns what became of each.
func (t *Tree) durably(files []snapshot, then func(*Node) error) []error {
	together := len(files) > fewFiles && !t.syncFailed.Load() && t.syncAll() == nil && !t.syncFailed.Load()
	results := make([]error, len(files))
	for i, f := range files {
		f.node.mu.Lock()
		if !together && f.node.fill == f.fill {
			results[i] = t.syncFile(f.node)
		}
		if results[i] == nil && f.node.fill != f.fill {
			results[i] = errChanged
		}
		if results[i] == nil {
			results[i] = then(f.node)
		}
		f.node.mu.Unlock()
	}
	return results
}

func (t *Tree) syncAll() error {
	t.syncing.Lock()
	defer t.syncing.Unlock()
	err := unix.Syncfs(t.syncFD)
	if err != nil {
		t.syncFailed.Store(true)
	}
	return err
}

// Settle marks as resident the placeholders that have all their bytes. One that fails is tried again next time.
func (t *Tree) Settle() {
	t.mu.Lock()
	nodes := slices.Collect(maps.Keys(t.unsettled))
	clear(t.unsettled)
	t.mu.Unlock()
	var files []snapshot
	for _, n := range nodes {
		n.mu.Lock()
		if n.contracted() && n.whole() {
			files = append(files, snapshot{node: n, fill: n.fill})
		}
		n.mu.Unlock()
	}
	for i, err := range t.durably(files, t.markResident) {
		if err != nil && !errors.Is(err, errChanged) && !errors.Is(err, unix.ESTALE) {
			t.unsettle(files[i].node)
		}
	}
}

// Sync settles, and makes everything that has happened so far durable.
func (t *Tree) Sync() error {
	t.Settle()
	return t.syncAll()
}
