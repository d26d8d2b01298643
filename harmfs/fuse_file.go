package harmfs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// The kernel keeps a word for each handle: these flags, and above them its number.
const (
	handleWriter = 1 << 0
	handleDirect = 1 << 1
	handleShift  = 2
)

const (
	// spliceFrom is the size from which moving pages through a pipe beats copying them.
	spliceFrom = 32 << 10
	// spliceUpTo leaves room for the header in the largest pipe that Linux allows by default.
	spliceUpTo    = 1<<20 - 128<<10
	fsyncDataOnly = 1 << 0
)

// opener is the caller of an open, with the number of the handle that it is to get.
func (fs *fileSystem) opener(cancel <-chan struct{}, in *fuse.InHeader) tree.Caller {
	c := caller(cancel, in)
	c.Handle = fs.handles.Add(1)
	return c
}

// editor is the caller of a change to a file, through a handle or through 0.
func editor(cancel <-chan struct{}, in *fuse.InHeader, handle uint64) tree.Caller {
	c := caller(cancel, in)
	c.Handle, c.Locked = handle>>handleShift, true
	return c
}

func fillOpen(out *fuse.OpenOut, opener tree.Caller, flags uint32, h tree.Handle) {
	*out = fuse.OpenOut{Fh: opener.Handle << handleShift, OpenFlags: fuse.FOPEN_NOFLUSH, BackingID: h.BackingID}
	if h.Writer {
		out.Fh |= handleWriter
	}
	if h.Ordered || flags&unix.O_ACCMODE == unix.O_RDWR && h.BackingID == 0 {
		out.OpenFlags = 0 // close must write out a mapping's pages, and report a failure to
	}
	if h.BackingID != 0 {
		out.OpenFlags |= fuse.FOPEN_PASSTHROUGH
	}
	if h.Direct {
		out.Fh |= handleDirect
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	if h.KeepCache {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
}

func (fs *fileSystem) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error {
		return fs.fillEntry(&out.EntryOut, func(st *backing.Stat) (*tree.Node, error) {
			opener, spec := fs.opener(cancel, &in.InHeader), tree.Spec{Mode: in.Mode, Umask: in.Umask}
			if ordered, level := fs.tree.Ordered(dir, name); level == config.Bounded { // the look-up has seen to any other
				if err := fs.tree.Order(opener, ordered, wire.Moment_WRITING, true); err != nil {
					return nil, err
				}
			}
			n, h, err := fs.tree.Create(opener, dir, name, spec, int(in.Flags), st)
			fillOpen(&out.OpenOut, opener, in.Flags, h)
			if errors.Is(err, unix.EEXIST) && in.Flags&unix.O_EXCL == 0 {
				return nil, unix.ESTALE // sync has just made it, so the kernel is to look again
			}
			return n, err
		})
	})
}

func (fs *fileSystem) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.Create(cancel, in, "", out)
}

func (fs *fileSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.on(in.NodeId, func(n *tree.Node) error {
		opener := fs.opener(cancel, &in.InHeader)
		h, err := fs.tree.Open(opener, n, int(in.Flags), in.Mode&fuse.OPEN_KILL_SUIDGID != 0)
		fillOpen(out, opener, in.Flags, h)
		return err
	})
}

// Flush cannot tell the kernel never to ask again, because a policy may come to order any file.
func (fs *fileSystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return fs.on(in.NodeId, func(n *tree.Node) error { return fs.tree.Flush(editor(cancel, &in.InHeader, in.Fh), n) })
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if n := fs.tree.Node(int64(in.NodeId)); n != nil {
		fs.tree.Release(n, in.Fh>>handleShift, in.Fh&handleWriter != 0)
	}
}

func (fs *fileSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buffer []byte) (result fuse.ReadResult, code fuse.Status) {
	code = fs.on(in.NodeId, func(n *tree.Node) error {
		fd, length, err := fs.tree.Read(caller(cancel, &in.InHeader), n, buffer[:in.Size], int64(in.Offset))
		switch {
		case err != nil:
			return err
		case fd >= 0 && length >= spliceFrom && length <= spliceUpTo:
			result = fuse.ReadResultFd(uintptr(fd), int64(in.Offset), length)
			return nil
		case fd >= 0:
			length, err = backing.ReadAt(fd, buffer[:length], int64(in.Offset))
		}
		result = fuse.ReadResultVector([][]byte{buffer[:length]}) // go-fuse would first try to splice a ReadResultData
		return err
	})
	return result, code
}

func (fs *fileSystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, code fuse.Status) {
	code = fs.on(in.NodeId, func(n *tree.Node) error {
		writer := editor(cancel, &in.InHeader, in.Fh)
		writer.Writeback = in.WriteFlags&fuse.WRITE_CACHE != 0
		count, err := fs.tree.Write(writer, n, data, int64(in.Offset), in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0)
		written = uint32(max(count, 0))
		// The kernel follows a synchronous write with an fsync only if the write went through its cache.
		if err == nil && in.Fh&handleDirect != 0 && in.Flags&unix.O_DSYNC != 0 {
			return fs.tree.Fsync(n, in.Flags&unix.O_SYNC != unix.O_SYNC)
		}
		return err
	})
	return written, code
}

func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.on(in.NodeId, func(n *tree.Node) error { return fs.tree.Fsync(n, in.FsyncFlags&fsyncDataOnly != 0) })
}

func (fs *fileSystem) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.on(in.NodeId, func(n *tree.Node) error {
		return fs.tree.Allocate(editor(cancel, &in.InHeader, in.Fh), n, in.Mode, int64(in.Offset), int64(in.Length))
	})
}

func (fs *fileSystem) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return fs.on(in.NodeId, func(n *tree.Node) error {
		offset, err := fs.tree.Seek(caller(cancel, &in.InHeader), n, int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}

func (fs *fileSystem) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, code fuse.Status) {
	code = fs.onBoth(in.NodeId, in.NodeIdOut, func(from, to *tree.Node) error {
		count, err := fs.tree.Copy(editor(cancel, &in.InHeader, in.FhOut), from, int64(in.OffIn), to, int64(in.OffOut), int64(min(in.Len, 1<<31)))
		written = uint32(max(count, 0))
		return err
	})
	return written, code
}
