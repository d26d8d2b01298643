// Package tree is HarmFS without the FUSE protocol: the store's files, and the state of each one's content.
//
// The files on disk are the truth. The tree mirrors their names in memory, which lets it find an item by identity
// and answer for a directory without a system call.
//
// Lock order: Node.mu of a child, Node.mu of its directory, Tree.discovering, Tree.mu. Tree.mu is never held over I/O.
package tree

import (
	"container/list"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/memo"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// RootID is the identity of the top directory.
const RootID = 1

// Kernel is what the tree asks of a mount.
type Kernel interface {
	// Pass registers a file for passthrough. It returns 0 if passthrough is not to be had.
	Pass(fd int) int32
	Unpass(backingID int32)
	// Store puts a file's whole content in the kernel's page cache.
	Store(node int64, data []byte) bool
	// Stale tells the kernel to ask for a node's attributes again.
	Stale(node int64)
}

// Runtime is what the tree asks of the runtime.
type Runtime interface {
	// Fetch calls use for each range, in order. data is nil if the range is zeros, and valid only during the call.
	Fetch(ranges []*wire.Range, use func(i int, data []byte, zeros int64, err error))
}

// Tree is the files of one store.
type Tree struct {
	root    *Node
	syncFD  int
	modes   *backing.Modes
	salt    uint64
	runtime Runtime
	kernel  Kernel
	chunks  *memo.Cache[chunkKey]
	ahead   readAhead
	buffers sync.Pool

	// Budget holds writers back.
	Budget Budget
	// Changes receives when there is something to report.
	Changes chan struct{}

	// generations hands out numbers that never repeat, although identities can. No generation is below epoch, so a
	// proof made for one runtime is void for the next.
	generations, epoch atomic.Int64
	// syncFailed is set for good once syncfs has reported an error, which it does only once for all files.
	syncFailed atomic.Bool
	syncing    sync.Mutex
	// discovering keeps two directories from both taking in a file that is linked in each.
	discovering sync.Mutex

	mu      sync.Mutex
	nodes   map[int64]*Node
	inodes  map[inode]*Node
	idleFDs list.List // of the directories whose descriptor is open and unused, oldest first
	// unloaded are the directories not read yet, with the reason if a try has failed.
	unloaded map[*Node]error
	pins     int
	changed  []*Node
	removed  []int64
	// watched are the files that can change without a call to the shim.
	watched map[*Node]struct{}
	// unsettled are the files that have all their bytes but whose record still says contracted.
	unsettled map[*Node]struct{}
}

type inode struct {
	device, number uint64
}

// Open returns the tree of a store. It reads directories only as they are needed, until Scan is called.
func Open(s store.Store, runtime Runtime) (*Tree, error) {
	modes, err := backing.OpenModes(s.Modes())
	if err != nil {
		return nil, err
	}
	t := &Tree{
		modes: modes, runtime: runtime, chunks: memo.New[chunkKey](chunkCacheBytes), Changes: make(chan struct{}, 1),
		nodes: map[int64]*Node{}, inodes: map[inode]*Node{}, unloaded: map[*Node]error{},
		watched: map[*Node]struct{}{}, unsettled: map[*Node]struct{}{},
	}
	t.Budget.init()
	t.ahead.window.Store(2)
	t.generations.Store(time.Now().UnixNano()) // beyond those of any earlier shim
	t.buffers.New = func() any { return new([smallFile + 1]byte) }
	if t.syncFD, err = unix.Open(string(s), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return nil, &os.PathError{Op: "open", Path: string(s), Err: err}
	}
	fd, err := openRoot(s.Files())
	var st backing.Stat
	if err == nil {
		err = backing.Ref{FD: fd}.Stat(&st)
	}
	if err == nil {
		err = modes.Restore(backing.Ref{FD: fd}, &st)
	}
	if err != nil {
		unix.Close(t.syncFD)
		return nil, &os.PathError{Op: "open", Path: s.Files(), Err: err}
	}
	t.salt = st.Ino
	rec, _ := modes.ReadRecord(backing.Ref{FD: fd})
	t.root = t.newNode(&st, rec)
	t.root.id, t.root.orphan, t.root.lookups = RootID, fd, 1
	t.root.dir.fd, t.root.dir.users = fd, 1
	t.mu.Lock()
	defer t.mu.Unlock()
	t.register(t.root, &st)
	t.unloaded[t.root] = nil
	return t, nil
}

// openRoot opens the top directory, if it may, on a private noatime mount. Passthrough reads would otherwise
// move access times that other reads leave alone.
func openRoot(path string) (int, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	}
	_ = unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_NOATIME, Attr_clr: unix.MOUNT_ATTR__ATIME})
	return fd, nil
}

// Mounted gives the tree its kernel, before the first file is opened.
func (t *Tree) Mounted(kernel Kernel) { t.kernel = kernel }

// Node returns the node of an identity, or nil.
func (t *Tree) Node(id int64) *Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.nodes[id]
}

// Statfs describes the file system under the store.
func (t *Tree) Statfs(st *unix.Statfs_t) error { return unix.Fstatfs(t.syncFD, st) }

// Close makes everything durable, and releases the descriptors. No other call may be under way.
func (t *Tree) Close() error {
	t.ahead.running.Wait()
	err := t.Sync()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.nodes {
		n.closeAll()
	}
	unix.Close(t.syncFD)
	return err
}
