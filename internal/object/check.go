package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Rigour is how hard a checker looks.
type Rigour int

const (
	// Quick compares checksums, but of a far pack asks only whether it is there, and long enough.
	Quick Rigour = iota
	// Binding compares checksums, and passes over other stores' packs. Another copy may go on the strength of it.
	Binding
	// Deep regenerates every byte.
	Deep
)

// A Checker finds out whether content is still in the packs. It looks at each frame or pack at most once.
type Checker struct {
	ctx  context.Context
	repo *Repo
	// spares reports whether a frame need not be read, so long as its pack is there.
	spares        func(*frame) bool
	ownOnly, deep bool
	frames        map[*frame]error
	packs         map[*pack]error
	// mirrored has the frames that were looked for in the mirror. degraded is why the last content needed it.
	mirrored map[*frame]bool
	degraded error
}

// NewChecker returns a checker that has looked at nothing yet.
func (r *Repo) NewChecker(ctx context.Context, rigour Rigour) *Checker {
	return &Checker{
		ctx: ctx, repo: r, spares: func(*frame) bool { return r.Far && rigour == Quick }, ownOnly: rigour == Binding, deep: rigour == Deep,
		frames: map[*frame]error{}, packs: map[*pack]error{}, mirrored: map[*frame]bool{},
	}
}

// Check returns the names of the packs that the content can be regenerated from, or why it cannot be.
func (c *Checker) Check(content Content) ([]string, error) {
	packs := map[string]bool{}
	c.degraded = nil
	err := c.repo.nodes().walk(content, func(hash Hash, length int) error {
		at, err := c.find(hash, length == 0)
		if err != nil {
			return err
		}
		if length > 0 && length != int(at.length) {
			return errSize
		}
		packs[at.frame.pack.name] = true
		return nil
	})
	return slices.Sorted(maps.Keys(packs)), cmp.Or(err, c.degraded)
}

// find returns the first sound copy of a blob.
func (c *Checker) find(hash Hash, node bool) (place, error) {
	failure, places := ErrAbsent, c.repo.places(hash)
	for _, at := range places {
		if node && at.frame.codec != codecInline || c.ownOnly && !c.repo.owns(at.frame.pack.name) {
			continue
		}
		if failure = c.frame(at.frame); failure == nil {
			return at, nil
		}
	}
	for _, at := range places {
		if (!node || at.frame.codec == codecInline) && c.inMirror(at.frame, failure) {
			c.degraded = Degraded{failure}
			return at, nil
		}
	}
	return place{}, failure
}

func (c *Checker) frame(f *frame) error {
	if f.codec == codecInline || c.spares(f) {
		if f.bad.Load() {
			return f.damaged()
		}
		return c.pack(f.pack)
	}
	err, known := c.frames[f]
	if !known {
		r := c.repo
		read := r.reading(c.ctx, f.pack, f.offset, f.stored, func(stored []byte) error {
			if r.mirrored() {
				r.Mirror.Checked(len(stored))
			}
			return c.verify(f, stored)
		})
		if err = r.noteLoss(f.pack, r.fromAny(c.ctx, f.pack.name, f.stored, read)); r.mended(f.pack.name, err) {
			err = read(r.Store)
		}
		if c.frames[f] = err; err == nil || errors.Is(err, ErrDamaged) {
			f.bad.Store(err != nil)
			f.seen.Store(err == nil)
		}
	}
	return err
}

func (c *Checker) pack(p *pack) error {
	err, known := c.packs[p]
	if !known {
		var info objstore.Info
		if info, err = c.repo.Store.Stat(c.ctx, c.repo.path(p.name)); err == nil && info.Size <= p.framesEnd {
			err = objstore.ErrShort
		}
		err = c.repo.noteLoss(p, packError(p.name, err))
		c.packs[p] = err
	}
	return err
}

func (c *Checker) verify(f *frame, stored []byte) error {
	if checksum(stored) != f.checksum {
		return f.damaged()
	}
	if !c.deep {
		return nil
	}
	scratch := c.repo.codec.buffer()
	defer c.repo.codec.buffers.Put(scratch)
	plain, err := c.repo.decode(f, stored, scratch[:])
	if err != nil {
		return err
	}
	for e := range f.entries() {
		if Sum(plain[e.offset:][:e.place().length]) != e.hash() {
			return fmt.Errorf("%w, although its checksum matches", f.damaged())
		}
	}
	return nil
}

// Lacking counts the packs of the indexes that are not whole in a directory.
func Lacking(ctx context.Context, store objstore.Store, dir string, indexes Indexes) (lacking, of int, err error) {
	infos, err := store.List(ctx, dir)
	if err != nil {
		return 0, 0, err
	}
	sizes := map[string]int64{}
	for _, info := range infos {
		sizes[info.Name] = info.Size
	}
	for name, index := range indexes.All() {
		if p, err := parseIndex(name, index); err == nil {
			if of++; sizes[name] < p.framesEnd+int64(len(index)+footerLength) {
				lacking++
			}
		}
	}
	return lacking, of, nil
}
