package tree

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// rivalSuffix ends the name of a recovered file whose own name another version has taken.
const rivalSuffix = ".recovered"

var errOwner = errors.New("some files had another owner or group, which only root can give them; they are now this user's, without set-id bits")

// restoring is one step on its way.
type restoring struct {
	*wire.Restoration
	place
	// fd is a placeholder that has no name yet.
	fd int
	// old is the file that it replaces.
	old *Node
}

// Restore takes steps of a recovery, and returns what it could not restore as it was. It is durable with the next Sync.
//
// A file's record is durable before the file has a name, since without that it would read as zeros.
func (t *Tree) Restore(ctx context.Context, steps []*wire.Restoration) (problems []string, err error) {
	note := func(r *restoring, err error) {
		if errors.Is(err, errOwner) {
			problems = append(problems, errOwner.Error())
		} else if err != nil {
			problems = append(problems, fmt.Sprintf("%q: %v", cmp.Or(r.Node, r.Was).Name, err))
		}
	}
	var files []*restoring
	defer func() {
		for _, r := range files {
			closeFD(&r.fd)
		}
	}()
	for _, step := range steps {
		r := &restoring{Restoration: step, fd: none}
		if node := cmp.Or(step.Node, step.Was); node == nil || node.Inode == nil {
			return nil, errors.New("the backup is not of a volume of files")
		}
		more, err := t.beginRestoring(ctx, r)
		if more {
			files = append(files, r)
		}
		if isDiskFailure(err) {
			return nil, err
		}
		note(r, err)
	}
	if len(files) > 0 {
		if err := t.syncAll(); err != nil {
			return nil, err
		}
	}
	for _, r := range files {
		err := t.nameFile(ctx, r)
		if isDiskFailure(err) {
			return nil, err
		}
		note(r, err)
	}
	return slices.Compact(problems), nil
}

func isDiskFailure(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EIO) || errors.Is(err, unix.EROFS)
}

func kindOf(node *wire.Node) uint32 { return uint32(node.Inode.Mode) & unix.S_IFMT }

// beginRestoring reports whether the step is a file that has yet to get its name.
func (t *Tree) beginRestoring(ctx context.Context, r *restoring) (more bool, err error) {
	node := cmp.Or(r.Node, r.Was)
	name := string(node.Name)
	if r.Finish {
		return false, t.finishDirectory(node, r.Was)
	} else if name == "." || node.GetRetained() && (r.Node == nil || t.isNamed(node.Item)) {
		return false, nil
	}
	if r.place, err = t.placeOf(node); err != nil {
		return false, err
	}
	there, err := t.find(r.dir, r.name)
	switch {
	case err != nil:
		return false, err
	case r.Node == nil:
		return false, t.supersede(ctx, r, there)
	case there == nil && r.LinkTo == nil && r.Was == nil && kindOf(node) == unix.S_IFREG && t.isNamed(node.Item):
		return false, nil // an earlier try restored it, and it has been moved since
	case there == nil:
	case there.dir != nil && kindOf(node) == unix.S_IFDIR, t.isStill(there, node), r.Was == nil && there.id == node.Item:
		return false, nil
	case r.Was != nil && t.isStill(there, r.Was) && !node.GetLeaning():
		r.old = there
	case node.GetLeaning():
		return false, nil // it is made from its inputs
	default:
		if r.name += rivalSuffix; kindOf(node) == unix.S_IFDIR {
			return false, unix.EEXIST
		} else if rival, _ := t.find(r.dir, r.name); rival != nil && t.isStill(rival, node) {
			return false, nil
		}
	}
	switch {
	case r.LinkTo != nil:
		return true, nil
	case kindOf(node) == unix.S_IFREG:
		err = t.makePlaceholder(r)
		return r.fd != none, err
	}
	return false, t.makeOther(ctx, r)
}

func (t *Tree) isNamed(item int64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.nodes[item]
	return n != nil && slices.ContainsFunc(n.links, func(l *link) bool { return l.parent != t.cellar.Load() })
}

func (t *Tree) placeOf(node *wire.Node) (p place, err error) {
	name := string(node.Name)
	if node.GetRetained() {
		p.dir, err = t.openRetained(true)
		return place{p.dir, rand.Text()}, err
	}
	if name != path.Clean(name) || path.IsAbs(name) || path.Base(name) == ".." || strings.ContainsRune(name, 0) {
		return p, errors.New("that is no name in a volume")
	}
	p.dir, err = t.resolve(path.Dir(name))
	return place{p.dir, path.Base(name)}, err
}

// isStill reports whether a file is as a backup has it.
func (t *Tree) isStill(n *Node, node *wire.Node) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return t.isStillLocked(n, node)
}

func (t *Tree) isStillLocked(n *Node, node *wire.Node) bool {
	var st backing.Stat
	if n.dir != nil {
		return kindOf(node) == unix.S_IFDIR
	}
	return t.stat(n, &st) == nil && n.writers == 0 && !n.mappedWritable && isAsPortrayed(node, &st) &&
		(!n.isFile() || nanoseconds(st.Ctime) == node.Inode.Ctime || node.Inode.GetLinked())
}

// supersede takes a name from a file that is still as the step's was says. Whoever has just looked it up must do so again.
func (t *Tree) supersede(ctx context.Context, r *restoring, n *Node) error {
	if n == nil {
		return nil
	}
	t.naming.Lock()
	n.mu.Lock()
	names, _ := t.places(n)
	still := t.isStillLocked(n, r.Was)
	n.superseded = still && names == 1
	n.mu.Unlock()
	var err error
	if now, _ := t.find(r.dir, r.name); still && now == n {
		err = t.remove(ownWork(ctx), r.dir, r.name)
	}
	if t.naming.Unlock(); t.isNamed(n.id) {
		n.mu.Lock()
		n.superseded = false
		n.mu.Unlock()
	}
	t.announce(r.place)
	t.Forget(n.id, 0)
	if errors.Is(err, unix.ENOTEMPTY) {
		return nil
	}
	return err
}

func (t *Tree) announce(p place) {
	switch {
	case !t.mounted.Load() || p.dir == t.retained.Load():
	case t.ordering.policies.Load() != nil:
		t.announceInOrder(p)
	default:
		t.kernel.Appeared(p.dir.id, p.name)
	}
}

func (t *Tree) makePlaceholder(r *restoring) error {
	dir, err := t.enter(r.dir)
	if err != nil {
		return err
	}
	defer t.leave(r.dir)
	node := r.Node
	rec := &backing.Record{
		Shared: node.GetShared(), Item: node.Item, Contracted: node.Size > 0 || node.GetLeaning(), Leaning: node.GetLeaning(), Pinned: node.Inode.GetPinned(),
		Ctime: node.Inode.Ctime, Mtime: mtimeOf(node.Inode), Blocks: uint64(node.Inode.Blocks),
	}
	if rec.Hashed = copy(rec.Hash[:], node.Hash) == len(rec.Hash); rec.Contracted && !rec.Hashed && !rec.Leaning {
		return errors.New("the backup does not say what its content is")
	}
	for t.Node(rec.Item) != nil || rec.Item <= rootID { // the version that it replaces has that identity
		if rec.Item = scramble(rec.Item); rec.Leaning {
			return errors.New("it is made by a motif, and an older version of it is in the way")
		}
	}
	if r.fd, err = openNew(0)(backing.Ref{FD: dir}, 0o600); err != nil {
		r.fd = none
		return err
	}
	file := backing.Ref{FD: r.fd}
	if err := cmp.Or(t.modes.WriteRecord(file, rec), unix.Ftruncate(r.fd, node.Size)); err != nil {
		closeFD(&r.fd)
		return err
	}
	return applyInode(file, node)
}

// applyInode goes on past what it may not do.
func applyInode(file backing.Ref, node *wire.Node) error {
	var errs []error
	inode := node.Inode
	for _, a := range inode.Attributes {
		if name := string(a.Name); name != capability {
			if err := file.SetXattr(backing.StoredName(name), a.Value, 0); err != nil {
				errs = append(errs, fmt.Errorf("its attribute %q cannot be set: %w", name, err))
			}
		}
	}
	mode := uint32(inode.Mode) & 0o7777
	if err := file.Chown(int(uint32(inode.UID)), int(uint32(inode.Gid))); errors.Is(err, unix.EPERM) || errors.Is(err, unix.EINVAL) {
		mode, errs = mode&^(unix.S_ISUID|unix.S_ISGID), append(errs, errOwner)
	} else {
		errs = append(errs, err)
	}
	if kindOf(node) != unix.S_IFLNK {
		errs = append(errs, file.Chmod(mode))
	}
	return cmp.Or(append(errs, file.SetMtime(mtimeOf(inode)))...)
}

func (t *Tree) makeOther(ctx context.Context, r *restoring) error {
	var partly error
	_, err := t.addName(ctx, r, func(at backing.Ref) (err error) {
		switch kind := kindOf(r.Node); kind {
		case unix.S_IFDIR:
			return unix.Mkdirat(at.FD, at.Name, 0o700)
		case unix.S_IFLNK:
			err = unix.Symlinkat(string(r.Node.Data), at.FD, at.Name)
		default:
			err = unix.Mknodat(at.FD, at.Name, kind|0o600, int(r.Node.Inode.GetDevice()))
		}
		if err == nil {
			partly = applyInode(at, r.Node)
		}
		return err
	})
	return cmp.Or(err, partly)
}

// addName runs make for the step's place, and takes in what that has made.
func (t *Tree) addName(ctx context.Context, r *restoring, make func(backing.Ref) error) (*Node, error) {
	if err := t.supersede(ctx, r, r.old); err != nil {
		return nil, err
	}
	t.naming.Lock()
	n, err := t.takeIn(r.place, make)
	if t.naming.Unlock(); err != nil {
		return nil, err
	}
	n.mu.Lock()
	t.tell(n)
	n.mu.Unlock()
	t.announce(r.place)
	if n.dir != nil {
		return n, t.load(n)
	}
	t.arrive(ownWork(ctx), r.place, n)
	return n, nil
}

func (t *Tree) nameFile(ctx context.Context, r *restoring) error {
	link := backing.Ref{FD: r.fd}.Link
	if r.LinkTo != nil {
		first, err := t.resolve(string(r.LinkTo))
		if err != nil {
			return err
		}
		link = func(at backing.Ref) error {
			return t.locked(first, func(file backing.Ref) error { return file.Link(at) })
		}
	}
	n, err := t.addName(ctx, r, link)
	if closeFD(&r.fd); err != nil {
		return err
	}
	if r.LinkTo != nil {
		t.stale(n.id)
	}
	for _, a := range r.Node.Inode.Attributes {
		if string(a.Name) == capability && r.LinkTo == nil { // that fetches the file, since a write would take it away
			err = t.SetXattr(ownWork(ctx), n, capability, a.Value, 0)
		}
	}
	if r.name != path.Base(string(r.Node.Name)) && !r.Node.GetRetained() {
		return fmt.Errorf("another version has its name, so it is now %q", r.name)
	}
	return err
}

// finishDirectory sets only the time of one that is otherwise as it was, since its user may have changed the rest.
func (t *Tree) finishDirectory(node, was *wire.Node) error {
	n, err := t.resolve(string(node.Name))
	if err != nil || n.dir == nil {
		return nil // making it has failed, and that has been said
	}
	if was != nil && was.Inode != nil {
		was.Inode.MtimeSeconds, was.Inode.MtimeNanoseconds = node.Inode.MtimeSeconds, node.Inode.MtimeNanoseconds
	}
	same := was != nil && node.Inode.Equals(was.Inode)
	if node.Inode.GetPinned() && !same {
		err = t.setPin(n, true)
		t.queueBelow(n)
	}
	err = cmp.Or(t.locked(n, func(dir backing.Ref) error {
		defer t.touched(n)
		if same {
			return dir.SetMtime(mtimeOf(node.Inode))
		}
		defer n.dir.defaultACL.Store(0)
		return applyInode(dir, node)
	}), err)
	t.stale(n.id)
	return err
}
