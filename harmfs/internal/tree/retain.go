package tree

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/disk"
)

// A retained file is an item like any other, and can be contracted, but its name is in retained/ and not in the volume.

// openRetained returns nil if there is no retained/ and none is to be made.
func (t *Tree) openRetained(create bool) (*Node, error) {
	return t.openHidden(&t.retained, t.store.Retained(), create)
}

func (t *Tree) openHidden(top *atomic.Pointer[Node], path string, create bool) (*Node, error) {
	t.makingHidden.Lock()
	defer t.makingHidden.Unlock()
	if dir := top.Load(); dir != nil {
		return dir, nil
	}
	if create {
		if err := disk.MakeDir(path); err != nil {
			return nil, err
		}
	}
	dir, err := t.openTop(path)
	if errors.Is(err, fs.ErrNotExist) && !create {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	top.Store(dir)
	return dir, t.load(dir)
}

// hidden reports whether a name is outside the volume.
func (t *Tree) hidden(l *link) bool { return l.parent.isTop() && l.parent != t.root }

// shown counts a node's names in the volume. It needs Tree.mu.
func (t *Tree) shown(n *Node) (names int) {
	for _, l := range n.links {
		if !t.hidden(l) {
			names++
		}
	}
	return names
}

// linkIn returns a node's name in a directory, or nil. It needs Tree.mu.
func (n *Node) linkIn(dir *Node) *link {
	if i := slices.IndexFunc(n.links, func(l *link) bool { return l.parent == dir }); i >= 0 {
		return n.links[i]
	}
	return nil
}

// places returns how many names a file has in the volume, and whether it has one in retained/.
func (t *Tree) places(n *Node) (names int, retained bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.shown(n), n.linkIn(t.retained.Load()) != nil
}

// hide gives a file a name in retained/ or the cellar. It needs n.mu.
func (t *Tree) hide(n, top *Node) error {
	name := rand.Text()
	if err := t.at(n, func(r backing.Ref) error { return r.Link(backing.Ref{FD: top.orphan, Name: name}) }); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.attach(top, name, n)
	return nil
}

// unhide takes that name away, if it has one. It needs n.mu, and Forget must follow once that is released.
func (t *Tree) unhide(n, top *Node) error {
	t.mu.Lock()
	l := n.linkIn(top)
	t.mu.Unlock()
	if l == nil {
		return nil
	}
	if err := t.unname(n, backing.Ref{FD: top.orphan, Name: l.name}, func() error { return unix.Unlinkat(top.orphan, l.name, 0) }); err != nil {
		return &os.PathError{Op: "remove", Path: l.name, Err: err}
	}
	t.mu.Lock()
	t.detach(l)
	t.mu.Unlock()
	t.tell(n)
	return nil
}

// retain durably gives a file a name in retained/. It needs n.mu.
func (t *Tree) retain(n *Node) error {
	top, err := t.openRetained(true)
	if _, retained := t.places(n); err != nil || retained {
		return err
	}
	if err := t.hide(n, top); err != nil {
		return err
	}
	t.tell(n)
	return t.SyncDir(top)
}

// retainCopy durably puts a held file's content in retained/. Of a placeholder it copies only the record.
// It needs n.mu and the turn, and releases n.mu meanwhile.
func (t *Tree) retainCopy(caller Caller, n *Node) error { return t.hideCopy(caller, n, t.openRetained) }

// copyPrefix begins the name of a copy of an item.
func copyPrefix(item int64) string { return fmt.Sprintf("%016x-", item) }

// hideCopy is that for retained/ or the cellar.
func (t *Tree) hideCopy(caller Caller, n *Node, openTop func(create bool) (*Node, error)) error {
	rec, size, whole, shared := *n.rec, n.size, n.whole(), n.share != nil
	source, err := t.descriptor(n, false)
	if err != nil {
		return err
	}
	growth := int64(n.blocks) * 512
	n.mu.Unlock()
	defer n.mu.Lock()
	top, err := openTop(true)
	if err == nil && whole {
		err = t.admit(caller, growth)
	}
	if err != nil {
		return err
	}
	var st backing.Stat
	name := copyPrefix(n.id) + rand.Text()
	kept, err := t.create(Caller{Writeback: true}, top, name, Spec{Mode: 0o600}, &st, openNew(0))
	if err != nil {
		return err
	}
	defer t.Forget(kept.id, 1)
	if err = unix.Ftruncate(kept.fd, size); err == nil && whole {
		err = backing.CopySparse(source, kept.fd, size)
	}
	if err == nil {
		err = unix.Fsync(kept.fd)
	}
	if err == nil && !whole && rec.Leaning {
		err = t.Graph.Copied(n.id, kept.id)
	}
	kept.mu.Lock()
	if err == nil {
		err = t.writeRecord(kept, func(copied *backing.Record) {
			copied.Contracted, copied.Leaning, copied.Hashed, copied.Hash = !whole, !whole && rec.Leaning, true, rec.Hash
			copied.Blocks, copied.Shared = max(copied.Blocks, rec.Blocks), shared
		})
	}
	if err == nil {
		err = errors.Join(t.syncRecord(kept), t.SyncDir(top))
	}
	if t.mu.Lock(); shared && err == nil {
		t.index(kept)
	}
	if t.mu.Unlock(); top == t.retained.Load() {
		t.bind(kept)
	} else if err != nil {
		_ = t.unhide(kept, top) // or the next mount does
	}
	t.tell(kept)
	t.unhold(kept)
	kept.mu.Unlock()
	return err
}

// Release implements lineage.Host.
func (h host) Release(item int64, named bool) error {
	err := h.withItem(item, func(n *Node) error {
		if names, retained := h.places(n); !retained || names > 0 != named || n.kin.Load().turn != nil {
			return nil
		}
		return h.unhide(n, h.retained.Load())
	})
	h.Forget(item, 0)
	return err
}
