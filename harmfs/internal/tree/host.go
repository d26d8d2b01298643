package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// host implements lineage.Host.
type host struct{ *Tree }

func ownWork(ctx context.Context) Caller { return Caller{Interrupted: ctx.Done()} }

func (h host) Mount() string { return h.Path() }

func (h host) Report(item int64) {
	if n := h.Node(item); n != nil {
		h.report(n)
	}
}

func (h host) Derived(item int64) {
	h.stale(item)
}

func (h host) Sync() error { return h.syncAll() }

func (h host) Create(name string, account *wire.Account, mode uint32, commit func(item int64) error) (int64, error) {
	dir, err := h.Find(account, name, lineage.ToCreate)
	parent, base := h.Node(dir), path.Base(name)
	if err != nil || parent == nil {
		return 0, cmp.Or(err, error(errGone))
	}
	var st backing.Stat
	caller := Caller{UID: uint32(account.UID), GID: uint32(account.Gid)}
	n, err := h.create(caller, parent, "", Spec{Mode: mode & 0o777}, &st, openNew(0))
	if err != nil {
		return 0, err
	}
	defer h.Forget(n.id, 1)
	n.mu.Lock()
	err = h.writeRecord(n, func(rec *backing.Record) { rec.Contracted, rec.Leaning = true, true })
	if h.bind(n); err == nil {
		err = h.syncRecord(n)
	}
	h.tell(n)
	h.unhold(n)
	n.mu.Unlock()
	if err == nil {
		err = commit(n.id)
	}
	if err != nil {
		return 0, err
	}
	h.naming.Lock()
	err = h.Link(caller, n, parent, base, &st)
	h.naming.Unlock()
	if err != nil {
		return 0, err
	}
	h.Forget(n.id, 1)
	h.kernel.Appeared(parent.id, base)
	return n.id, h.SyncDir(parent)
}

func (h host) Replaceable(ctx context.Context, item int64) error {
	return h.withHeld(item, func(n *Node) error {
		return h.awaitNoWriter(ctx, n)
	})
}

// despiteQuota is for a copy of content that is about to be replaced, and so takes no more room for long.
func despiteQuota(ctx context.Context, keep func(Caller) error) error {
	caller := ownWork(ctx)
	if err := keep(caller); !errors.Is(err, unix.EDQUOT) {
		return err
	}
	caller.Writeback = true
	return keep(caller)
}

func (h host) Install(ctx context.Context, item int64, i lineage.Installation) error {
	var read bool
	err := h.withHeld(item, func(n *Node) error {
		needs, done, err := h.takeTurn(ownWork(ctx), n)
		if err != nil {
			return err
		}
		wanted := i.Wanted() && !n.kin.Load().dirty
		if h.observe(n); wanted && n.mapped {
			err = errors.New("a program has had it open since before it had this motif; close it there")
		} else if wanted && needs.Content {
			err = despiteQuota(ctx, func(c Caller) error { return h.retainCopy(c, n) })
		}
		if wanted && err == nil && n.writers > 0 && !n.unmade() {
			err = lineage.ErrBusy
		}
		if wanted && err == nil {
			err = despiteQuota(ctx, func(c Caller) error { return h.unshare(c, n, func() error { return nil }) })
		}
		if wanted && err == nil {
			read, err = n.handles > 0, h.replace(n, i)
		}
		if done(); err != nil || !wanted || i.Placeholder && i.Content.Size > 0 {
			return err
		}
		if err = h.makeResident(ownWork(ctx), n); n.making() && disk.IsFull(err) {
			n.kin.Load().unkept, err = true, nil
			h.tell(n)
		}
		return err
	})
	if read && h.mounted.Load() {
		h.kernel.Replaced(item)
	}
	return err
}

// replace makes a held file a placeholder for new content. Until that is resident the record on disk says unmade,
// so after a crash the motif simply runs again. It needs n.mu and the turn.
func (t *Tree) replace(n *Node, i lineage.Installation) error {
	fd, err := t.descriptor(n, true)
	if err != nil {
		return err
	}
	k, now := n.kin.Load(), time.Now()
	err = t.writeRecord(n, func(rec *backing.Record) {
		rec.Contracted, rec.Leaning, rec.Hashed, rec.Hash = true, true, false, i.Content.Hash
		rec.Ctime, rec.Mtime = now.UnixNano(), unix.StatxTimestamp{Sec: now.Unix(), Nsec: uint32(now.Nanosecond())}
		rec.Blocks = uint64(roundUp(i.Content.Size) / 512)
	})
	if err != nil {
		return err
	}
	defer t.restat(n)
	k.leaning, k.making, k.unkept, k.resized = true, false, false, k.resized || n.size != i.Content.Size
	n.edits, n.usedAt, n.used = n.edits+1, now.UnixNano(), true
	n.cached.Store(false)
	n.distrust()
	t.voidProof(n)
	t.report(n)
	if err := unix.Fsync(fd); err != nil {
		return err
	}
	if err := errors.Join(clearSetID(Caller{}, n, backing.Ref{FD: fd}), unix.Ftruncate(fd, 0), unix.Ftruncate(fd, i.Content.Size)); err != nil {
		return err
	}
	if n.size, n.fill = i.Content.Size, nil; n.size == 0 {
		n.fill = newFill(0)
	}
	t.tell(n)
	if err := i.Commit(); err != nil {
		return err
	}
	if k.making = !i.Placeholder || n.size == 0; k.making {
		return nil
	}
	if err := unix.Fsync(fd); err != nil {
		return err
	}
	if err := t.writeRecord(n, func(rec *backing.Record) { rec.Hashed = true }); err != nil {
		return err
	}
	return unix.Fsync(fd)
}

func (h host) Expand(ctx context.Context, item int64) error {
	return h.withHeld(item, func(n *Node) error {
		if err := h.makeResident(ownWork(ctx), n); err != nil {
			return err
		}
		return h.stopLeaning(n)
	})
}

func (h host) Probe(_ context.Context, item int64, content object.Content) (failure error) {
	first := chunkRange(item, chunkKey{content: content})
	first.Speculative = true
	h.runtime.Fetch([]*wire.Range{first}, func(_ int, _ []byte, _ int64, err error) { failure = err })
	return failure
}

func (h host) ReadChunk(ctx context.Context, item int64, content object.Content, offset int64, dst []byte) error {
	err := h.withHeld(item, func(n *Node) error {
		if !n.sealed() || n.sealedContent() != content {
			return lineage.ErrChanged
		}
		fd, got, err := h.readHeld(ownWork(ctx), n, dst, offset)
		if err == nil && fd != none {
			got, err = backing.ReadAt(fd, dst, offset)
		}
		if !n.sealed() || n.sealedContent() != content || err == nil && got < len(dst) {
			return lineage.ErrChanged
		} else if err != nil {
			return fmt.Errorf("an input cannot be read: %w", err)
		}
		return nil
	})
	if errors.Is(err, errGone) {
		return lineage.ErrChanged
	}
	return err
}

func (h host) ReadAtHand(item int64, content object.Content, offset int64, dst []byte) (ok bool) {
	_ = h.withItem(item, func(n *Node) error {
		if !n.sealed() || n.sealedContent() != content || !n.whole() {
			return nil
		}
		return h.working(n, func() error {
			fd, err := h.descriptor(n, false)
			if err == nil {
				got, err := backing.ReadAt(fd, dst, offset)
				ok = err == nil && got == len(dst)
			}
			return err
		})
	})
	return ok
}
