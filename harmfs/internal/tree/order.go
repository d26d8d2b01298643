package tree

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// An open that has been sent back counts as ordered for so long, and a runtime that is down is waited for so long.
const bounceLasts, runtimePatience = 2 * time.Second, 5 * time.Second

// idleAfter is how long a handle that has not written keeps other devices' writes out.
const idleAfter = time.Second

// ordering is what the shim does for names whose consistency is not eventual: it asks the runtime before they are used,
// and after they have changed.
type ordering struct {
	// policies is nil while there are no such names.
	policies atomic.Pointer[config.Policies]
	devices  *rpc.Client[wire.Devices]
	// underLock counts the calls during which the kernel holds a directory locked.
	underLock atomic.Int32
	// bounced has a bounce for each thread whose call has been sent back.
	bounced sync.Map
}

type bounce struct {
	name string
	at   time.Time
}

// An orderedFile is the part of a node that has been used under such a name. It is under Node.mu.
type orderedFile struct {
	// name outlasts that of the node, if sync gives it to another.
	name    string
	writers map[uint64]*orderedWriter
}

type orderedWriter struct {
	opener   uint32
	openedAt time.Time
	// emptied says that its open has made or emptied the file, and wrote that it has changed that since the last commit.
	emptied, wrote bool
	// closed says that it has been flushed since, so that the file may be published before the kernel releases it.
	closed bool
}

// FollowOrdering reads the store's file for that.
func (t *Tree) FollowOrdering() error {
	policies, err := config.ReadPolicies(t.store.Ordering())
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		t.ordering.policies.Store(policies)
		return nil
	}
	return err
}

func (t *Tree) levelOf(name string) config.Level {
	if policies := t.ordering.policies.Load(); policies != nil && name != "" {
		if c := policies.ConsistencyOf(name); c != nil {
			return c.Level
		}
	}
	return config.Eventual
}

// Ordered returns the path of a name in a directory, if that has a level. Otherwise it is empty.
func (t *Tree) Ordered(dir *Node, name string) (string, config.Level) {
	if t.ordering.policies.Load() == nil || name == "" {
		return "", config.Eventual
	}
	t.mu.Lock()
	name = path.Join(t.path(dir), name)
	t.mu.Unlock()
	if level := t.levelOf(name); level != config.Eventual {
		return name, level
	}
	return "", config.Eventual
}

// orderedName is the same for a node that is no directory. It needs n.mu.
func (t *Tree) orderedName(n *Node) (name string) {
	if t.ordering.policies.Load() == nil || n.dir != nil {
		return ""
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range n.links {
		if name = path.Join(t.path(l.parent), l.name); !t.hidden(l) && t.levelOf(name) != config.Eventual {
			return name
		}
	}
	if n.superseded && n.ordered != nil && t.levelOf(n.ordered.name) != config.Eventual {
		return n.ordered.name
	}
	return ""
}

// markOrdered needs n.mu.
func (t *Tree) markOrdered(n *Node) (name string) {
	if name = t.orderedName(n); name != "" && n.ordered == nil {
		n.ordered = &orderedFile{writers: map[uint64]*orderedWriter{}}
	}
	if name != "" {
		n.ordered.name = name
	}
	return name
}

// Order waits for the runtime. Whatever the cause of a refusal, which status gives, programs see ENETUNREACH.
// No lock may be held, but the kernel's on a directory if inDirectory says so.
func (t *Tree) Order(caller Caller, name string, moment wire.Moment, inDirectory bool) error {
	if level := t.levelOf(name); level == config.Eventual || level == config.Bounded && moment == wire.Moment_READING {
		return nil
	} else if inDirectory {
		t.ordering.underLock.Add(1)
		defer t.ordering.underLock.Add(-1)
	}
	err := caller.attend(func(ctx context.Context) error {
		for began := time.Now(); ; {
			err := t.ordering.devices.Do(ctx, func(d wire.Devices, _ []byte) error { return d.Order(ctx, []byte(name), moment) })
			if !errors.Is(err, rpc.ErrUnreachable) || time.Since(began) > runtimePatience || !wake.Sleep(ctx, 50*time.Millisecond, nil) {
				return err
			}
		}
	})
	if err != nil && !errors.Is(err, unix.EINTR) {
		return unix.ENETUNREACH
	}
	return err
}

// orderNode comes before a use of a node that the kernel has looked up. If the name has since come to stand for another,
// ESTALE has the kernel look again. It does that only once, so the second try is let through.
func (t *Tree) orderNode(caller Caller, n *Node, moment wire.Moment) (name string, err error) {
	if t.ordering.policies.Load() == nil {
		return "", nil
	}
	n.mu.Lock()
	name = t.markOrdered(n)
	n.mu.Unlock()
	if last, was := t.ordering.bounced.LoadAndDelete(caller.PID); name == "" || was && last.(bounce).name == name && time.Since(last.(bounce).at) < bounceLasts {
		return name, nil
	} else if err := t.Order(caller, name, moment, false); err != nil {
		return name, err
	}
	if now, _ := t.resolve(name); now != n && t.levelOf(name) == config.Sequential {
		t.ordering.bounced.Store(caller.PID, bounce{name, time.Now()})
		return name, unix.ESTALE
	}
	return name, nil
}

// InOrder runs a change of a node's attributes. While the file is open for writing, that counts when it is closed.
func (t *Tree) InOrder(caller Caller, n *Node, change func() error) error {
	if t.ordering.policies.Load() == nil {
		return change()
	}
	n.mu.Lock()
	open := n.isBusy()
	if open {
		n.ordered.edited(0)
	}
	if n.mu.Unlock(); open {
		return change()
	}
	name, err := t.orderNode(caller, n, wire.Moment_WRITING)
	if err == nil {
		err = change()
	}
	if err == nil {
		_ = t.Order(caller, name, wire.Moment_WRITTEN, false) // it has been done, and is committed later
	}
	return err
}

// orderHandle follows hand. It needs n.mu.
func (n *Node) orderHandle(caller Caller, h *Handle, emptied bool) {
	if h.Ordered = n.ordered != nil && h.Writer; h.Ordered {
		n.ordered.writers[caller.Handle] = &orderedWriter{opener: caller.process(), openedAt: time.Now(), emptied: emptied}
	}
}

// edited notes a change through a handle, or with 0 through any that is still in use.
func (o *orderedFile) edited(handle uint64) {
	if o == nil {
		return
	}
	for number, w := range o.writers {
		if number == handle || handle == 0 && !w.closed {
			w.wrote, w.closed = true, false
		}
	}
}

// restingWriters counts those that have nothing to commit, so that sync need not wait for them.
func (o *orderedFile) restingWriters() (count int) {
	if o == nil {
		return 0
	}
	for _, w := range o.writers {
		if w.closed || !w.wrote && !w.emptied && time.Since(w.openedAt) > idleAfter {
			count++
		}
	}
	return count
}

// drainMappings has the kernel write what a writer that seems to rest has stored through a mapping. No lock may be held.
func (t *Tree) drainMappings(n *Node) {
	n.mu.Lock()
	resting := n.ordered.restingWriters()
	if n.mu.Unlock(); resting > 0 && t.mounted.Load() {
		t.kernel.Replaced(n.id)
	}
}

// Flush is a close of one of a handle's descriptors. A shell closes one between emptying a file and writing it, and so
// does a child at its exec; the empty file is no write yet.
func (t *Tree) Flush(caller Caller, n *Node) error {
	n.mu.Lock()
	var w *orderedWriter
	if n.ordered != nil {
		w = n.ordered.writers[caller.Handle]
	}
	name, edits := t.orderedName(n), n.edits
	if w == nil || name == "" || !w.wrote && (!w.emptied || w.opener != caller.process() || caller.writesTo(path.Base(name))) {
		n.mu.Unlock()
		return nil
	}
	w.closed = true
	t.restat(n)
	n.mu.Unlock()
	err := t.Order(caller, name, wire.Moment_WRITTEN, false)
	n.mu.Lock()
	defer n.mu.Unlock()
	if err == nil && edits == n.edits && w.closed {
		w.wrote, w.emptied = false, false
	}
	return err
}

// announceInOrder does not wait for a directory whose lock a call to Order has, since that may be waiting for sync.
func (t *Tree) announceInOrder(p place) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		t.kernel.Appeared(p.dir.id, p.name)
	}()
	for t.ordering.underLock.Load() == 0 {
		select {
		case <-done:
			return
		case <-time.After(5 * time.Millisecond):
		}
	}
}
