// Package tree is HarmFS without the FUSE protocol: the store's files, and the state of each one's content.
//
// The files on disk are the truth. The tree mirrors their names in memory, which lets it find an item by identity
// and answer for a directory without a system call.
//
// Lock order: Tree.naming, Node.mu of a child, Node.mu of its directory, Tree.discovering, the graph's locks, Tree.mu.
// Tree.mu is never held over I/O.
package tree

import (
	"container/list"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/memo"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// rootID is the identity of the top directory.
const rootID = 1

// A file of any output is not contracted unasked within restFor of an access, so that stat and open agree.
const restFor = 5 * time.Second

// Kernel is what the tree asks of a mount.
type Kernel interface {
	// Pass registers a file for passthrough. It returns 0 if passthrough is not to be had.
	Pass(fd int) int32
	Unpass(backingID int32)
	// TryPass says why a file cannot be registered.
	TryPass(fd int) error
	// Store puts a file's whole content in the kernel's page cache.
	Store(node int64, data []byte) bool
	// Stale tells the kernel to ask for a node's attributes again.
	Stale(node int64)
	// Replaced tells the kernel to drop a file's pages too. No lock may be held.
	Replaced(node int64)
	// Appeared tells the kernel of a name that did not come through it. No lock may be held.
	Appeared(dir int64, name string)
	// Path is where programs find the volume, or "" if they no longer do.
	Path() string
}

// Tree is the files of one store.
type Tree struct {
	root  *Node
	store store.Store
	// storeFD is the store on the same mount as every other descriptor, which a hard link needs.
	storeFD int
	syncFD  int
	modes   *backing.Modes
	salt    uint64
	runtime *shim.Link
	kernel  Kernel
	chunks  *memo.Cache[chunkKey]
	ahead   readAhead
	buffers sync.Pool

	// Graph is the motifs of the files.
	Graph *lineage.Graph
	// retained is the directory of retained files, once there is one.
	retained atomic.Pointer[Node]
	// cellar is the same for shared content. It exists while the volume syncs.
	cellar       atomic.Pointer[Node]
	makingHidden sync.Mutex
	// mounted is set once kernel is, and anyKin once a file is in the graph.
	mounted, anyKin atomic.Bool
	started         sync.Once
	// naming is held to add a name without the kernel, which otherwise keeps renames and unlinks out of the way.
	naming sync.RWMutex

	// Budget holds writers back.
	Budget  *shim.Budget
	changes chan struct{}

	// generations hands out numbers that never repeat, although identities can. No generation is below epoch, so a
	// proof made for one runtime is void for the next.
	generations, epoch atomic.Int64
	// edition grows with every change that a backup would have.
	edition atomic.Int64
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
	vacancies map[place]vacancy
	// shares has the shared files by their content.
	shares map[object.Content][]*Node
	news   news

	ordering ordering
}

type inode struct {
	device, number uint64
}

// Open returns the tree of a store. It reads directories only as they are needed, until Scan is called.
func Open(s store.Store, runtime *shim.Link, log *slog.Logger) (*Tree, error) {
	modes, err := backing.OpenModes(s.Modes())
	if err != nil {
		return nil, err
	}
	t := &Tree{
		store: s, vacancies: map[place]vacancy{}, modes: modes, runtime: runtime, chunks: memo.New[chunkKey](chunkCacheBytes), changes: make(chan struct{}, 1), Budget: runtime.Budget,
		nodes: map[int64]*Node{}, inodes: map[inode]*Node{}, unloaded: map[*Node]error{},
		watched: map[*Node]struct{}{}, unsettled: map[*Node]struct{}{},
	}
	t.shares, t.news.arrived = map[object.Content][]*Node{}, make(chan struct{}, 1)
	t.ordering.devices = rpc.Devices(s.DevicesSocket())
	if err := t.FollowOrdering(); err != nil {
		log.Warn("no file is ordered until the runtime has written its settings anew", "cause", err)
	}
	t.ahead.window.Store(2)
	t.generations.Store(time.Now().UnixNano()) // beyond those of any earlier shim
	t.edition.Store(time.Now().UnixNano())
	t.buffers.New = func() any { return new([smallFile + 1]byte) }
	if t.syncFD, err = unix.Open(string(s), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return nil, &os.PathError{Op: "open", Path: string(s), Err: err}
	}
	_ = disk.RemoveTree(s.Staging()) // what a crash left there is of no use
	if t.Graph, err = lineage.Open(lineage.Options{Host: host{t}, Shelf: shelf(s.Motifs()), Runner: runner{runtime, s}, Rest: restFor, Room: runtime.Budget.Room, Log: log}); err == nil {
		t.storeFD, err = openStore(string(s))
	}
	if err == nil {
		if t.root, err = t.openTop(s.Files()); err == nil {
			_, err = t.openRetained(false)
		}
		if err == nil {
			_, err = t.openCellar(false)
		}
		if err != nil {
			unix.Close(t.storeFD)
		}
	}
	if err != nil {
		unix.Close(t.syncFD)
		return nil, err
	}
	return t, nil
}

// openTop takes in one of the store's own directories. The first is the top of the volume.
func (t *Tree) openTop(path string) (*Node, error) {
	fd, err := unix.Openat(t.storeFD, filepath.Base(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	var st backing.Stat
	if err == nil {
		err = backing.Ref{FD: fd}.Stat(&st)
	}
	if err == nil {
		err = t.modes.Restore(backing.Ref{FD: fd}, &st)
	}
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	if t.root == nil {
		t.salt = st.Ino
	}
	rec, _ := t.modes.ReadRecord(backing.Ref{FD: fd})
	n := t.newNode(&st, rec)
	if t.root == nil {
		n.id = rootID
	}
	n.orphan, n.lookups = fd, 1
	n.dir.fd, n.dir.users, n.dir.top = fd, 1, true
	t.mu.Lock()
	defer t.mu.Unlock()
	t.register(n, &st)
	t.unloaded[n] = nil
	return n, nil
}

// openStore opens the store, if it may, on a private noatime mount. Passthrough reads would otherwise
// move access times that other reads leave alone.
func openStore(path string) (int, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	}
	_ = unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_NOATIME, Attr_clr: unix.MOUNT_ATTR__ATIME})
	return fd, nil
}

// Mounted gives the tree its kernel, before the first file is opened.
func (t *Tree) Mounted(kernel Kernel) {
	t.kernel = kernel
	t.mounted.Store(true)
}

// Path is where programs find the volume, or "".
func (t *Tree) Path() string {
	if !t.mounted.Load() {
		return ""
	}
	return t.kernel.Path()
}

// TryPassthrough says why that is not to be had.
func (t *Tree) TryPassthrough() error {
	if !t.mounted.Load() {
		return errors.New("the volume is not mounted")
	}
	fd, err := unix.Openat(t.storeFD, ".", unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return fmt.Errorf("no file can be made to try it on: %w", err)
	}
	defer unix.Close(fd)
	return t.kernel.TryPass(fd)
}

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
	t.Graph.Close()
	t.ahead.running.Wait()
	err := t.Sync()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.nodes {
		n.closeAll()
	}
	unix.Close(t.storeFD)
	unix.Close(t.syncFD)
	return err
}

// stale has the kernel ask for a node's attributes again, if there is a mount.
func (t *Tree) stale(node int64) {
	if t.mounted.Load() {
		t.kernel.Stale(node)
	}
}
