package object

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

type depth int

const (
	// packExists asks only whether the pack is there, and long enough.
	packExists depth = iota
	checksumMatches
	hashesMatch
)

// A Checker finds out whether content is still in the packs. It looks at each frame or pack at most once.
type Checker struct {
	ctx   context.Context
	repo  *Repo
	depth depth
	// ownOnly passes over other stores' packs.
	ownOnly bool
	frames  map[*frame]error
	packs   map[*pack]error
}

// NewChecker returns a checker that has looked at nothing yet. A deep one regenerates every byte.
func (r *Repo) NewChecker(ctx context.Context, deep bool) *Checker {
	c := &Checker{ctx: ctx, repo: r, depth: checksumMatches, frames: map[*frame]error{}, packs: map[*pack]error{}}
	if deep {
		c.depth = hashesMatch
	} else if r.Far {
		c.depth = packExists
	}
	return c
}

// Check returns the names of the packs that the content can be regenerated from, or why it cannot be.
func (c *Checker) Check(content Content) ([]string, error) {
	packs := map[string]bool{}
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
	return slices.Sorted(maps.Keys(packs)), err
}

// find returns the first sound copy of a blob.
func (c *Checker) find(hash Hash, node bool) (place, error) {
	failure := ErrAbsent
	for _, at := range c.repo.places(hash) {
		if node && at.frame.codec != codecInline || c.ownOnly && !c.repo.owns(at.frame.pack.name) {
			continue
		}
		if failure = c.frame(at.frame); failure == nil {
			return at, nil
		}
	}
	return place{}, failure
}

func (c *Checker) frame(f *frame) error {
	if c.depth == packExists || f.codec == codecInline {
		if f.bad.Load() {
			return f.damaged()
		}
		return c.pack(f.pack)
	}
	err, known := c.frames[f]
	if !known {
		err = c.repo.withStored(c.ctx, f.pack, f.offset, f.stored, func(stored []byte) error { return c.verify(f, stored) })
		if c.frames[f] = err; err == nil || errors.Is(err, ErrDamaged) {
			f.bad.Store(err != nil)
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
		err = packError(p.name, err)
		c.packs[p] = err
	}
	return err
}

func (c *Checker) verify(f *frame, stored []byte) error {
	if checksum(stored) != f.checksum {
		return f.damaged()
	}
	if c.depth < hashesMatch {
		return nil
	}
	scratch := c.repo.codec.buffer()
	defer c.repo.codec.buffers.Put(scratch)
	plain, err := c.repo.decode(f, stored, scratch[:])
	if err != nil {
		return err
	}
	for hash, at := range f.places() {
		if Sum(plain[at.offset:][:at.length]) != hash {
			return fmt.Errorf("%w, although its checksum matches", f.damaged())
		}
	}
	return nil
}
