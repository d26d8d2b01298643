package tree

import (
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

// The kernel holds the directories of an unlink or a rename locked, so the names found stay as they are.

// Unlink removes a name, of a directory too.
func (t *Tree) Unlink(caller Caller, parent *Node, name string) error {
	t.naming.RLock()
	defer t.naming.RUnlock()
	return t.remove(caller, parent, name)
}

// remove needs naming.
func (t *Tree) remove(caller Caller, parent *Node, name string) error {
	n, err := t.find(parent, name)
	if err != nil {
		return err
	} else if n == nil {
		return unix.ENOENT
	}
	left, err := t.depart(caller, departure{node: n, from: place{parent, name}})
	if err != nil {
		return err
	}
	err = t.unlink(parent, name, n)
	left(err == nil)
	return err
}

func (t *Tree) unlink(parent *Node, name string, n *Node) error {
	dir, err := t.enter(parent)
	if err != nil {
		return err
	}
	defer t.leave(parent)
	flags := 0
	if n.dir != nil {
		flags = unix.AT_REMOVEDIR
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	err = t.unname(n, backing.Ref{FD: dir, Name: name}, func() error { return unix.Unlinkat(dir, name, flags) })
	if err != nil {
		return err
	}
	t.mu.Lock()
	t.detach(parent.dir.names[name])
	t.mu.Unlock()
	t.touched(n)
	return nil
}

// unname runs a call that takes the name r from n. If that is its last, n keeps a descriptor in its place, so that
// a program that has just looked it up can still open it, and so that its inode number is not reused meanwhile.
func (t *Tree) unname(n *Node, r backing.Ref, call func() error) error {
	if err := t.spare(n, r); err != nil {
		return err
	}
	t.mu.Lock()
	last := len(n.links) == 1
	t.mu.Unlock()
	if !last || n.orphan != none {
		return call()
	}
	fd, err := r.Open(unix.O_PATH)
	if err != nil {
		return err
	}
	if err = call(); err != nil {
		closeFD(&fd)
	}
	n.orphan = fd
	return err
}

// Rename moves a name, with the flags of renameat2.
func (t *Tree) Rename(caller Caller, from *Node, name string, to *Node, newName string, flags uint) error {
	t.naming.RLock()
	defer t.naming.RUnlock()
	return t.move(caller, from, name, to, newName, flags)
}

// move needs naming.
func (t *Tree) move(caller Caller, from *Node, name string, to *Node, newName string, flags uint) error {
	if flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE|unix.RENAME_WHITEOUT) != 0 {
		return unix.EINVAL
	}
	moved, err := t.find(from, name)
	if err != nil {
		return err
	} else if moved == nil {
		return unix.ENOENT
	}
	other, err := t.find(to, newName)
	if err != nil || other == moved {
		return err
	}
	source, target := place{from, name}, place{to, newName}
	left, err := t.depart(caller, t.displaced(moved, other, source, target, flags))
	if err != nil {
		return err
	}
	err = t.rename(moved, other, from, name, to, newName, flags)
	if left(err == nil); err == nil && flags&unix.RENAME_EXCHANGE == 0 {
		t.setAside(caller, moved, source, target)
		t.arrive(caller, target, moved)
	}
	return err
}

func (t *Tree) rename(moved, other, from *Node, name string, to *Node, newName string, flags uint) (err error) {
	source, target := backing.Ref{Name: name}, backing.Ref{Name: newName}
	if source.FD, err = t.enter(from); err != nil {
		return err
	}
	defer t.leave(from)
	if target.FD, err = t.enter(to); err != nil {
		return err
	}
	defer t.leave(to)

	nodes := lockBoth(moved, other)
	rename := func() error { return unix.Renameat2(source.FD, name, target.FD, newName, flags) }
	exchange := flags&unix.RENAME_EXCHANGE != 0
	if other != nil && !exchange {
		err = t.unname(other, target, rename)
	} else {
		err = rename()
	}
	if err == nil {
		t.relink(from, name, to, newName, exchange)
	}
	// Editors save by renaming a new file over the old one, which is then the same file to its user.
	inherits := other != nil && !exchange && other.rec != nil && other.rec.Pinned
	for _, n := range nodes {
		n.mu.Unlock()
	}
	if err != nil {
		return err
	}
	if inherits && (moved.isFile() || moved.dir != nil) && t.setPin(moved, true) == nil {
		go t.queueBelow(moved)
	}
	for _, n := range nodes {
		n.mu.Lock()
		t.touched(n)
		n.mu.Unlock()
	}
	if flags&unix.RENAME_WHITEOUT != 0 {
		return t.discover(from, source, false)
	}
	return nil
}

// lockBoth locks a and, unless it is nil, b. A file comes before a directory, which might hold another of its names.
func lockBoth(a, b *Node) []*Node {
	nodes := []*Node{a, b}
	switch {
	case b == nil:
		nodes = nodes[:1]
	case (a.dir == nil) == (b.dir == nil) && a.id > b.id, a.dir != nil && b.dir == nil:
		nodes = []*Node{b, a}
	}
	for _, n := range nodes {
		n.mu.Lock()
	}
	return nodes
}

func (t *Tree) relink(from *Node, name string, to *Node, newName string, exchange bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	source, target := from.dir.names[name], to.dir.names[newName]
	arrivals := []*Node{source.node}
	t.detach(source)
	if target != nil {
		other := target.node
		t.detach(target)
		if exchange {
			t.attach(from, name, other)
			arrivals = append(arrivals, other)
		}
	}
	t.attach(to, newName, arrivals[0])
	t.noteMoved(arrivals)
	if t.isPinned(from) != t.isPinned(to) {
		for _, n := range arrivals {
			go t.queueBelow(n)
		}
	}
}
