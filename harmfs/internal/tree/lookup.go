package tree

import (
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

// find returns the node under a name, or nil.
func (t *Tree) find(parent *Node, name string) (*Node, error) {
	if len(name) > unix.NAME_MAX {
		return nil, unix.ENAMETOOLONG
	}
	if err := t.load(parent); err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if l := parent.dir.names[name]; l != nil {
		return l.node, nil
	}
	return nil, nil
}

// Lookup returns the node under a name, or nil if there is none, and counts it as known to the kernel.
func (t *Tree) Lookup(parent *Node, name string, st *backing.Stat) (*Node, error) {
	n, err := t.find(parent, name)
	if n == nil {
		return nil, err
	}
	return n, t.Introduce(n, st)
}

// Introduce fills st and counts the node as known to the kernel, until Forget.
func (t *Tree) Introduce(n *Node, st *backing.Stat) error {
	if err := t.Stat(n, st); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.nodes[n.id] != n {
		return unix.ESTALE
	}
	n.lookups++
	return nil
}

// Entry is one name in a listing.
type Entry struct {
	Name   string
	Inode  uint64
	Kind   uint32
	Offset uint64
	// Node is nil for "." and "..".
	Node *Node
}

// List returns up to limit entries of a directory, from after the given offset.
func (t *Tree) List(n *Node, offset uint64, limit int) ([]Entry, error) {
	if err := t.load(n); err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	parent := n
	if len(n.links) > 0 {
		parent = n.links[0].parent
	}
	rest := n.dir.after(offset)
	entries := append(make([]Entry, 0, min(limit, len(rest))+2),
		Entry{Name: ".", Inode: n.inode.number, Kind: n.kind, Offset: 1},
		Entry{Name: "..", Inode: parent.inode.number, Kind: n.kind, Offset: 2},
	)[min(offset, 2):]
	for _, l := range rest {
		if len(entries) >= limit {
			break
		}
		if l.node != nil {
			entries = append(entries, Entry{Name: l.name, Inode: l.node.inode.number, Kind: l.node.kind, Offset: l.offset, Node: l.node})
		}
	}
	return entries, nil
}

// Readlink returns a symbolic link's target.
func (t *Tree) Readlink(n *Node) (target []byte, err error) {
	err = t.locked(n, func(r backing.Ref) error {
		target, err = r.Readlink()
		return err
	})
	return target, err
}

// locked runs use on the node's file, under its lock.
func (t *Tree) locked(n *Node, use func(backing.Ref) error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	return t.at(n, use)
}

// SyncDir makes a directory's entries durable.
func (t *Tree) SyncDir(n *Node) error {
	fd := none
	err := t.locked(n, func(r backing.Ref) (err error) {
		fd, err = t.modes.Open(r, unix.O_RDONLY|unix.O_DIRECTORY)
		return err
	})
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Fsync(fd)
}
