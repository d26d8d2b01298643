package tree

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/disk"
)

// A retained file is an item like any other, and can be contracted, but its name is in the attic and not in the volume.

// openAttic returns nil if there is no attic and none is to be made.
func (t *Tree) openAttic(create bool) (*Node, error) {
	t.makingAttic.Lock()
	defer t.makingAttic.Unlock()
	if attic := t.attic.Load(); attic != nil {
		return attic, nil
	}
	if create {
		if err := disk.MakeDir(t.store.Retained()); err != nil {
			return nil, err
		}
	}
	attic, err := t.openTop(t.store.Retained())
	if errors.Is(err, fs.ErrNotExist) && !create {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	t.attic.Store(attic)
	return attic, t.load(attic)
}

// places returns how many names a file has in the volume, and whether it has one in the attic.
func (t *Tree) places(n *Node) (names int, retained bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if slices.ContainsFunc(n.links, func(l *link) bool { return l.parent == t.attic.Load() }) {
		return len(n.links) - 1, true
	}
	return len(n.links), false
}

// retain durably gives a file a name in the attic. It needs n.mu.
func (t *Tree) retain(n *Node) error {
	attic, err := t.openAttic(true)
	if _, retained := t.places(n); err != nil || retained {
		return err
	}
	name := rand.Text()
	if err := t.at(n, func(r backing.Ref) error { return r.Link(backing.Ref{FD: attic.orphan, Name: name}) }); err != nil {
		return err
	}
	t.mu.Lock()
	t.attach(attic, name, n)
	t.mu.Unlock()
	t.tell(n)
	return t.SyncDir(attic)
}

// retainCopy durably puts a held file's content in the attic. Of a placeholder it copies only the record.
// It needs n.mu and the turn, and releases n.mu meanwhile.
func (t *Tree) retainCopy(caller Caller, n *Node) error {
	rec, size, whole := *n.rec, n.size, n.whole()
	source, err := t.descriptor(n, false)
	if err != nil {
		return err
	}
	growth := int64(n.blocks) * 512
	n.mu.Unlock()
	defer n.mu.Lock()
	attic, err := t.openAttic(true)
	if err == nil && whole {
		err = t.admit(caller, growth)
	}
	if err != nil {
		return err
	}
	var st backing.Stat
	name := rand.Text()
	kept, err := t.create(Caller{Writeback: true}, attic, name, Spec{Mode: 0o600}, &st, openNew(0))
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
			copied.Blocks = max(copied.Blocks, rec.Blocks)
		})
	}
	if err == nil {
		err = errors.Join(t.syncRecord(kept), t.SyncDir(attic))
	}
	t.bind(kept)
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
		attic := h.attic.Load()
		h.mu.Lock()
		l := n.links[slices.IndexFunc(n.links, func(l *link) bool { return l.parent == attic })]
		h.mu.Unlock()
		err := h.unname(n, backing.Ref{FD: attic.orphan, Name: l.name}, func() error { return unix.Unlinkat(attic.orphan, l.name, 0) })
		if err != nil {
			return &os.PathError{Op: "remove", Path: h.store.Retained() + "/" + l.name, Err: err}
		}
		h.mu.Lock()
		h.detach(l)
		h.mu.Unlock()
		h.tell(n)
		return nil
	})
	h.Forget(item, 0)
	return err
}
