package tree

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

// capability is removed by any write, even root's. A file that has it stays resident.
const capability = "security.capability"

// Change is the attributes to set. A nil field stays as it is.
type Change struct {
	Mode         *uint32
	UID, GID     *int
	Size         *int64
	Atime, Mtime *unix.Timespec
	// ClearSetID clears the set-id bits, as a write by an ordinary user does.
	ClearSetID bool
}

func valueOr[T any](value *T, fallback T) T {
	if value == nil {
		return fallback
	}
	return *value
}

// SetAttributes applies a change, and fills st with the result.
func (t *Tree) SetAttributes(caller Caller, n *Node, change Change, st *backing.Stat) error {
	if change.Size != nil && *change.Size > 0 {
		if err := t.Freshen(caller, n); err != nil {
			return err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if change.Size != nil {
		t.hold(n)
		defer t.unhold(n)
		if err := t.truncate(caller, n, *change.Size); err != nil {
			return err
		}
	}
	// The kernel sends an empty change for chown(-1, -1), and before a write that must clear privileges.
	// Root's write clears only capabilities, which the kernel has seen to.
	empty := change == Change{}
	chown := change.UID != nil || change.GID != nil || empty && caller.UID == 0 && n.writers == 0
	err := t.at(n, func(r backing.Ref) error {
		if chown {
			if err := r.Chown(valueOr(change.UID, -1), valueOr(change.GID, -1)); err != nil {
				return err
			}
		}
		if change.Mode != nil {
			if err := r.Chmod(*change.Mode); err != nil {
				return err
			}
		} else if !chown && (change.ClearSetID || empty && caller.UID != 0) {
			if err := clearSetID(caller, n, r); err != nil {
				return err
			}
		}
		return t.setTimes(n, r, change)
	})
	if err != nil {
		return err
	}
	t.touched(n)
	defer t.tell(n) // of a new owner
	return t.stat(n, st)
}

func (t *Tree) setTimes(n *Node, r backing.Ref, change Change) error {
	if change.Atime == nil && change.Mtime == nil {
		return nil
	}
	hashed := n.rec != nil && (n.rec.Hashed || n.rec.Contracted)
	if hashed {
		t.restat(n) // a write shows only in the mtime that is about to be replaced
	}
	omit := unix.Timespec{Nsec: unix.UTIME_OMIT}
	if err := r.SetTimes(valueOr(change.Atime, omit), valueOr(change.Mtime, omit)); err != nil {
		return err
	}
	if !hashed || change.Mtime == nil {
		return nil
	}
	var own backing.Stat
	if err := r.Stat(&own); err != nil {
		return err
	}
	n.mtime = own.Mtime
	return t.writeRecord(n, func(rec *backing.Record) { rec.Mtime = own.Mtime })
}

// clearSetID needs n.mu. A set-group-id bit without group execution survives a write by a member of the group.
func clearSetID(caller Caller, n *Node, r backing.Ref) error {
	if !n.setID || n.dir != nil {
		return nil
	}
	var st backing.Stat
	if err := r.Stat(&st); err != nil {
		return err
	}
	mode := uint32(st.Mode) & 0o7777 &^ unix.S_ISUID
	if mode&unix.S_IXGRP != 0 || st.Gid != caller.GID {
		mode &^= unix.S_ISGID
	}
	if err := r.Chmod(mode); !errors.Is(err, unix.EPERM) {
		return err
	}
	return nil // another user's file, under a shim that is not root: its own write clears them
}

// GetXattr reads an extended attribute, or its length if dst is empty.
func (t *Tree) GetXattr(n *Node, name string, dst []byte) (length int, err error) {
	err = t.locked(n, func(r backing.Ref) error {
		length, err = r.GetXattr(backing.StoredName(name), dst)
		return err
	})
	return length, err
}

// ListXattrs returns the names of the extended attributes that the caller may know of, each ended by a 0.
func (t *Tree) ListXattrs(caller Caller, n *Node) (list []byte, err error) {
	err = t.locked(n, func(r backing.Ref) error {
		names, err := r.ListXattrs()
		for _, stored := range names {
			if name, shown := backing.ShownName(stored); shown && (caller.UID == 0 || !strings.HasPrefix(name, "trusted.")) {
				list = append(append(list, name...), 0)
			}
		}
		return err
	})
	return list, err
}

// SetXattr writes an extended attribute, with the flags of setxattr.
func (t *Tree) SetXattr(caller Caller, n *Node, name string, value []byte, flags int) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if name == capability && n.contracted() {
		t.hold(n)
		defer t.unhold(n)
		if err := t.makeResident(caller, n); err != nil {
			return err
		}
	}
	return t.changeXattr(n, name, func(r backing.Ref) error { return r.SetXattr(backing.StoredName(name), value, flags) })
}

// RemoveXattr removes an extended attribute.
func (t *Tree) RemoveXattr(n *Node, name string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	return t.changeXattr(n, name, func(r backing.Ref) error { return r.RemoveXattr(backing.StoredName(name)) })
}

func (t *Tree) changeXattr(n *Node, name string, call func(backing.Ref) error) error {
	if err := t.at(n, call); err != nil {
		return err
	}
	t.touched(n)
	if name == defaultACL && n.dir != nil {
		n.dir.defaultACL.Store(0)
	}
	t.restat(n) // the attributes may have outgrown the inode
	if strings.HasPrefix(name, "system.") {
		t.stale(n.id) // an ACL sets the mode
	}
	return nil
}
