package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
)

const (
	// Packs smaller than smallPack are merged once there are manySmall of them.
	smallPack = 1 << 20
	manySmall = 8
	// rewriteStep bounds the free space that a rewrite needs, beyond one pack.
	rewriteStep = 8 << 20
	// farRounds bounds the steps of one reclaim at a far store, so that contraction gets its turn.
	farRounds = 8
)

// Live is the content that must outlast a reclaim, and whether each is needed, which means whole nowhere else. If some
// of that cannot be traced, nothing is reclaimed. The rest is kept as far as it is there.
type Live = iter.Seq2[Content, bool]

// usage is the part of a pack that is live.
type usage struct {
	pack      *pack
	live      []entry
	liveBytes int64
	deadBytes int64
}

// Reclaim removes dead packs, merges small ones and rewrites those that are mostly dead. With eager, a few
// percent dead is enough. Another store's pack that is dead here is only forgotten.
func (r *Repo) Reclaim(ctx context.Context, live Live, eager bool) error {
	r.mu.Lock()
	r.smallPacks, r.unfinished = 0, false
	r.mu.Unlock()
	marked, err := r.mark(live)
	if err != nil {
		return fmt.Errorf("no objects are reclaimed while a contracted item is unreadable: %w", err)
	}
	checker := r.NewChecker(ctx, Binding) // one of two copies is about to go on the strength of the other
	var dead, wasteful, small []usage
	for _, p := range r.allPacks() {
		switch u := r.usage(p, marked, checker); {
		case !r.owns(p.name):
			if len(u.live) == 0 {
				r.forget(p)
			}
		case len(u.live) == 0:
			dead = append(dead, u)
		case p.stuck.Load(), r.Scattered != nil && !r.Scattered.Reachable(p.name):
		case u.deadBytes > u.liveBytes || p.spoilt.Load() || u.deadBytes > 0 && p.shunned.Load() || eager && u.deadBytes > max(u.liveBytes/32, 8<<10):
			wasteful = append(wasteful, u)
		case u.liveBytes+u.deadBytes < smallPack:
			small = append(small, u)
		}
	}
	if len(small) >= manySmall {
		wasteful = append(wasteful, small...)
	}
	if dead, err = r.unclaimed(ctx, dead); err == nil {
		err = r.removeAll(ctx, r.succeeded(ctx, dead, marked))
	}
	if err == nil {
		wasteful, err = r.unclaimed(ctx, wasteful)
	}
	if err == nil {
		err = r.rewrite(ctx, wasteful, marked)
	}
	return err
}

// Shun has reclaims leave nothing of some content once it is dead, however little of a pack it is.
func (r *Repo) Shun(content Content) {
	_ = r.nodes().walk(content, func(hash Hash, _ int) error { // what cannot be traced cannot be read either
		for _, at := range r.places(hash) {
			at.frame.pack.shunned.Store(true)
		}
		return nil
	})
}

// ShunAll is Shun for all that the repo has now.
func (r *Repo) ShunAll() {
	for _, p := range r.allPacks() {
		p.shunned.Store(true)
	}
}

// Untidy reports whether a reclaim would merge small packs, or go on with what the last one left.
func (r *Repo) Untidy() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.smallPacks >= 4*manySmall || r.unfinished
}

func (r *Repo) unclaimed(ctx context.Context, packs []usage) ([]usage, error) {
	if r.Sharing == nil || len(packs) == 0 {
		return packs, nil
	}
	claimed, err := r.Sharing.Claimed(ctx)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(packs, func(u usage) bool { return claimed[u.pack.name] }), nil
}

// marks are the prefixes of the live blobs, in order. A dead blob that has the prefix of a live one merely stays.
type marks []prefix

func (m marks) tidy() marks {
	slices.Sort(m)
	return slices.Compact(m)
}

func (m marks) has(hash Hash) bool {
	_, found := slices.BinarySearch(m, prefixOf(hash))
	return found
}

func (r *Repo) mark(live Live) (marks, error) {
	r.mu.RLock()
	marked := make(marks, 0, r.index.newest.Len()+1)
	r.mu.RUnlock()
	visit := func(hash Hash, _ int) error {
		if len(marked) == cap(marked) { // some blobs were met twice, or are not here
			marked = marked.tidy()
			marked = slices.Grow(marked, len(marked)/2)
		}
		marked = append(marked, prefixOf(hash))
		return nil
	}
	for content, needed := range live {
		// That reads no pack, so a failure means that the content is not whole here.
		if err := r.nodes().walk(content, visit); err != nil && needed {
			return nil, err
		}
	}
	return marked.tidy(), nil
}

// usage counts a blob with several copies as live only in its first sound one, or in all if the store
// owns none that is sound.
func (r *Repo) usage(p *pack, marked marks, checker *Checker) usage {
	u := usage{pack: p}
	for _, f := range p.frames {
		decoded := int64(max(1, f.decodedLength()))
		for e := range f.entries() {
			hash, at := e.hash(), e.place()
			live := marked.has(hash)
			if live && r.hasCopies(hash) {
				best, err := checker.find(hash, f.codec == codecInline)
				live = err != nil || best == at
			}
			bytes := int64(at.length)*int64(f.stored+len(f.inline))/decoded + int64(blobEntry)
			if live {
				u.live = append(u.live, e)
				u.liveBytes += bytes
			} else {
				u.deadBytes += bytes
			}
		}
	}
	return u
}

// rewrite replaces packs by ones that have only their live blobs.
func (r *Repo) rewrite(ctx context.Context, packs []usage, marked marks) error {
	// The cheapest come first, so that on a full disk they make room for the rest.
	slices.SortStableFunc(packs, func(a, b usage) int { return cmp.Compare(a.liveBytes, b.liveBytes) })
	for step, round := int64(smallPack), 0; len(packs) > 0; step, round = min(2*step, rewriteStep), round+1 {
		if r.Far && round == farRounds {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.unfinished = true
			return nil
		}
		n := 0
		for bytes := int64(0); n < len(packs) && bytes < step; n++ {
			bytes += packs[n].liveBytes
		}
		if err := cmp.Or(ctx.Err(), r.copyLive(ctx, packs[:n])); err != nil {
			return err
		}
		emptied, err := r.unclaimed(ctx, slices.DeleteFunc(slices.Clone(packs[:n]), func(u usage) bool { return u.pack.stuck.Load() }))
		if err == nil {
			err = r.removeAll(ctx, r.succeeded(ctx, emptied, marked))
		}
		if err != nil {
			return err
		}
		packs = packs[n:]
	}
	return nil
}

// copyLive copies live blobs to new packs. A pack that cannot give up all of them is marked as stuck.
func (r *Repo) copyLive(ctx context.Context, packs []usage) error {
	w := r.NewWriter(ctx)
	defer w.Abort()
	for _, u := range packs {
		for _, e := range u.live {
			switch data, err := r.blob(ctx, e.hash()); {
			case errors.Is(err, ErrDamaged):
				u.pack.stuck.Store(true)
			case err != nil:
				return err
			default:
				w.add(e.hash(), data, e.frame.codec == codecInline)
			}
		}
	}
	return w.Commit()
}
