package tree

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

const none = -1 // in place of a descriptor

// Node is one inode of the store.
type Node struct {
	id    int64
	inode inode
	kind  uint32
	dir   *directory

	// Under Tree.mu. Whoever takes a link away also holds mu.
	links   []*link
	lookups uint64
	// counted is what the node adds to the footprint while it has a name.
	counted int64
	pinned  bool
	queued  bool

	// mu is held over every system call that goes by one of the node's names, and guards the rest.
	mu  sync.Mutex
	rec *backing.Record
	// damage is why the record cannot be read. Such a file's bytes are never served.
	damage error
	size   int64
	blocks uint64
	mtime  unix.StatxTimestamp
	setID  bool
	owner  uint32
	usedAt int64
	used   bool
	// uses counts the opens that have not been reported.
	uses int32
	// generation grows whenever the content may have changed.
	generation int64
	// proven says that the bytes are those of rec.Hash.
	proven bool
	// superseded says that a recovery has put another version in its place, so a write to it would be lost.
	superseded bool
	// recordSynced says that the disk cannot still hold an older record, one that says contracted.
	recordSynced bool
	// fill is which chunks a contracted file has.
	fill *fill
	// orphan keeps hold of a node that has no name, for as long as the kernel may ask about it.
	orphan int
	// kin is set, for good, once the file is in the graph of motifs.
	kin atomic.Pointer[kin]
	// share is set while the file is shared. It changes under both locks.
	share *share
	opening
	editing
}

// ID is the node's identity, to the kernel and to the runtime.
func (n *Node) ID() int64 { return n.id }

func (n *Node) isFile() bool     { return n.kind == unix.S_IFREG }
func (n *Node) isTop() bool      { return n.dir != nil && n.dir.top }
func (n *Node) contracted() bool { return n.rec != nil && n.rec.Contracted }

// whole reports whether the file's own bytes are its content.
func (n *Node) whole() bool { return !n.contracted() || n.fill != nil && n.fill.missing == 0 }

func (n *Node) content() object.Content { return object.Content{Hash: n.rec.Hash, Size: n.size} }

func nanoseconds(at unix.StatxTimestamp) int64 { return at.Sec*1e9 + int64(at.Nsec) }

func inodeOf(st *backing.Stat) inode {
	return inode{device: unix.Mkdev(st.Dev_major, st.Dev_minor), number: st.Ino}
}

// newNode takes the identity from the record. Without one it derives it from the inode, so that a file needs no
// record in order to be known again at the next mount.
func (t *Tree) newNode(st *backing.Stat, rec *backing.Record) *Node {
	n := &Node{inode: inodeOf(st), kind: uint32(st.Mode) & unix.S_IFMT, rec: rec, orphan: none, recordSynced: rec == nil}
	n.fd, n.generation = none, t.generations.Add(1)
	n.id = scramble(scramble(scramble(int64(t.salt))^int64(st.Ino)) ^ nanoseconds(st.Btime))
	n.size, n.blocks, n.mtime, n.usedAt = int64(st.Size), st.Blocks, st.Mtime, nanoseconds(st.Ctime)
	n.setID, n.owner = st.Mode&(unix.S_ISUID|unix.S_ISGID) != 0, st.Uid
	if rec != nil {
		n.id, n.pinned = rec.Item, rec.Pinned
		if rec.Contracted || rec.Fits(st) {
			n.usedAt = rec.Ctime
		} else {
			rec.Hashed = false
		}
		rec.Shared = rec.Shared && rec.Hashed
	}
	if n.kind == unix.S_IFDIR {
		n.dir = &directory{fd: none}
	}
	return n
}

// scramble is the finalizer of SplitMix64, cut to the positive numbers.
func scramble(id int64) int64 {
	x := uint64(id) + 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return int64((x ^ x>>31) >> 1)
}

// register needs Tree.mu. A file that was copied inside the store, record and all, gets an identity of its own.
func (t *Tree) register(n *Node, st *backing.Stat) {
	for n.id < rootID || t.nodes[n.id] != nil {
		n.id = scramble(n.id)
	}
	t.nodes[n.id], t.inodes[n.inode] = n, n
	if n.pinned {
		t.pins++
	}
	if n.rec != nil && n.rec.Shared {
		t.index(n)
	}
	n.counted = int64(st.Blocks) * 512
	if n.isTop() {
		t.Budget.Add(n.counted)
	}
}

// at runs use on the node's file. It needs n.mu.
func (t *Tree) at(n *Node, use func(backing.Ref) error) error {
	if n.fd != none {
		return use(backing.Ref{FD: n.fd})
	}
	if n.orphan != none {
		return use(backing.Ref{FD: n.orphan})
	}
	t.mu.Lock()
	if len(n.links) == 0 {
		t.mu.Unlock()
		return unix.ESTALE
	}
	parent, name := n.links[0].parent, n.links[0].name
	t.mu.Unlock()
	fd, err := t.enter(parent)
	if err != nil {
		return err
	}
	defer t.leave(parent)
	return use(backing.Ref{FD: fd, Name: name})
}

// stat fills st with what programs are to see, and takes note of any change. It needs n.mu.
func (t *Tree) stat(n *Node, st *backing.Stat) error {
	if err := t.at(n, func(r backing.Ref) error { return r.Stat(st) }); err != nil {
		return err
	}
	n.setID, n.owner = st.Mode&(unix.S_ISUID|unix.S_ISGID) != 0, st.Uid
	if rec := n.rec; rec != nil && (rec.Contracted || st.Mtime == rec.Mtime) {
		st.Mtime = rec.Mtime
		st.Ctime = unix.StatxTimestamp{Sec: rec.Ctime / 1e9, Nsec: uint32(rec.Ctime % 1e9)}
	}
	written := n.isFile() && !n.contracted() && (int64(st.Size) != n.size || st.Mtime != n.mtime)
	if written {
		t.voidProof(n)
		if n.rec != nil {
			n.rec.Hashed = false
		}
		t.forgetShare(n)
		n.size = int64(st.Size)
		n.edits++
		t.tell(n)
	}
	n.mtime = st.Mtime
	if written || st.Blocks != n.blocks {
		t.resized(n, st.Blocks)
	}
	if n.contracted() {
		st.Blocks = n.rec.Blocks
	}
	return nil
}

// restat is stat for its side effects. If it fails, the last figures stand.
func (t *Tree) restat(n *Node) {
	var st backing.Stat
	_ = t.stat(n, &st)
}

func (t *Tree) voidProof(n *Node) {
	n.generation = t.generations.Add(1)
	n.proven = false
	t.altered(n)
}

// resized needs n.mu.
func (t *Tree) resized(n *Node, blocks uint64) {
	n.blocks = blocks
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(n.links) > 0 || n.isTop() {
		t.Budget.Add(int64(blocks)*512 - n.counted)
	}
	n.counted = int64(blocks) * 512
	if n.isFile() {
		t.queue(n)
	}
}

// Stat fills st with the node's attributes.
func (t *Tree) Stat(n *Node, st *backing.Stat) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	err := t.stat(n, st)
	if n.kin.Load() != nil || n.share != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		st.Nlink -= uint32(len(n.links) - t.shown(n))
	}
	return err
}

// writeRecord changes the node's record, or gives it one that keeps what programs see. It needs n.mu.
func (t *Tree) writeRecord(n *Node, change func(*backing.Record)) error {
	var st backing.Stat
	if err := t.stat(n, &st); err != nil {
		return err
	}
	var rec backing.Record
	if n.rec != nil {
		rec = *n.rec
	}
	rec.Item, rec.Ctime, rec.Mtime, rec.Blocks, rec.Size = n.id, nanoseconds(st.Ctime), st.Mtime, st.Blocks, int64(st.Size)
	change(&rec)
	if err := t.at(n, func(r backing.Ref) error { return t.modes.WriteRecord(r, &rec) }); err != nil {
		return err
	}
	n.rec, n.recordSynced = &rec, n.recordSynced && !rec.Contracted
	return nil
}

// touched lets programs see the ctime that a change of attributes or names has just set. It needs n.mu.
func (t *Tree) touched(n *Node) {
	if t.altered(n); n.rec == nil {
		return
	}
	var own backing.Stat
	if t.at(n, func(r backing.Ref) error { return r.Stat(&own) }) == nil && own.Nlink > 0 {
		_ = t.writeRecord(n, func(rec *backing.Record) { rec.Ctime = nanoseconds(own.Ctime) }) // the change itself is done
	}
}

// Forget takes back lookups that the kernel no longer holds.
func (t *Tree) Forget(id int64, lookups uint64) {
	t.mu.Lock()
	n := t.nodes[id]
	if n == nil || n.isTop() {
		t.mu.Unlock()
		return
	}
	n.lookups -= min(lookups, n.lookups)
	forgotten := n.lookups == 0
	dead := forgotten && len(n.links) == 0
	if dead {
		t.unregister(n)
	}
	large := n.counted > 1<<20
	t.mu.Unlock()
	if forgotten {
		n.cached.Store(false)
	}
	if dead && large {
		go t.bury(n) // freeing its blocks takes a while, and the kernel's other requests wait behind this one
	} else if dead {
		t.bury(n)
	}
}

// unregister needs Tree.mu.
func (t *Tree) unregister(n *Node) {
	delete(t.nodes, n.id)
	delete(t.inodes, n.inode)
	delete(t.unloaded, n)
	delete(t.watched, n)
	delete(t.unsettled, n)
	t.unindex(n)
	if n.pinned {
		t.pins--
	}
	if n.dir != nil && n.dir.idle != nil {
		t.closeDirectory(n.dir)
	}
	if n.isFile() {
		t.removed = append(t.removed, n.id)
		wake.Signal(t.changes)
	}
}

func (t *Tree) bury(n *Node) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.kin.Load() != nil {
		t.Graph.Gone(n.id)
	}
	closeFD(&n.orphan)
}

func (n *Node) closeAll() {
	if n.dir != nil && n.dir.fd != n.orphan {
		closeFD(&n.dir.fd)
	}
	closeFD(&n.orphan)
	closeFD(&n.fd)
}

func closeFD(fd *int) {
	if *fd != none {
		unix.Close(*fd)
		*fd = none
	}
}
