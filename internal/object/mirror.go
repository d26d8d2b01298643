package object

import (
	"context"
	"errors"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// A Mirror has further copies of a store's packs, which come and go and ground nothing. The store's are the master copies.
type Mirror interface {
	// On says whether it is in use now. The rest is called only then.
	On() bool
	// Read runs read on one copy after another until it succeeds, and in its turn master, which reads from the store.
	// Its error is that of master.
	Read(ctx context.Context, pack string, size int64, bytes int, read func(objstore.Store) error, master func() error) error
	// Checked is told of the bytes that are read back from a master copy.
	Checked(bytes int)
	// Written is given each new pack once the store has it.
	Written(ctx context.Context, pack string, data []byte)
	// Lost says that a master copy is missing or, with rotten, has wrong bytes. The repo goes on knowing the pack.
	Lost(pack string, rotten bool)
}

// Degraded is a checker's error for content whose master copy fails, and that can be read from the mirror.
type Degraded struct{ Cause error }

func (d Degraded) Error() string { return d.Cause.Error() + " (peers that are online have it)" }
func (d Degraded) Unwrap() error { return d.Cause }

func (r *Repo) mirrored() bool { return r.Mirror != nil && r.Mirror.On() }

// sizeOf is the length of a pack's object.
func (r *Repo) sizeOf(p *pack) int64 {
	size := p.framesEnd + int64(p.indexLength) + footerLength
	if r.Key != nil {
		size += sealBytes
	}
	return size
}

// Size is the length of a pack's object, or 0 if the repo has none of that name.
func (r *Repo) Size(name string) int64 {
	if p := r.named(name); p != nil {
		return r.sizeOf(p)
	}
	return 0
}

func (r *Repo) named(name string) *pack {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.packs[name]
}

// noteLoss passes on what has come of reading a master copy.
func (r *Repo) noteLoss(p *pack, err error) error {
	if errors.Is(err, ErrDamaged) && r.mirrored() && r.named(p.name) == p {
		r.Mirror.Lost(p.name, !errors.Is(err, objstore.ErrNotFound) && !errors.Is(err, objstore.ErrShort))
	}
	return err
}

// fromNearest reads from whichever copy the mirror prefers.
func (r *Repo) fromNearest(ctx context.Context, p *pack, bytes int, read func(objstore.Store) error) error {
	if !r.mirrored() {
		return r.fromAny(ctx, p.name, bytes, read)
	}
	return r.Mirror.Read(ctx, p.name, r.sizeOf(p), bytes, read, func() error { return r.noteLoss(p, read(r.Store)) })
}

// Condemn has nothing come to rely on a pack, until it is restored. It reports whether that is news.
func (r *Repo) Condemn(name string) (changed bool) {
	if p := r.named(name); p != nil {
		for _, f := range p.frames {
			changed = !f.bad.Swap(true) || changed
		}
	}
	return changed
}

// inMemory is one object, to read.
type inMemory struct {
	objstore.Store
	data []byte
}

func (m inMemory) Get(_ context.Context, _ string, offset int64, dst []byte, _ objstore.Pace) error {
	copy(dst, m.data[offset:])
	return nil
}

// Verify fails unless data is all of a pack of that name, and each blob has its hash.
func (r *Repo) Verify(ctx context.Context, name string, data []byte) error {
	p, err := r.readIndex(ctx, inMemory{data: data}, name, int64(len(data)))
	if err != nil {
		return err
	} else if r.sizeOf(p) != int64(len(data)) {
		return damagedIndex(name)
	}
	checker := r.NewChecker(ctx, Deep)
	for _, f := range p.frames {
		if f.codec == codecInline {
			continue
		}
		if err := checker.verify(f, append([]byte(nil), data[f.offset:][:f.stored]...)); err != nil {
			return err
		}
	}
	return nil
}

// Restore makes data, which has been verified, a master copy again. A pack that the repo does not know comes with the
// next Sync.
func (r *Repo) Restore(ctx context.Context, name string, data []byte) error {
	if r.isDoomed(name) {
		return nil
	} else if _, err := r.put(ctx, name, data); err != nil {
		return err
	}
	if p := r.named(name); p != nil {
		r.pardon(p)
		for _, f := range p.frames {
			f.seen.Store(true)
		}
	}
	return nil
}

// inMirror reports whether the mirror has a frame whose master copy has failed.
func (c *Checker) inMirror(f *frame, failure error) bool {
	r, p := c.repo, f.pack
	if c.ownOnly || !r.mirrored() || c.ctx.Err() != nil {
		return false
	}
	if !c.deep || f.codec == codecInline { // any one will do
		for i := 0; i < len(p.frames) && (i == 0 || f.codec == codecInline); i++ {
			f = p.frames[i]
		}
	}
	has, known := c.mirrored[f]
	if !known {
		read := r.reading(c.ctx, p, f.offset, max(f.stored, 1), func(stored []byte) error {
			if f.codec == codecInline {
				return nil
			}
			return c.verify(f, stored)
		})
		has = r.Mirror.Read(c.ctx, p.name, r.sizeOf(p), 0, read, func() error { return failure }) == nil
		c.mirrored[f] = has
	}
	return has
}
