package tree

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

const (
	defaultACL = "system.posix_acl_default"
	// entryBytes is what a new name may add to the footprint.
	entryBytes = 4096
)

// Spec describes a node to create.
type Spec struct {
	// Mode includes the kind of node.
	Mode, Umask uint32
	Device      uint32
	Target      string
}

// Make creates a directory, a symbolic link, a special file or a closed regular file.
func (t *Tree) Make(caller Caller, parent *Node, name string, spec Spec, st *backing.Stat) (*Node, error) {
	return t.create(caller, parent, name, spec, st, func(r backing.Ref, mode uint32) (int, error) {
		switch spec.Mode & unix.S_IFMT {
		case unix.S_IFDIR:
			return none, unix.Mkdirat(r.FD, r.Name, mode)
		case unix.S_IFLNK:
			return none, unix.Symlinkat(spec.Target, r.FD, r.Name)
		default:
			return none, unix.Mknodat(r.FD, r.Name, spec.Mode&unix.S_IFMT|mode, int(spec.Device))
		}
	})
}

// Create creates and opens a regular file. With an empty name it is in no directory, as for O_TMPFILE.
func (t *Tree) Create(caller Caller, parent *Node, name string, spec Spec, flags int, st *backing.Stat) (*Node, Handle, error) {
	n, err := t.create(caller, parent, name, spec, st, openNew(flags))
	if err != nil {
		return nil, Handle{}, err
	}
	n.mu.Lock()
	n.cached.Store(true) // the kernel has no pages of it, so none is stale
	_ = t.admitOpen(caller, n, flags|unix.O_TRUNC)
	t.markOrdered(n)
	h := t.hand(n, flags, nil)
	if n.orderHandle(caller, &h, true); h.Writer {
		n.wrote(caller)
	}
	n.mu.Unlock()
	t.arrive(caller, place{parent, name}, n)
	return n, h, nil
}

func openNew(flags int) func(backing.Ref, uint32) (int, error) {
	return func(r backing.Ref, mode uint32) (int, error) {
		const common = unix.O_RDWR | unix.O_CLOEXEC | unix.O_NOATIME
		if r.Name == "" {
			return unix.Openat(r.FD, ".", common|unix.O_TMPFILE|flags&unix.O_EXCL, mode)
		}
		return unix.Openat(r.FD, r.Name, common|unix.O_CREAT|unix.O_EXCL, mode)
	}
}

// create runs the system call, and takes in what it made. If that returns a descriptor, the node is held.
func (t *Tree) create(caller Caller, parent *Node, name string, spec Spec, st *backing.Stat, call func(backing.Ref, uint32) (int, error)) (*Node, error) {
	if err := errors.Join(t.load(parent), t.admit(caller, entryBytes)); err != nil {
		return nil, err
	}
	dir, err := t.enter(parent)
	if err != nil {
		return nil, err
	}
	defer t.leave(parent)
	mode := spec.Mode & 0o7777
	inherits := hasDefaultACL(parent, dir)
	if !inherits {
		mode &^= spec.Umask
	}
	r, fd := backing.Ref{FD: dir, Name: name}, none
	create := func() (err error) {
		fd, err = call(r, mode)
		return err
	}
	if (caller.UID != 0 || caller.GID != 0) && os.Geteuid() == 0 {
		err = backing.AsOwner(int(caller.UID), int(caller.GID), create)
	} else {
		err = create()
	}
	if err != nil {
		return nil, err
	}
	if fd != none {
		r = backing.Ref{FD: fd}
	}
	orphan := none
	// A program that mounts a volume by itself may have a umask, which is not the caller's.
	if err = r.Stat(st); err == nil && !inherits && mode&^uint32(st.Mode)&0o777 != 0 {
		_ = r.Chmod(uint32(st.Mode)&0o7000 | mode&0o777) // it exists either way
		err = r.Stat(st)
	}
	if err == nil && name == "" {
		orphan, err = r.Open(unix.O_PATH)
	}
	if err != nil {
		closeFD(&fd)
		return nil, err
	}
	n := t.newNode(st, nil)
	n.orphan, n.lookups, n.used = orphan, 1, true
	if fd != none {
		n.fd, n.writable, n.holds = fd, true, 1
	}
	if n.dir != nil {
		n.dir.loaded.Store(true)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.register(n, st)
	if name != "" {
		t.attach(parent, name, n)
	}
	return n, nil
}

// hasDefaultACL reports whether the directory has one, which then takes the place of the umask.
func hasDefaultACL(n *Node, fd int) bool {
	state := n.dir.defaultACL.Load()
	if state == 0 {
		state = -1
		if _, err := (backing.Ref{FD: fd}).GetXattr(defaultACL, nil); err == nil {
			state = 1
		}
		n.dir.defaultACL.Store(state)
	}
	return state > 0
}

// Link gives a node another name.
func (t *Tree) Link(caller Caller, n, parent *Node, name string, st *backing.Stat) error {
	if err := t.load(parent); err != nil {
		return err
	}
	dir, err := t.enter(parent)
	if err != nil {
		return err
	}
	defer t.leave(parent)
	err = t.locked(n, func(r backing.Ref) error {
		if err := r.Link(backing.Ref{FD: dir, Name: name}); err != nil {
			return err
		}
		t.mu.Lock()
		t.attach(parent, name, n)
		t.mu.Unlock()
		closeFD(&n.orphan)
		t.touched(n)
		t.tell(n)
		return nil
	})
	if err != nil {
		return err
	}
	t.arrive(caller, place{parent, name}, n)
	return t.Introduce(n, st)
}
