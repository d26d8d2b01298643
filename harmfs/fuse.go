package harmfs

import (
	"errors"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
)

// cacheSeconds is how long the kernel may trust names and attributes. Every change passes through it, or is announced.
const cacheSeconds = 24 * 60 * 60

// fileSystem translates FUSE requests for the tree. What it leaves out, the kernel does alone: locks above all.
type fileSystem struct {
	fuse.RawFileSystem
	tree   *tree.Tree
	kernel *kernel
	// handles counts the opens.
	handles atomic.Uint64
}

func newFileSystem(t *tree.Tree, k *kernel) *fileSystem {
	return &fileSystem{RawFileSystem: fuse.NewDefaultRawFileSystem(), tree: t, kernel: k}
}

func status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return fuse.Status(errno)
	}
	return fuse.EIO
}

// on runs a request on the node that it names.
func (fs *fileSystem) on(id uint64, do func(*tree.Node) error) fuse.Status {
	n := fs.tree.Node(int64(id))
	if n == nil {
		return fuse.Status(unix.ESTALE)
	}
	return status(do(n))
}

// onBoth runs a request on the two nodes that it names.
func (fs *fileSystem) onBoth(first, second uint64, do func(a, b *tree.Node) error) fuse.Status {
	b := fs.tree.Node(int64(second))
	if b == nil {
		return fuse.Status(unix.ESTALE)
	}
	return fs.on(first, func(a *tree.Node) error { return do(a, b) })
}

func caller(cancel <-chan struct{}, in *fuse.InHeader) tree.Caller {
	return tree.Caller{UID: in.Uid, GID: in.Gid, PID: in.Pid, Interrupted: cancel}
}

func fillAttr(out *fuse.Attr, st *backing.Stat) {
	*out = fuse.Attr{
		Ino: st.Ino, Size: st.Size, Blocks: st.Blocks, Blksize: st.Blksize, Mode: uint32(st.Mode), Nlink: st.Nlink,
		Owner: fuse.Owner{Uid: st.Uid, Gid: st.Gid}, Rdev: uint32(unix.Mkdev(st.Rdev_major, st.Rdev_minor)),
		Atime: uint64(st.Atime.Sec), Atimensec: st.Atime.Nsec,
		Mtime: uint64(st.Mtime.Sec), Mtimensec: st.Mtime.Nsec,
		Ctime: uint64(st.Ctime.Sec), Ctimensec: st.Ctime.Nsec,
	}
}

// attributeSeconds makes the kernel ask at each stat of a derived file, whose inputs may have changed.
func (fs *fileSystem) attributeSeconds(n *tree.Node) uint64 {
	if fs.tree.Derived(n) {
		return 0
	}
	return cacheSeconds
}

// fillEntry answers with the node that find returns. For nil, the kernel remembers that the name does not exist.
func (fs *fileSystem) fillEntry(out *fuse.EntryOut, find func(*backing.Stat) (*tree.Node, error)) error {
	var st backing.Stat
	n, err := find(&st)
	if err != nil {
		return err
	}
	out.EntryValid = cacheSeconds
	if n != nil {
		out.NodeId, out.AttrValid = uint64(n.ID()), fs.attributeSeconds(n)
		fillAttr(&out.Attr, &st)
	}
	return nil
}

func (fs *fileSystem) Forget(id, lookups uint64) { fs.tree.Forget(int64(id), lookups) }

func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	var st unix.Statfs_t
	err := fs.tree.Statfs(&st)
	*out = fuse.StatfsOut{
		Blocks: st.Blocks, Bfree: st.Bfree, Bavail: st.Bavail, Files: st.Files, Ffree: st.Ffree,
		Bsize: uint32(st.Bsize), Frsize: uint32(st.Frsize), NameLen: uint32(st.Namelen),
	}
	return status(err)
}
