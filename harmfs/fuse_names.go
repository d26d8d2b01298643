package harmfs

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
)

func (fs *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error {
		return fs.fillEntry(out, func(st *backing.Stat) (*tree.Node, error) { return fs.tree.Lookup(dir, name, st) })
	})
}

func (fs *fileSystem) make(cancel <-chan struct{}, in *fuse.InHeader, name string, spec tree.Spec, out *fuse.EntryOut) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error {
		return fs.fillEntry(out, func(st *backing.Stat) (*tree.Node, error) {
			return fs.tree.Make(caller(cancel, in), dir, name, spec, st)
		})
	})
}

func (fs *fileSystem) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(cancel, &in.InHeader, name, tree.Spec{Mode: in.Mode, Umask: in.Umask, Device: in.Rdev}, out)
}

func (fs *fileSystem) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(cancel, &in.InHeader, name, tree.Spec{Mode: unix.S_IFDIR | in.Mode, Umask: in.Umask}, out)
}

func (fs *fileSystem) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(cancel, in, name, tree.Spec{Mode: unix.S_IFLNK, Target: target}, out)
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) (target []byte, code fuse.Status) {
	code = fs.on(in.NodeId, func(n *tree.Node) (err error) {
		target, err = fs.tree.Readlink(n)
		return err
	})
	return target, code
}

func (fs *fileSystem) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.onBoth(in.Oldnodeid, in.NodeId, func(n, dir *tree.Node) error {
		return fs.fillEntry(out, func(st *backing.Stat) (*tree.Node, error) {
			return n, fs.tree.Link(caller(cancel, &in.InHeader), n, dir, name, st)
		})
	})
}

func (fs *fileSystem) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error { return fs.tree.Unlink(caller(cancel, in), dir, name) })
}

func (fs *fileSystem) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.Unlink(cancel, in, name)
}

func (fs *fileSystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, name, newName string) fuse.Status {
	return fs.onBoth(in.NodeId, in.Newdir, func(from, to *tree.Node) error {
		return fs.tree.Rename(caller(cancel, &in.InHeader), from, name, to, newName, uint(in.Flags))
	})
}
