package tree

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// smallFile is the size up to which a reader is better off with the page cache than with passthrough.
// Such a file goes into the cache with the open, which saves the round trip of the first read.
const smallFile = 128 << 10

// opening is the part of a node that concerns its handles.
type opening struct {
	// holds counts the handles, and the shim's own work on the content. A held file is not contracted.
	holds   int
	handles int
	writers int
	// fd serves every handle. Its number stays the same while the file is held.
	fd       int
	writable bool
	// backingID is set while the handles are in passthrough mode. The kernel wants all of them in one mode.
	backingID int32
	// mapped says that a mapping made in passthrough mode may still exist, and mappedWritable that it could write.
	// The kernel releases such a handle without waiting for its mappings.
	mapped, mappedWritable bool
	// cached says that the kernel's page cache has nothing stale, and probably has a small file whole.
	cached atomic.Bool
	// lastChunk is the offset of the chunk read last, and streak how many in a row have led up to it.
	lastChunk, streak int64
	// ordered is set once it has been used under a name whose consistency is not eventual.
	ordered *orderedFile
	// timedOut is when a read last ran out of time, if the file has not been opened since.
	timedOut time.Time
}

// Handle says how the kernel is to treat an open file.
type Handle struct {
	Writer bool
	// BackingID is set for passthrough.
	BackingID int32
	// Direct sends reads and writes to the shim although there is a backing file.
	Direct    bool
	KeepCache bool
	// Ordered says that each close must come to Flush.
	Ordered bool
}

// hold and unhold need n.mu.
func (t *Tree) hold(n *Node) { n.holds++ }

func (t *Tree) unhold(n *Node) {
	if n.holds--; n.holds == 0 {
		n.letGo()
		t.report(n)
	}
}

// letGo drops what a file keeps while it is held.
func (n *Node) letGo() {
	closeFD(&n.fd)
	if k := n.kin.Load(); k != nil {
		for _, release := range k.pins {
			release()
		}
		clear(k.pins)
	}
}

// descriptor returns the descriptor of a held file. It needs n.mu.
func (t *Tree) descriptor(n *Node, write bool) (int, error) {
	if n.fd != none && (n.writable || !write) {
		return n.fd, nil
	}
	flags, fd := unix.O_RDONLY, none
	if write {
		flags = unix.O_RDWR
	}
	err := t.at(n, func(r backing.Ref) (err error) {
		fd, err = t.modes.Open(r, flags)
		return err
	})
	if err != nil {
		return none, err
	}
	if n.fd != none {
		defer unix.Close(fd)
		if err := unix.Dup3(fd, n.fd, unix.O_CLOEXEC); err != nil {
			return none, err
		}
	} else {
		n.fd = fd
	}
	n.writable = write
	return n.fd, nil
}

// Open opens a regular file with the flags of open(2). O_RDWR gets it resident. A reader gets it at once.
func (t *Tree) Open(caller Caller, n *Node, flags int, clearSetIDBits bool) (Handle, error) {
	writer, truncate := flags&unix.O_ACCMODE != unix.O_RDONLY, flags&unix.O_TRUNC != 0
	moment := wire.Moment_READING
	if writer || truncate {
		moment = wire.Moment_WRITING
	}
	if _, err := t.orderNode(caller, n, moment); err != nil {
		return Handle{}, err
	}
	if writer {
		if err := t.admit(caller, 0); err != nil {
			return Handle{}, err
		}
	}
	if !truncate {
		if err := t.Freshen(caller, n); err != nil {
			return Handle{}, err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	t.reassess(n)
	if err := t.admitOpen(caller, n, flags); err != nil {
		return Handle{}, err
	}
	t.hold(n)
	var fetched []byte
	var err error
	switch {
	case truncate:
		if err = t.truncate(caller, n, 0); err == nil && clearSetIDBits && n.setID {
			err = clearSetID(caller, n, backing.Ref{FD: n.fd})
			t.kernel.Stale(n.id)
		}
	case n.damage != nil:
		err = n.damage
	case writer && n.superseded:
		err = unix.ESTALE
	case flags&unix.O_ACCMODE == unix.O_WRONLY && !n.whole():
		// touch opens a file so, and never writes. Such a handle cannot be mapped, so a write would come to the shim.
	case flags&unix.O_ACCMODE == unix.O_RDWR && n.mapped && (n.kin.Load() != nil || n.share != nil):
		// Its mapping would write unseen.
		if err = t.beginEdit(caller, n, func() error { return t.makeWritable(caller, n) }); err == nil {
			n.writing--
		}
	case writer:
		err = t.makeWritable(caller, n)
	default:
		fetched, err = t.openReader(caller, n)
	}
	if err != nil {
		n.finished(caller.Handle)
		t.unhold(n)
		return Handle{}, err
	}
	h := t.hand(n, flags, fetched)
	n.orderHandle(caller, &h, truncate)
	return h, nil
}

// openReader returns the content of a small contracted file, if it comes quickly. It needs n.mu, and may release it meanwhile.
func (t *Tree) openReader(caller Caller, n *Node) (fetched []byte, err error) {
	switch err = t.prepare(caller, n); {
	case err != nil:
	case n.whole():
		_, err = t.descriptor(n, false)
	case n.size <= object.ChunkSize && !n.cached.Load():
		fetched = t.fetchSmall(n)
	}
	return fetched, err
}

// hand turns a hold into a handle. fetched is the content of a contracted file, if it is at hand. It needs n.mu.
func (t *Tree) hand(n *Node, flags int, fetched []byte) Handle {
	h := Handle{Writer: flags&unix.O_ACCMODE != unix.O_RDONLY}
	first := n.handles == 0
	n.handles, n.timedOut = n.handles+1, time.Time{}
	if n.usedAt, n.used = time.Now().UnixNano(), true; flags&(unix.O_CREAT|unix.O_TRUNC) == 0 {
		n.uses = min(n.uses+1, 1<<30)
	}
	// A hard quota must see every write, and so must the graph and sync. A motif cannot replace what is read past the shim.
	metered := h.Writer && (n.kin.Load() != nil || n.share != nil || n.ordered != nil || t.Budget.Hard())
	if first && n.whole() && n.fd != none && (n.mapped || !metered && n.ordered == nil && !t.Derived(n) && (h.Writer || n.size > smallFile)) {
		n.backingID = t.kernel.Pass(n.fd)
	}
	if n.backingID != 0 {
		h.BackingID, h.Direct = n.backingID, metered
		n.mapped, n.mappedWritable = true, n.mappedWritable || h.Writer
		n.cached.Store(false)
	} else {
		h.KeepCache = n.cached.Swap(true) || first && !h.Writer && t.push(n, fetched)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if h.Writer {
		n.writers++
		t.watched[n] = struct{}{}
	}
	t.queue(n)
	return h
}

// push puts a small file in the page cache. The file must have no other handle: a read under way would hold a page
// locked while it waited for n.mu.
func (t *Tree) push(n *Node, fetched []byte) bool {
	if !n.whole() {
		return fetched != nil && t.kernel.Store(n.id, fetched)
	}
	if n.size == 0 || n.size > smallFile || n.fd == none {
		return false
	}
	buffer := t.buffers.Get().(*[smallFile + 1]byte)
	defer t.buffers.Put(buffer)
	length, err := unix.Pread(n.fd, buffer[:n.size+1], 0)
	return err == nil && int64(length) == n.size && t.kernel.Store(n.id, buffer[:length])
}

// Release ends a handle. Its number is that of Caller.Handle.
func (t *Tree) Release(n *Node, number uint64, writer bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.handles--
	if n.finished(number); n.ordered != nil {
		delete(n.ordered.writers, number)
	}
	if writer {
		n.writers--
		n.inherited = false
	}
	if n.handles == 0 {
		if n.backingID != 0 {
			t.kernel.Unpass(n.backingID)
			n.backingID = 0
		}
		if n.fill != nil && n.fill.doubted {
			n.distrust()
			t.tell(n)
		}
		t.keepSmall(n)
	}
	if writer || n.mapped {
		t.observe(n)
	}
	if writer && n.writers == 0 {
		t.Budget.Closed(int64(n.blocks) * 512)
	}
	t.unhold(n)
}

// observe catches up with what a held file's writers and mappings have done. It needs n.mu.
func (t *Tree) observe(n *Node) {
	unseen, generation := n.mappedWritable, n.generation
	if n.mapped && n.handles == 0 {
		if fd, err := t.descriptor(n, false); err == nil && !backing.Shared(fd) {
			n.mapped, n.mappedWritable = false, false
			t.tell(n)
		}
	}
	t.restat(n)
	if unseen && n.generation != generation {
		t.kernel.Stale(n.id)
	}
	if n.writers == 0 && !n.mappedWritable {
		t.mu.Lock()
		if _, was := t.watched[n]; was { // a mapping's writes need not show in its times
			t.edition.Add(1)
			t.noteNode(n)
		}
		delete(t.watched, n)
		t.queue(n)
		t.mu.Unlock()
	}
}

// makeWritable readies a held file for writes. It needs n.mu, and may release it meanwhile.
func (t *Tree) makeWritable(caller Caller, n *Node) error {
	if err := t.makeResident(caller, n); err != nil {
		return err
	} else if n.superseded {
		return unix.ESTALE
	}
	fd, err := t.descriptor(n, true)
	if err != nil {
		return err
	}
	if n.rec != nil && n.rec.Vouched {
		if err := t.writeRecord(n, func(rec *backing.Record) { rec.Vouched = false }); err != nil {
			return err
		}
		n.recordSynced = false
	}
	// If a record that says contracted or vouched outlived these writes, it would undo them. fdatasync and msync do not
	// promise to write an extended attribute or the mtime, and the shim does not even see them under passthrough.
	if !n.recordSynced {
		if err := unix.Fsync(fd); err != nil {
			return err
		}
	}
	n.recordSynced = true
	t.voidProof(n)
	return nil
}

// truncate sets the size of a held file. It needs n.mu, and may release it meanwhile. Emptying fetches nothing.
func (t *Tree) truncate(caller Caller, n *Node, size int64) error {
	err := t.beginEdit(caller, n, func() error {
		if size == 0 && (n.contracted() || n.damage != nil) {
			// The size goes first: an empty placeholder is an empty file, whereas one without its record is zeros.
			if err := t.setSize(n, 0); err != nil {
				return err
			}
			if n.damage != nil {
				n.damage, n.rec = nil, &backing.Record{Contracted: true}
			}
			n.size, n.fill, n.rec.Hashed, n.rec.Leaning = 0, newFill(0), false, false
			if k := n.kin.Load(); k != nil {
				k.making = false
			}
		}
		return t.makeWritable(caller, n)
	})
	if err != nil {
		return err
	}
	n.writing--
	if err := t.setSize(n, size); err != nil {
		return err
	}
	t.restat(n)
	return nil
}

func (t *Tree) setSize(n *Node, size int64) error {
	fd, err := t.descriptor(n, true)
	if err != nil {
		return err
	}
	return unix.Ftruncate(fd, size)
}
