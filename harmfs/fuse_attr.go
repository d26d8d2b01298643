package harmfs

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
)

func (fs *fileSystem) attributes(id uint64, out *fuse.AttrOut, get func(*tree.Node, *backing.Stat) error) fuse.Status {
	return fs.on(id, func(n *tree.Node) error {
		var st backing.Stat
		err := get(n, &st)
		out.AttrValid = fs.attributeSeconds(n)
		fillAttr(&out.Attr, &st)
		return err
	})
}

// GetAttr gives the last attributes of a file that cannot be made anew, so that it can still be listed and removed.
func (fs *fileSystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.attributes(in.NodeId, out, func(n *tree.Node, st *backing.Stat) error {
		if in.Flags()&fuse.FUSE_GETATTR_FH == 0 {
			_ = fs.tree.Freshen(caller(cancel, &in.InHeader), n)
		}
		return fs.tree.Stat(n, st)
	})
}

func (fs *fileSystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	time := func(set, now uint32, seconds uint64, nanoseconds uint32) *unix.Timespec {
		switch {
		case in.Valid&now != 0:
			return &unix.Timespec{Nsec: unix.UTIME_NOW}
		case in.Valid&set != 0:
			return &unix.Timespec{Sec: int64(seconds), Nsec: int64(nanoseconds)}
		}
		return nil
	}
	change := tree.Change{
		Atime:      time(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		Mtime:      time(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
		ClearSetID: in.Valid&fuse.FATTR_KILL_SUIDGID != 0,
	}
	if mode, ok := in.GetMode(); ok {
		change.Mode = &mode
	}
	if uid, ok := in.GetUID(); ok {
		change.UID = new(int(uid))
	}
	if gid, ok := in.GetGID(); ok {
		change.GID = new(int(gid))
	}
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
	}
	return fs.attributes(in.NodeId, out, func(n *tree.Node, st *backing.Stat) error {
		handle, _ := in.GetFh()
		who := editor(cancel, &in.InHeader, handle)
		return fs.tree.InOrder(who, n, func() error { return fs.tree.SetAttributes(who, n, change, st) })
	})
}

// Access is asked only on a mount that root alone can use. Root may do anything but run a file that nobody may.
func (fs *fileSystem) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	if in.Mask&fuse.X_OK == 0 {
		return fuse.OK
	}
	return fs.on(in.NodeId, func(n *tree.Node) error {
		var st backing.Stat
		err := fs.tree.Stat(n, &st)
		if err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR && st.Mode&0o111 == 0 {
			return unix.EACCES
		}
		return err
	})
}

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dst []byte) (length uint32, code fuse.Status) {
	code = fs.on(in.NodeId, func(n *tree.Node) error {
		got, err := fs.tree.GetXattr(n, name, dst)
		length = uint32(max(got, 0))
		return err
	})
	return length, code
}

func (fs *fileSystem) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, dst []byte) (length uint32, code fuse.Status) {
	code = fs.on(in.NodeId, func(n *tree.Node) error {
		list, err := fs.tree.ListXattrs(caller(cancel, in), n)
		if length = uint32(len(list)); err == nil && copy(dst, list) < len(list) {
			return unix.ERANGE
		}
		return err
	})
	return length, code
}

func (fs *fileSystem) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.on(in.NodeId, func(n *tree.Node) error {
		who := editor(cancel, &in.InHeader, 0)
		return fs.tree.InOrder(who, n, func() error { return fs.tree.SetXattr(who, n, name, value, int(in.Flags)) })
	})
}

func (fs *fileSystem) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.on(in.NodeId, func(n *tree.Node) error {
		return fs.tree.InOrder(caller(cancel, in), n, func() error { return fs.tree.RemoveXattr(n, name) })
	})
}
