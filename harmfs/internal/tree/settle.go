package tree

import (
	"errors"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

const (
	// Up to fewFiles are made durable one by one. More share a syncfs.
	fewFiles = 4
	// Of a file that is being expanded, so many bytes at the start stay in the store's page cache.
	cachedBytes = 32 << 20
)

// dropBehind writes out the last chunks of a large held placeholder before end, and takes them out of the store's page cache.
// A reader has them in the mount's, and settling has little left to wait for. It needs n.mu.
func (t *Tree) dropBehind(n *Node, end int64) {
	start := max(cachedBytes, end-2*cachedBytes)
	if _, already := t.ahead.dropping.Load(n); already || !n.contracted() || n.fill == nil || n.fd == none || end <= start {
		return
	}
	// The kernel reports a failed write once to each open file, and the node's must keep it for the fsync.
	fd, err := t.modes.Open(backing.Ref{FD: n.fd}, unix.O_RDONLY)
	if err != nil {
		return
	}
	t.hold(n)
	done := make(chan struct{})
	t.ahead.dropping.Store(n, done)
	t.ahead.running.Go(func() {
		defer close(done)
		err := unix.SyncFileRange(fd, start, end-start, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
		if err == nil {
			_ = unix.Fadvise(fd, start, end-start, unix.FADV_DONTNEED) // it is only advice
		}
		unix.Close(fd)
		n.mu.Lock()
		defer n.mu.Unlock()
		if err != nil {
			t.doubt(n)
		}
		t.unhold(n)
		t.ahead.dropping.Delete(n)
	})
}

// AwaitDrops waits until dropBehind holds no file that would otherwise be closed.
func (t *Tree) AwaitDrops() {
	for key, done := range t.ahead.dropping.Range {
		n := key.(*Node)
		n.mu.Lock()
		alone := n.holds == 1
		if n.mu.Unlock(); alone {
			<-done.(chan struct{})
		}
	}
}

// makeResident expands a held file, and settles it at once. It needs n.mu, and may release it meanwhile.
func (t *Tree) makeResident(caller Caller, n *Node) error {
	if err := t.expand(caller, n); err != nil || !n.contracted() {
		return err
	}
	if err := t.syncFile(n); err != nil || !n.contracted() {
		return err
	}
	return t.markResident(n)
}

// syncFile needs n.mu, and releases it meanwhile.
func (t *Tree) syncFile(n *Node) error {
	t.hold(n)
	defer t.unhold(n)
	fd, err := t.descriptor(n, false)
	if err != nil {
		return err
	}
	n.mu.Unlock()
	err = unix.Fsync(fd)
	n.mu.Lock()
	if err != nil {
		t.doubt(n)
	}
	return err
}

// doubt follows a failure to write a file out. A placeholder's bytes may then be lost, so they are fetched again. It needs n.mu.
func (t *Tree) doubt(n *Node) {
	if n.contracted() && n.backingID == 0 {
		n.distrust()
		t.tell(n)
	} else if n.fill != nil {
		n.fill.doubted = true
	}
}

// distrust takes whatever bytes a placeholder has for leftovers. It needs n.mu.
func (n *Node) distrust() {
	n.fill, n.proven = newFill(n.size), false
	n.fill.leftovers = true
}

// markResident needs n.mu, and the file's bytes durable.
func (t *Tree) markResident(n *Node) error {
	if !n.whole() || n.fill.doubted {
		return unix.EIO
	}
	if n.size == 0 {
		if err := t.at(n, func(r backing.Ref) error { return r.SetMtime(n.rec.Mtime) }); err != nil {
			return err
		}
	}
	made := n.making()
	err := t.writeRecord(n, func(rec *backing.Record) {
		rec.Contracted, rec.Leaning, rec.Hashed = false, false, rec.Hashed || made
		rec.Vouched, rec.Noted = rec.Hashed && n.writers == 0, false
	})
	if err != nil {
		return err
	}
	n.fill = nil
	t.mu.Lock()
	delete(t.unsettled, n)
	t.noteStock(n)
	t.queue(n)
	t.mu.Unlock()
	return t.stopLeaning(n)
}

// A snapshot is a placeholder that had all its bytes at some moment. While fill is the same, it has had them since.
type snapshot struct {
	node *Node
	fill *fill
}

// durably makes the files durable, then runs then on each, under its lock, if it has kept its bytes meanwhile.
// It returns what became of each.
func (t *Tree) durably(files []snapshot, then func(*Node) error) []error {
	together := len(files) > fewFiles && !t.syncFailed.Load() && t.syncAll() == nil && !t.syncFailed.Load()
	results := make([]error, len(files))
	for i, f := range files {
		f.node.mu.Lock()
		if !together && f.node.fill == f.fill {
			results[i] = t.syncFile(f.node)
		}
		if results[i] == nil && f.node.fill != f.fill {
			results[i] = errChanged
		}
		if results[i] == nil {
			results[i] = then(f.node)
		}
		f.node.mu.Unlock()
	}
	return results
}

func (t *Tree) syncAll() error {
	t.syncing.Lock()
	defer t.syncing.Unlock()
	err := unix.Syncfs(t.syncFD)
	if err != nil {
		t.syncFailed.Store(true)
	}
	return err
}

// Settle marks as resident the placeholders that have all their bytes. One that fails is tried again next time.
func (t *Tree) Settle() {
	t.mu.Lock()
	nodes := slices.Collect(maps.Keys(t.unsettled))
	clear(t.unsettled)
	t.mu.Unlock()
	var files []snapshot
	for _, n := range nodes {
		n.mu.Lock()
		if n.contracted() && n.whole() {
			files = append(files, snapshot{node: n, fill: n.fill})
		}
		n.mu.Unlock()
	}
	for i, err := range t.durably(files, t.markResident) {
		if err != nil && !errors.Is(err, errChanged) && !errors.Is(err, unix.ESTALE) {
			t.unsettle(files[i].node)
		}
	}
}

// Sync settles, and makes everything that has happened so far durable.
func (t *Tree) Sync() error {
	t.Settle()
	return t.syncAll()
}
