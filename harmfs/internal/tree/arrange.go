package tree

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// arranging is one step on its way.
type arranging struct {
	*wire.Arrangement
	place
	ctx context.Context
	// old is what has the name, and fd a placeholder that is to get it.
	old *Node
	fd  int
}

// Arrange takes steps of sync, durably. As in a recovery, a placeholder's record is durable before it has a name.
func (t *Tree) Arrange(ctx context.Context, steps []*wire.Arrangement) ([]*wire.Arranged, error) {
	if t.cellar.Load() == nil {
		return nil, errors.New("sync is off")
	}
	results, all, unnamed := make([]*wire.Arranged, len(steps)), make([]*arranging, len(steps)), false
	note := func(i int, n *Node, err error) {
		if results[i] = new(wire.Arranged); err != nil {
			results[i].Refusal = Refusal(0, err)
		} else if n != nil {
			results[i].Item = n.id
		}
	}
	for i, step := range steps {
		all[i] = &arranging{Arrangement: step, ctx: ctx, fd: none}
		defer closeFD(&all[i].fd)
		n, err := t.beginArranging(all[i])
		if note(i, n, err); err != nil {
			closeFD(&all[i].fd)
		}
		unnamed = unnamed || all[i].fd != none
	}
	if unnamed {
		if err := t.syncAll(); err != nil {
			return nil, err
		}
	}
	for i, a := range all {
		if a.fd != none {
			n, err := t.put(a, backing.Ref{FD: a.fd}.Link)
			note(i, n, err)
		}
	}
	return results, t.syncAll()
}

func (t *Tree) beginArranging(a *arranging) (n *Node, err error) {
	if a.place, err = t.placeOf(&wire.Node{Name: a.Name}); err == nil {
		a.old, err = t.find(a.dir, a.name)
	}
	switch node := a.Node; {
	case err != nil:
		return nil, err
	case (a.old == nil) != (a.Was == nil) || string(a.Name) == ".":
		return nil, errChanged
	case a.Aside != nil:
		return nil, t.moveAside(a)
	case node == nil && a.old == nil:
		return nil, nil
	case node == nil:
		return nil, t.displace(a, func() error { return t.remove(ownWork(a.ctx), a.dir, a.name) })
	case node.Inode == nil || node.Inode.Mode&(unix.S_ISUID|unix.S_ISGID) != 0:
		return nil, unix.EINVAL
	case a.old != nil && a.old.kind == kindOf(node) && a.Was.Size == node.Size && bytes.Equal(a.Was.Hash, node.Hash) && bytes.Equal(a.Was.Data, node.Data):
		return a.old, t.adjust(a.old, node, a.Was)
	case a.old != nil && (a.old.dir != nil || kindOf(node) == unix.S_IFDIR): // no rename replaces those
		if err := t.displace(a, func() error { return t.remove(ownWork(a.ctx), a.dir, a.name) }); err != nil {
			return nil, err
		}
		a.old = nil
	}
	return t.makeArranged(a)
}

func (t *Tree) makeArranged(a *arranging) (n *Node, err error) {
	node := a.Node
	a.dir.mu.Lock()
	var parent backing.Stat
	err = t.stat(a.dir, &parent)
	if a.dir.mu.Unlock(); err != nil {
		return nil, err
	}
	// A new file is its directory's owner's, as far as the shim may make it so.
	if node.Inode.UID, node.Inode.Gid, node.Inode.Ctime = -1, -1, time.Now().UnixNano(); os.Geteuid() == 0 {
		node.Inode.UID, node.Inode.Gid = int32(parent.Uid), int32(parent.Gid)
	}
	switch kindOf(node) {
	case unix.S_IFDIR, unix.S_IFLNK:
		return t.put(a, func(at backing.Ref) (err error) {
			flags := 0
			if kindOf(node) == unix.S_IFDIR {
				flags, err = unix.AT_REMOVEDIR, unix.Mkdirat(at.FD, at.Name, 0o700)
			} else {
				err = unix.Symlinkat(string(node.Data), at.FD, at.Name)
			}
			if err == nil {
				if err = applyInode(at, node); err != nil {
					_ = unix.Unlinkat(at.FD, at.Name, flags)
				}
			}
			return err
		})
	case unix.S_IFREG:
		if n = t.reusable(a); n != nil {
			return n, t.putFromCellar(a, n)
		}
		if node.Size == 0 {
			node.Hash = emptyContent.Hash[:]
		}
		node.Item, node.Shared, node.Inode.Blocks = scramble(t.generations.Add(1)), new(true), roundUp(node.Size)/512
		r := &restoring{Restoration: &wire.Restoration{Node: node}, place: place{dir: t.cellar.Load()}, fd: none}
		err = t.makePlaceholder(r)
		a.fd = r.fd
		return nil, err
	}
	return nil, unix.EINVAL
}

// reusable returns the file that a step names, once that is as the step would make it.
func (t *Tree) reusable(a *arranging) *Node {
	n := t.Node(a.Reuse)
	if n == nil || !n.isFile() {
		return nil
	}
	n.mu.Lock()
	now := t.look("", n)
	t.mu.Lock()
	spare := len(n.links) == 1 && n.linkIn(t.cellar.Load()) != nil
	t.mu.Unlock()
	n.mu.Unlock()
	if !spare || !now.GetShared() || now.Size != a.Node.Size || !bytes.Equal(now.Hash, a.Node.Hash) || t.adjust(n, a.Node, now) != nil {
		return nil
	}
	return n
}

// displace runs change, which takes the step's name from what has it, if that is still as it was. Whoever has just looked
// that up in order to write must do so again.
func (t *Tree) displace(a *arranging, change func() error) (err error) {
	if a.old != nil {
		t.drainMappings(a.old)
	}
	t.naming.Lock()
	now, _ := t.find(a.dir, a.name)
	if old := a.old; now != old {
		err = errChanged
	} else if old != nil {
		old.mu.Lock()
		if names, _ := t.places(old); t.isAsLooked(old, a.Was) {
			t.markOrdered(old)
			old.superseded = names == 1
		} else {
			err = errChanged
		}
		old.mu.Unlock()
	}
	if err == nil {
		if err = change(); errors.Is(err, unix.EACCES) {
			err = t.inWritable(a.dir, change)
		}
	}
	if t.naming.Unlock(); a.old != nil {
		if names, _ := t.places(a.old); names > 0 {
			a.old.mu.Lock()
			a.old.superseded = false
			a.old.mu.Unlock()
		}
		t.Forget(a.old.id, 0)
	}
	switch t.announce(a.place); {
	case errors.Is(err, unix.ENOTEMPTY):
		return errOpen
	case errors.Is(err, unix.EEXIST):
		return errChanged
	}
	return err
}

func (t *Tree) inWritable(dir *Node, change func() error) error {
	fd, err := t.enter(dir)
	if err != nil {
		return err
	}
	defer t.leave(dir)
	return t.modes.Widened(backing.Ref{FD: fd}, change)
}

// takeIn runs make for a place, and returns what that has made.
func (t *Tree) takeIn(p place, make func(backing.Ref) error) (*Node, error) {
	dir, err := t.enter(p.dir)
	if err != nil {
		return nil, err
	}
	defer t.leave(p.dir)
	at := backing.Ref{FD: dir, Name: p.name}
	if err = make(at); err == nil {
		err = t.discover(p.dir, at, false)
	}
	if err != nil {
		return nil, err
	}
	n, err := t.find(p.dir, p.name)
	if n == nil {
		return nil, cmp.Or(err, error(errGone))
	}
	return n, nil
}

// put gives the step's name to what make makes. That replaces another file by a rename, so the name is never missing.
func (t *Tree) put(a *arranging, make func(backing.Ref) error) (n *Node, err error) {
	if a.old != nil {
		if n, err = t.takeIn(place{t.cellar.Load(), rand.Text()}, make); err != nil {
			return nil, err
		} else if err = t.putFromCellar(a, n); err != nil {
			_ = t.clear(n, func(*Node) bool { return true })
		}
		return n, err
	}
	err = t.displace(a, func() (err error) {
		n, err = t.takeIn(a.place, make)
		return err
	})
	if err == nil && n.dir != nil {
		err = t.load(n)
	} else if err == nil {
		t.arrive(ownWork(a.ctx), a.place, n)
	}
	return n, err
}

func (t *Tree) putFromCellar(a *arranging, n *Node) error {
	n.mu.Lock()
	n.superseded = false
	t.mu.Lock()
	l := n.linkIn(t.cellar.Load())
	t.mu.Unlock()
	if n.mu.Unlock(); l == nil {
		return errChanged
	}
	flags := uint(0)
	if a.old == nil {
		flags = unix.RENAME_NOREPLACE
	}
	err := t.displace(a, func() error { return t.move(ownWork(a.ctx), l.parent, l.name, a.dir, a.name, flags) })
	t.stale(n.id)
	return err
}

func (t *Tree) moveAside(a *arranging) error {
	to, err := t.placeOf(&wire.Node{Name: a.Aside})
	if err != nil {
		return err
	}
	defer t.announce(to)
	return t.displace(a, func() error { return t.move(ownWork(a.ctx), a.dir, a.name, to.dir, to.name, unix.RENAME_NOREPLACE) })
}

// adjust gives a file the mode, the time and the tags of a node, if it is still as it was.
func (t *Tree) adjust(n *Node, node, was *wire.Node) error {
	defer t.stale(n.id)
	n.mu.Lock()
	defer n.mu.Unlock()
	if !t.isAsLooked(n, was) {
		return errChanged
	}
	const setID = unix.S_ISUID | unix.S_ISGID
	newTags := !slices.EqualFunc(was.Inode.Attributes, node.Inode.Attributes, (*wire.Attribute).Equals)
	newMode := n.kind != unix.S_IFLNK && was.Inode.Mode&^setID != node.Inode.Mode
	newTime := n.dir == nil && mtimeOf(was.Inode) != mtimeOf(node.Inode)
	if !newTags && !newMode && !newTime {
		return nil // its ctime stays too
	}
	defer t.restat(n)
	defer t.touched(n)
	return t.at(n, func(r backing.Ref) (err error) {
		if newTags {
			err = t.modes.Widened(r, func() error { return retag(r, was.Inode.Attributes, node.Inode.Attributes) })
		}
		if err == nil && newMode {
			err = r.Chmod(uint32(node.Inode.Mode) & 0o7777)
		}
		if err == nil && newTime {
			err = t.setTimes(n, r, Change{Mtime: &unix.Timespec{Sec: node.Inode.MtimeSeconds, Nsec: int64(node.Inode.MtimeNanoseconds)}})
		}
		return err
	})
}

// retag takes tags away last, so that a failure loses none.
func retag(r backing.Ref, old, tags []*wire.Attribute) error {
	for _, tag := range tags {
		if err := r.SetXattr(backing.StoredName(string(tag.Name)), tag.Value, 0); err != nil {
			return fmt.Errorf("its attribute %q cannot be set: %w", tag.Name, err)
		}
	}
	for _, tag := range old {
		if !slices.ContainsFunc(tags, func(kept *wire.Attribute) bool { return bytes.Equal(kept.Name, tag.Name) }) {
			if err := r.RemoveXattr(backing.StoredName(string(tag.Name))); err != nil {
				return err
			}
		}
	}
	return nil
}
