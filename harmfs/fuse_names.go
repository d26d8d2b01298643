package harmfs

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Lookup does not take a sequential name to be missing until the group has said so, nor lets the kernel remember that.
func (fs *fileSystem) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error {
		find := func(st *backing.Stat) (*tree.Node, error) { return fs.tree.Lookup(dir, name, st) }
		if err := fs.fillEntry(out, find); err != nil || out.NodeId != 0 {
			return err
		}
		ordered, level := fs.tree.Ordered(dir, name)
		if level != config.Sequential {
			return nil
		} else if err := fs.tree.Order(caller(cancel, in), ordered, wire.Moment_READING, true); err != nil {
			return err
		} else if err := fs.fillEntry(out, find); err != nil || out.NodeId != 0 {
			return err
		}
		return unix.ENOENT
	})
}

// An entry is a name in a directory.
type entry struct {
	dir  *tree.Node
	name string
}

// inOrder runs a change of some names, with what their consistency asks for before and after.
func (fs *fileSystem) inOrder(who tree.Caller, change func() error, entries ...entry) error {
	var names []string
	for _, e := range entries {
		if name, level := fs.tree.Ordered(e.dir, e.name); level != config.Eventual {
			if err := fs.tree.Order(who, name, wire.Moment_WRITING, true); err != nil {
				return err
			}
			names = append(names, name)
		}
	}
	err := change()
	for i := 0; err == nil && i < len(names); i++ {
		_ = fs.tree.Order(who, names[i], wire.Moment_WRITTEN, true) // it has been done, and is committed later
	}
	return err
}

// add is inOrder for a new name.
func (fs *fileSystem) add(who tree.Caller, e entry, out *fuse.EntryOut, add func(*backing.Stat) (*tree.Node, error)) error {
	return fs.inOrder(who, func() error { return fs.fillEntry(out, add) }, e)
}

func (fs *fileSystem) make(cancel <-chan struct{}, in *fuse.InHeader, name string, spec tree.Spec, out *fuse.EntryOut) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error {
		return fs.add(caller(cancel, in), entry{dir, name}, out, func(st *backing.Stat) (*tree.Node, error) {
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
		return fs.add(caller(cancel, &in.InHeader), entry{dir, name}, out, func(st *backing.Stat) (*tree.Node, error) {
			return n, fs.tree.Link(caller(cancel, &in.InHeader), n, dir, name, st)
		})
	})
}

func (fs *fileSystem) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error {
		return fs.inOrder(caller(cancel, in), func() error { return fs.tree.Unlink(caller(cancel, in), dir, name) }, entry{dir, name})
	})
}

func (fs *fileSystem) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.Unlink(cancel, in, name)
}

func (fs *fileSystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, name, newName string) fuse.Status {
	return fs.onBoth(in.NodeId, in.Newdir, func(from, to *tree.Node) error {
		who := caller(cancel, &in.InHeader)
		return fs.inOrder(who, func() error { return fs.tree.Rename(who, from, name, to, newName, uint(in.Flags)) }, entry{to, newName}, entry{from, name})
	})
}
