package tree

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

// maxIdleFDs is how many unused directory descriptors stay open.
const maxIdleFDs = 512

// firstOffset leaves room for "." and "..".
const firstOffset = 3

// directory is under Tree.mu.
type directory struct {
	// top is one of the store's own directories.
	top    bool
	loaded atomic.Bool
	names  map[string]*link
	// order has the links by offset, including removed ones until they are the majority.
	order      []*link
	lastOffset uint64

	fd    int
	users int
	idle  *list.Element

	// defaultACL caches whether there is one: 0 unknown, 1 yes, -1 no.
	defaultACL atomic.Int32
}

// A link is one name of a node. Its offset stays the same while it exists, so a listing never skips or repeats it.
type link struct {
	parent *Node
	name   string
	node   *Node // nil once removed
	offset uint64
}

// attach needs Tree.mu.
func (t *Tree) attach(parent *Node, name string, n *Node) {
	d := parent.dir
	d.lastOffset = max(d.lastOffset+1, firstOffset)
	l := &link{parent: parent, name: name, node: n, offset: d.lastOffset}
	if d.names == nil {
		d.names = map[string]*link{}
	}
	d.names[name], d.order = l, append(d.order, l)
	if n.links = append(n.links, l); len(n.links) == 1 {
		t.Budget.Add(n.counted)
	}
	t.edition.Add(1)
	t.noteNode(n)
	t.queue(parent)
	t.queue(n)
}

// detach needs Tree.mu.
func (t *Tree) detach(l *link) {
	d, n := l.parent.dir, l.node
	t.noteDeparture(l)
	delete(d.names, l.name)
	l.node = nil
	if len(d.order) > 2*len(d.names)+8 {
		d.order = slices.DeleteFunc(d.order, func(l *link) bool { return l.node == nil })
	}
	if n.links = slices.DeleteFunc(n.links, func(other *link) bool { return other == l }); len(n.links) == 0 {
		t.Budget.Add(-n.counted)
	}
	t.edition.Add(1)
	t.queue(l.parent)
	t.queue(n)
}

// after returns the links from the first whose offset is greater. It needs Tree.mu.
func (d *directory) after(offset uint64) []*link {
	i, _ := slices.BinarySearchFunc(d.order, offset+1, func(l *link, offset uint64) int { return cmp.Compare(l.offset, offset) })
	return d.order[i:]
}

// enter returns a descriptor of the directory, valid until leave. The caller does not hold n.mu.
func (t *Tree) enter(n *Node) (int, error) {
	if fd := t.use(n.dir); fd != none {
		return fd, nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return t.enterLocked(n)
}

func (t *Tree) enterLocked(n *Node) (int, error) {
	fd := t.use(n.dir)
	if fd != none {
		return fd, nil
	}
	err := t.at(n, func(r backing.Ref) (err error) {
		fd, err = r.Open(unix.O_PATH | unix.O_DIRECTORY)
		return err
	})
	if err != nil {
		return none, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	n.dir.fd, n.dir.users = fd, 1
	return fd, nil
}

func (t *Tree) use(d *directory) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if d.fd != none {
		d.users++
		if d.idle != nil {
			t.idleFDs.Remove(d.idle)
			d.idle = nil
		}
	}
	return d.fd
}

func (t *Tree) leave(n *Node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.dir.users--; n.dir.users > 0 {
		return
	}
	n.dir.idle = t.idleFDs.PushBack(n.dir)
	if t.idleFDs.Len() > maxIdleFDs {
		t.closeDirectory(t.idleFDs.Front().Value.(*directory))
	}
}

// closeDirectory needs Tree.mu.
func (t *Tree) closeDirectory(d *directory) {
	t.idleFDs.Remove(d.idle)
	d.idle = nil
	closeFD(&d.fd)
}

// load reads a directory into memory. Nothing changes a directory before it is loaded.
func (t *Tree) load(n *Node) error {
	if n.dir == nil {
		return unix.ENOTDIR
	}
	if n.dir.loaded.Load() {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.dir.loaded.Load() {
		return nil
	}
	fd, err := t.enterLocked(n)
	if err == nil {
		err = t.read(n, backing.Ref{FD: fd})
		t.leave(n)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		n.dir.loaded.Store(true)
		delete(t.unloaded, n)
	} else if t.nodes[n.id] == n {
		t.unloaded[n] = err
	}
	t.queue(n) // the scan's state goes with every report
	return err
}

func (t *Tree) read(n *Node, dir backing.Ref) error {
	var st backing.Stat
	if err := dir.Stat(&st); err != nil {
		return err
	}
	searchable := st.Mode&0o100 != 0
	read := func() error {
		names, err := dir.Names()
		slices.Sort(names)
		for i := 0; err == nil && i < len(names); i++ {
			err = t.discover(n, backing.Ref{FD: dir.FD, Name: names[i]}, !searchable)
		}
		return err
	}
	if st.Mode&0o500 != 0o500 {
		return t.modes.Widened(dir, read)
	}
	return read()
}

// discover takes in one entry of a directory. With hold, a subdirectory's descriptor stays open for good,
// because the way to it is about to close.
func (t *Tree) discover(parent *Node, r backing.Ref, hold bool) error {
	t.discovering.Lock()
	defer t.discovering.Unlock()
	var st backing.Stat
	if err := r.Stat(&st); err != nil {
		return err
	}
	t.mu.Lock()
	known, taken := t.inodes[inodeOf(&st)], parent.dir.names[r.Name] != nil
	if known != nil && !taken {
		t.attach(parent, r.Name, known)
	}
	t.mu.Unlock()
	if known != nil || taken {
		return nil
	}
	n, err := t.inspect(r, &st)
	if err != nil {
		return err
	}
	if n.dir != nil && hold {
		if n.dir.fd, err = r.Open(unix.O_PATH | unix.O_DIRECTORY); err != nil {
			return err
		}
		n.dir.users = 1
	}
	if n.isFile() && (t.Graph.Knows(n.id) || n.rec != nil && n.rec.Leaning || parent == t.retained.Load()) {
		t.bind(n)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.register(n, &st)
	t.attach(parent, r.Name, n)
	if n.dir != nil {
		t.unloaded[n] = nil
	}
	return nil
}

// inspect makes the node of a file that was in the store before this mount.
func (t *Tree) inspect(r backing.Ref, st *backing.Stat) (*Node, error) {
	kind := st.Mode & unix.S_IFMT
	if kind != unix.S_IFREG && kind != unix.S_IFDIR {
		return t.newNode(st, nil), nil
	}
	if err := t.modes.Restore(r, st); err != nil {
		return nil, err
	}
	rec, err := t.modes.ReadRecord(r)
	n := t.newNode(st, rec)
	if !n.isFile() {
		return n, nil
	}
	t.assess(n, r, err)
	return n, nil
}

// assess takes in the outcome of reading a file's record.
func (t *Tree) assess(n *Node, r backing.Ref, err error) {
	n.damage = err
	// Whatever bytes a placeholder has, a crash left them, and they may not be all there.
	if n.contracted() && (n.size == 0 || n.blocks > 0 && t.hasData(r)) {
		n.distrust()
	}
}

// reassess reads a record again that could not be read for a reason that may have passed. It needs n.mu.
func (t *Tree) reassess(n *Node) {
	if n.damage == nil || errors.Is(n.damage, backing.ErrRecord) {
		return
	}
	_ = t.at(n, func(r backing.Ref) (err error) {
		n.rec, err = t.modes.ReadRecord(r)
		n.recordSynced = false
		t.assess(n, r, err)
		t.notePin(n, n.rec != nil && n.rec.Pinned)
		if k := n.kin.Load(); k != nil {
			k.leaning = n.damage != nil || n.rec != nil && n.rec.Leaning
			t.tell(n)
		}
		return nil
	})
}

// hasData tells a file's own blocks from one that holds its extended attributes.
func (t *Tree) hasData(r backing.Ref) bool {
	fd, err := t.modes.Open(r, unix.O_RDONLY)
	if err != nil {
		return true
	}
	defer unix.Close(fd)
	_, err = unix.Seek(fd, 0, unix.SEEK_DATA)
	return !errors.Is(err, unix.ENXIO)
}

// Scan loads every directory that is not loaded yet, and tries those that failed once more.
// It reports whether all are loaded now.
func (t *Tree) Scan(ctx context.Context) bool {
	for first := true; ; first = false {
		var pending []*Node
		t.mu.Lock()
		for n, err := range t.unloaded {
			if err == nil || first {
				pending = append(pending, n)
			}
		}
		done := len(t.unloaded) == 0
		t.mu.Unlock()
		if done {
			t.modes.Tidy()
		}
		if len(pending) == 0 {
			t.startGraph(done)
			return done
		}
		for _, n := range pending {
			if ctx.Err() != nil {
				return false
			}
			_ = t.load(n) // it is in unloaded, and so in the reports
		}
	}
}

// scanState reports whether every directory has been tried, and describes one that failed. It needs Tree.mu.
func (t *Tree) scanState() (done bool, failure error) {
	for n, err := range t.unloaded {
		if err == nil {
			return false, nil
		}
		failure = fmt.Errorf("directory %q cannot be read: %w", t.path(n), err)
	}
	return true, failure
}

// path returns one of a node's paths in the volume. It needs Tree.mu.
func (t *Tree) path(n *Node) string {
	if len(n.links) == 0 {
		return "."
	}
	if l := n.links[0]; l.parent != t.root {
		return t.path(l.parent) + "/" + l.name
	}
	return n.links[0].name
}
