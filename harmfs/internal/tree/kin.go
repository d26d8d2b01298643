package tree

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
)

// kin is the part of a node that concerns the graph of motifs. It is under Node.mu.
//
// For such a file the hash in the record is no hint but a seal: it is durably taken away before the first write.
type kin struct {
	// dirty says that that has been done.
	dirty bool
	// leaning says that the record says so, in memory or on the disk.
	leaning bool
	// making says that the record's hash, although not marked as set, is of content that a motif has just given.
	// unkept says that there was no room for that, so that it is read from the motif.
	making, unkept bool
	// lastDir is where its last name was, if that has been taken since the mount.
	lastDir *Node
	// turn is set while a call is taking the file's content or a name. It is closed when that is done.
	turn chan struct{}
	// pins keep a motif's output staged while the file is held.
	pins map[object.Content]func()
	// resized says that the kernel may have an old size, and bounced has the threads that were sent back for it.
	resized bool
	bounced map[uint32]bool
}

var emptyContent = object.Content{Hash: object.Sum(nil)}

// bind puts a file in the graph. The caller tells the graph of it.
func (t *Tree) bind(n *Node) *kin {
	if n.kin.Load() == nil {
		t.anyKin.Store(true)
		n.kin.Store(&kin{leaning: n.damage != nil || n.rec != nil && n.rec.Leaning, pins: map[object.Content]func(){}, bounced: map[uint32]bool{}})
	}
	return n.kin.Load()
}

// The following need n.mu.

func (n *Node) making() bool { return n.kin.Load() != nil && n.kin.Load().making && n.contracted() }
func (n *Node) unmade() bool { return n.contracted() && n.rec.Leaning && !n.rec.Hashed }
func (n *Node) sealed() bool {
	return n.kin.Load() != nil && n.damage == nil && n.rec != nil && (n.rec.Hashed || n.making())
}

func (n *Node) sealedContent() object.Content {
	if n.size == 0 {
		return emptyContent
	}
	return n.content()
}

func (t *Tree) state(n *Node) lineage.State {
	k := n.kin.Load()
	names, retained := t.places(n)
	s := lineage.State{
		Named: names > 0, Retained: retained, Sealed: n.sealed(), Whole: n.damage == nil && n.whole(), Leaning: k.leaning,
		Unmade: n.unmade() && (!k.unkept || !n.making()), Mapped: n.mappedWritable, Owner: int32(n.owner),
	}
	if s.Sealed {
		s.Content = n.sealedContent()
	}
	return s
}

// tell gives the graph a file's state.
func (t *Tree) tell(n *Node) {
	if n.kin.Load() != nil && t.Node(n.id) == n {
		t.Graph.Note(n.id, t.state(n))
	}
}

// syncRecord makes the record durable, without letting go of the lock.
func (t *Tree) syncRecord(n *Node) error {
	return t.working(n, func() error {
		fd, err := t.descriptor(n, false)
		if err == nil {
			err = unix.Fsync(fd)
		}
		return err
	})
}

// stopLeaning tells the graph, once it is durable, that a record no longer says leaning.
func (t *Tree) stopLeaning(n *Node) error {
	k := n.kin.Load()
	if k == nil {
		return nil
	}
	defer t.tell(n)
	if k.making = n.making(); k.leaning && (n.rec == nil || !n.rec.Leaning) {
		if err := t.syncRecord(n); err != nil {
			return err
		}
		k.leaning = false
	}
	return nil
}

// markLeaning records that a file's motifs are all that it needs, if the graph agrees.
func (t *Tree) markLeaning(n *Node) error {
	k := n.kin.Load()
	if k == nil || n.rec == nil || n.share != nil {
		return errChanged
	}
	t.tell(n)
	ok, unmade := t.Graph.Lean(n.id)
	if !ok {
		return errChanged
	}
	unkept := k.unkept && n.making() // nothing has proven that it can be made again
	err := t.writeRecord(n, func(rec *backing.Record) { rec.Contracted, rec.Leaning, rec.Hashed = true, true, !unmade && !unkept })
	if err == nil {
		k.leaning, k.making = true, unkept && !unmade
	}
	return err
}

// startGraph is for the end of a scan. all says that every directory could be read.
func (t *Tree) startGraph(all bool) {
	t.mu.Lock()
	var nodes []*Node
	if t.anyKin.Load() {
		nodes = slices.Collect(maps.Values(t.nodes))
	}
	t.mu.Unlock()
	for _, n := range nodes {
		if n.kin.Load() != nil {
			n.mu.Lock()
			t.tell(n)
			n.mu.Unlock()
		}
	}
	t.Graph.Unreadable(!all)
	t.started.Do(t.Graph.Start)
}

// Derived reports whether a file's content and attributes can change without a call to the shim.
func (t *Tree) Derived(n *Node) bool { return n.kin.Load() != nil && t.Graph.Standing(n.id).Derived }

// Freshen makes a derived file anew if an input has changed.
func (t *Tree) Freshen(caller Caller, n *Node) error {
	if !t.Derived(n) {
		return nil
	}
	n.mu.Lock()
	unmade := n.unmade()
	n.mu.Unlock()
	if names, _ := t.places(n); names == 0 || !unmade && t.Graph.Watching(caller.PID) != nil || caller.UID != uint32(os.Geteuid()) && caller.linking() {
		return nil
	}
	return caller.attend(func(ctx context.Context) error { return t.Graph.Freshen(ctx, n.id) })
}

// attend runs work until it ends or the program is killed. Its errors carry no errno, so that programs see EIO.
func (c Caller) attend(work func(context.Context) error) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if c.Locked {
		ctx = lineage.OnCopies(ctx) // a run could otherwise wait, in the kernel, for one who waits for the program
	}
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = work(ctx)
	}()
	if !c.await(done, nil) {
		return unix.EINTR
	} else if err != nil {
		return errors.New(err.Error())
	}
	return nil
}

// admitOpen tells the graph what a motif's command opens, and sends an open back once if a motif has changed the
// file's size. The kernel then looks the name up again, and so learns the size before sendfile or mmap rely on it.
// It needs n.mu.
func (t *Tree) admitOpen(caller Caller, n *Node, flags int) error {
	if watcher := t.Graph.Watching(caller.PID); watcher != nil {
		t.restat(n)
		if !watcher.Opening(n.id, n.edits, flags&unix.O_TRUNC == 0 && flags&unix.O_ACCMODE != unix.O_WRONLY) {
			return unix.ENOENT
		}
	}
	if k := n.kin.Load(); k != nil && k.bounced[caller.PID] {
		delete(k.bounced, caller.PID)
		k.resized = false
	} else if k != nil && k.resized && flags&unix.O_TRUNC == 0 {
		k.bounced[caller.PID] = true
		return unix.ESTALE
	}
	if flags&unix.O_ACCMODE != unix.O_RDONLY {
		n.writer = caller.PID
	}
	return nil
}
