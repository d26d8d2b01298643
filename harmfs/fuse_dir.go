package harmfs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
)

// The least that an entry takes in a reply, without attributes and with.
const (
	leastEntry     = 32
	leastPlusEntry = leastEntry + 128
)

// OpenDir tells the kernel never to ask again, if it can do without: a listing needs no state but its offset.
func (fs *fileSystem) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if fs.kernel.server.KernelSettings().Flags64()&fuse.CAP_NO_OPENDIR_SUPPORT != 0 {
		return fuse.ENOSYS
	}
	out.OpenFlags = fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
	return fuse.OK
}

// list gives entries to add until it reports that the reply is full.
func (fs *fileSystem) list(in *fuse.ReadIn, least uint32, add func(fuse.DirEntry, *tree.Node) bool) fuse.Status {
	return fs.on(in.NodeId, func(dir *tree.Node) error {
		entries, err := fs.tree.List(dir, in.Offset, int(in.Size/least)+1)
		for _, e := range entries {
			if !add(fuse.DirEntry{Name: e.Name, Mode: e.Kind, Ino: e.Inode, Off: e.Offset}, e.Node) {
				break
			}
		}
		return err
	})
}

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, leastEntry, func(entry fuse.DirEntry, _ *tree.Node) bool { return out.AddDirEntry(entry) })
}

func (fs *fileSystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, leastPlusEntry, func(entry fuse.DirEntry, n *tree.Node) bool {
		attributes := out.AddDirLookupEntry(entry)
		if attributes != nil && n != nil {
			// Without attributes the name is still listed, and a look-up will give the error.
			_ = fs.fillEntry(attributes, func(st *backing.Stat) (*tree.Node, error) { return n, fs.tree.Introduce(n, st) })
		}
		return attributes != nil
	})
}

func (fs *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.on(in.NodeId, fs.tree.SyncDir)
}
