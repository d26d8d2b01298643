package object

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// A Guard keeps parity for the packs on the store's own disk.
type Guard interface {
	// Written is given each new pack once the repo has it.
	Written(pack string, data []byte)
	// Mend repairs a pack in place as far as it can, and reports whether reading it again may help.
	Mend(pack string) bool
	Deleted(pack string)
}

// Copies is a Scattered or a Mirror whose copies can each be looked at.
type Copies interface {
	// FromEach runs read on every copy that is within reach, and has those replaced on which it meets damage.
	// It returns that damage, and how many copies it has found sound.
	FromEach(ctx context.Context, pack string, size int64, read func(objstore.Store) error) (damage []error, sound int)
}

// mended reports whether an error was damage that the guard has done something about.
func (r *Repo) mended(name string, err error) bool {
	if r.Guard == nil || !errors.Is(err, ErrDamaged) || !r.Guard.Mend(name) {
		return false
	}
	if p := r.named(name); p != nil {
		r.pardon(p)
	}
	return true
}

// pardon forgets what has been found against a pack.
func (r *Repo) pardon(p *pack) {
	p.stuck.Store(false)
	p.spoilt.Store(false)
	for _, f := range p.frames {
		if f.bad.Swap(false) {
			r.decoded.Drop(f)
		}
	}
}

// A Verdict is what a scrub has found of one pack.
type Verdict struct {
	// Bytes is how many it has read.
	Bytes int64
	// Damage is that of the pack. Flaws are those of single copies, which are being replaced from a sound one.
	Damage error
	Flaws  []error
}

// scrubbing is the scrub of one pack.
type scrubbing struct {
	*Checker
	Verdict
	pack *pack
	pace objstore.Pace
}

// Scrub checks that a pack is there, and regenerates each frame with a chance of share. Once it has found damage it
// goes through them all, and has the next reclaim rewrite the pack. It fails if the pack is out of reach.
func (r *Repo) Scrub(ctx context.Context, name string, share float64, pace objstore.Pace) (Verdict, error) {
	p := r.named(name)
	if p == nil {
		return Verdict{}, nil
	}
	stored := slices.DeleteFunc(slices.Clone(p.frames), func(f *frame) bool { return f.codec == codecInline })
	sample := slices.DeleteFunc(slices.Clone(stored), func(*frame) bool { return rand.Float64() >= share })
	s := &scrubbing{Checker: r.NewChecker(ctx, Deep), pack: p, pace: pace}
	err := s.look(sample, share >= 1)
	if r.mended(name, err) {
		s.Checker = r.NewChecker(ctx, Deep)
		err = s.look(sample, share >= 1)
	}
	switch {
	case r.named(name) != p: // it has been reclaimed meanwhile
		return Verdict{}, nil
	case !errors.Is(err, ErrDamaged):
		return s.Verdict, err
	case errors.Is(err, objstore.ErrNotFound):
		r.Condemn(name)
	case len(stored) > 0 && s.inMirror(stored[0], err): // the mirror will read it all
	default:
		_ = s.readAll(stored) // that marks the damaged ones
	}
	if _ = r.noteLoss(p, err); len(stored) > 0 && s.inMirror(stored[0], err) {
		s.Flaws = append(s.Flaws, err)
		return s.Verdict, nil
	}
	p.stuck.Store(false)
	p.spoilt.Store(!r.mirrored())
	return Verdict{Bytes: s.Bytes, Damage: err}, nil
}

// look reads the index too, unless it is only to see that the pack is there.
func (s *scrubbing) look(sample []*frame, all bool) error {
	r, p := s.repo, s.pack
	if err := s.Checker.pack(p); err != nil || len(sample) == 0 && !all {
		return err
	}
	if err := s.readCopies(sample); err != nil || r.Scattered != nil {
		return err
	}
	if _, err := r.readPack(s.ctx, p.name, r.sizeOf(p)); err != nil {
		return err
	}
	return s.readAll(sample)
}

// readAll goes on past damage.
func (s *scrubbing) readAll(frames []*frame) (damage error) {
	for _, f := range frames {
		if _, read := s.frames[f]; !read && s.count(f) != nil {
			return context.Canceled
		}
		if err := s.frame(f); errors.Is(err, ErrDamaged) {
			damage = cmp.Or(damage, err)
		} else if err != nil {
			return err
		}
	}
	return damage
}

func (s *scrubbing) count(f *frame) error {
	s.Bytes += int64(f.stored)
	return s.pace(f.stored)
}

// readCopies reads some frames from each of the peers that have the pack. It fails if it is only there, and none
// of them has it right.
func (s *scrubbing) readCopies(frames []*frame) error {
	r, p := s.repo, s.pack
	copies, ok := r.Scattered.(Copies)
	if r.mirrored() {
		copies, ok = r.Mirror.(Copies)
	}
	if !ok {
		return nil
	}
	flaws, sound := copies.FromEach(s.ctx, p.name, r.sizeOf(p), func(from objstore.Store) (err error) {
		for i := 0; err == nil && i < len(frames); i++ {
			if f := frames[i]; s.count(f) == nil {
				// A stand-in takes the blame, since one copy's damage is not the frame's.
				standIn := &frame{pack: p, offset: f.offset, stored: f.stored, checksum: f.checksum, codec: f.codec, blobs: f.blobs}
				err = r.reading(s.ctx, p, f.offset, f.stored, func(stored []byte) error { return s.verify(standIn, stored) })(from)
			}
		}
		return cmp.Or(s.ctx.Err(), err)
	})
	if s.Flaws = flaws; sound > 0 || r.Scattered == nil {
		return nil
	}
	return cmp.Or(append(flaws, s.ctx.Err())...)
}

// Spoilt reports whether the indexes have every blob of the content, and some only in frames known to be damaged.
func (r *Repo) Spoilt(content Content) bool {
	return r.Knows(content) && !r.Holds(content) && r.nodes().walk(content, func(hash Hash, _ int) error {
		if len(r.places(hash)) == 0 {
			return ErrAbsent
		}
		return nil
	}) == nil
}
