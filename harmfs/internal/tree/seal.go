package tree

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
)

// releasePatience is how long the release of a handle may take to arrive after its close has returned.
const releasePatience = 2 * time.Second

// editing is the part of a node that says whether it is being written. It is under Node.mu.
type editing struct {
	// edits counts the changes of its content, and writing the calls that are changing that, or taking a name from it.
	edits   int64
	writing int32
	// writer is the thread that last opened it for writing.
	writer uint32
	// inherited says that a writer has passed its handle on.
	inherited bool
	// unfinished are the open handles that have written to it.
	unfinished []edit
}

type edit struct {
	handle uint64
	thread uint32
}

// wrote needs n.mu.
func (n *Node) wrote(caller Caller) {
	if caller.Handle != 0 && !slices.ContainsFunc(n.unfinished, func(e edit) bool { return e.handle == caller.Handle }) {
		n.unfinished = append(n.unfinished, edit{caller.Handle, cmp.Or(caller.PID, n.writer)})
	}
}

// finished needs n.mu.
func (n *Node) finished(handle uint64) {
	if n.unfinished = slices.DeleteFunc(n.unfinished, func(e edit) bool { return e.handle == handle }); len(n.unfinished) == 0 {
		n.unfinished = nil
	}
}

// takeTurn waits until no other call is taking the content or a name of a file in the graph. It needs n.mu, and
// releases it meanwhile. So does done, which does not.
func (t *Tree) takeTurn(caller Caller, n *Node) (needs lineage.Needs, done func(), err error) {
	k := n.kin.Load()
	for wait := t.Graph.Ready(); wait != nil; wait = k.turn {
		n.mu.Unlock()
		alive := caller.await(wait, nil)
		n.mu.Lock()
		if !alive {
			return needs, nil, unix.EINTR
		}
	}
	k.turn = make(chan struct{})
	pass := func() {
		close(k.turn)
		k.turn = nil
	}
	if t.restat(n); !k.dirty && !n.sealed() && n.damage == nil && !n.contracted() && t.Graph.Sought(n.id) {
		t.hold(n)
		err = t.seal(t.Graph.Context(), n, true)
		if t.unhold(n); err != nil {
			pass()
			return needs, nil, err
		}
	}
	needs, changed := t.Graph.Changing(n.id)
	return needs, func() {
		t.tell(n)
		changed()
		pass()
	}, nil
}

// beginEdit comes before any change of a held file's content, and runs ready to make it writable. Unless it fails,
// the caller must lower n.writing after the change. It needs n.mu, and may release it meanwhile.
func (t *Tree) beginEdit(caller Caller, n *Node, ready func() error) (err error) {
	n.writing++
	n.ordered.edited(caller.Handle)
	err = t.unshare(caller, n, func() error {
		if k := n.kin.Load(); k != nil && !k.dirty {
			return t.unseal(caller, n, ready)
		}
		return ready()
	})
	if err != nil {
		n.writing--
		return err
	}
	n.edits++
	n.wrote(caller)
	return nil
}

func (t *Tree) unseal(caller Caller, n *Node, ready func() error) error {
	needs, done, err := t.takeTurn(caller, n)
	if err != nil {
		return err
	}
	defer done()
	k, before := n.kin.Load(), t.state(n)
	if k.dirty {
		return ready()
	}
	if needs.Content {
		err = t.retainCopy(caller, n)
	}
	if err == nil {
		err = ready()
	}
	if err == nil && n.rec != nil {
		if err = t.writeRecord(n, func(rec *backing.Record) { rec.Hashed = false }); err == nil {
			err = t.syncRecord(n)
		}
	}
	if err != nil {
		return err
	}
	k.dirty, k.leaning = true, false
	t.tell(n)
	t.Graph.Written(n.id, before)
	return nil
}

// awaitQuiet fails with ErrBusy if a held file is in the middle of being written. It needs n.mu, and releases it meanwhile.
func (t *Tree) awaitQuiet(ctx context.Context, n *Node) error {
	return t.awaitRelease(ctx, n, func() (quiet bool, open []edit) {
		if open = n.unfinished; n.writers > 0 && n.backingID != 0 {
			open = []edit{{thread: n.writer}}
		}
		return n.writing == 0 && (n.sealed() || len(open) == 0 && (!n.mappedWritable || n.handles > 0)), open
	})
}

// awaitNoWriter fails with ErrBusy if a held file is open for writing: its mapping, or its idea of the file's end,
// would not survive new content. It needs n.mu, and releases it meanwhile.
func (t *Tree) awaitNoWriter(ctx context.Context, n *Node) error {
	return t.awaitRelease(ctx, n, func() (bool, []edit) { return n.writers == 0 || n.unmade(), []edit{{thread: n.writer}} })
}

// awaitRelease waits for look to say quiet, for as long as the handles that it names may have been closed already.
func (t *Tree) awaitRelease(ctx context.Context, n *Node, look func() (quiet bool, open []edit)) error {
	stillOpen := func(e edit) bool { return hasOpenForWriting(e.thread, n.inode.number) }
	for began := time.Now(); ; {
		t.observe(n)
		switch quiet, open := look(); {
		case quiet:
			return nil
		case n.writers == 0 && n.writing == 0, slices.ContainsFunc(open, stillOpen), ctx.Err() != nil:
			return lineage.ErrBusy
		case time.Since(began) > releasePatience, n.inherited && time.Since(began) > releasePatience/20:
			n.inherited = len(open) > 0
			return lineage.ErrBusy
		}
		n.mu.Unlock()
		time.Sleep(2 * time.Millisecond)
		n.mu.Lock()
	}
}

var descriptorInfo = lazy.Regexp(`(?s)\nflags:\t[0-7]*[12]\n.*\nino:\t(\d+)\n`)

// hasOpenForWriting tells a handle that is still open from one whose release is on its way.
func hasOpenForWriting(thread uint32, inode uint64) bool {
	dir := fmt.Sprintf("/proc/%d/fdinfo/", thread)
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries[:min(len(entries), 1024)] {
		info, _ := os.ReadFile(dir + entry.Name())
		if match := descriptorInfo().FindSubmatch(info); match != nil && string(match[1]) == strconv.FormatUint(inode, 10) {
			return true
		}
	}
	return false
}

// Seal implements lineage.Host.
func (h host) Seal(ctx context.Context, item int64) (facts lineage.Facts, err error) {
	err = h.withHeld(item, func(n *Node) error {
		for tries := 0; !n.sealed() || tries == 0; tries++ {
			if h.restat(n); n.sealed() {
				break
			}
			if err := h.awaitQuiet(ctx, n); err != nil {
				return err
			} else if tries == 3 {
				return lineage.ErrBusy
			} else if err := h.seal(ctx, n, false); err != nil {
				return err
			}
		}
		var st backing.Stat
		err := h.stat(n, &st)
		facts = lineage.Facts{
			Content: n.sealedContent(), Edits: n.edits, Mode: int32(st.Mode & 0o777), UID: int32(st.Uid), GID: int32(st.Gid), ModifiedAt: nanoseconds(st.Mtime),
		}
		return err
	})
	return facts, err
}

// seal does nothing if the file is written meanwhile. With hasTurn, the writers are all waiting for the caller.
// It needs n.mu, and releases it meanwhile.
func (t *Tree) seal(ctx context.Context, n *Node, hasTurn bool) error {
	switch {
	case n.damage != nil:
		return n.damage
	case n.unmade():
		return errUnmade
	case n.sealed():
		return nil
	}
	if !n.contracted() {
		fd, err := t.descriptor(n, false)
		if err != nil {
			return err
		}
		edits, size := n.edits, n.size
		n.mu.Unlock()
		content, err := identify(ctx, fd, size)
		if err == nil {
			err = unix.Fsync(fd)
		}
		n.mu.Lock()
		if t.restat(n); err != nil || n.edits != edits || n.writing > 0 && !hasTurn || n.contracted() {
			return err
		} else if n.vouched() && n.rec.Hash != content.Hash {
			return errRotten
		}
		if err := t.writeRecord(n, func(rec *backing.Record) { rec.Hashed, rec.Hash = true, content.Hash }); err != nil {
			return err
		}
	}
	t.bind(n).dirty = false
	if err := t.syncRecord(n); err != nil {
		n.rec.Hashed = n.contracted() || n.share != nil
		return err
	}
	t.tell(n)
	return nil
}

func identify(ctx context.Context, fd int, size int64) (object.Content, error) {
	var hasher object.Hasher
	buffer := make([]byte, min(size, object.ChunkSize))
	for offset := int64(0); offset < size && ctx.Err() == nil; offset += object.ChunkSize {
		got, err := backing.ReadAt(fd, buffer, offset)
		if err != nil {
			return object.Content{}, err
		}
		_, _ = hasher.Write(buffer[:got])
	}
	content, _ := hasher.Finish()
	return content, ctx.Err()
}
