package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
)

const (
	// Packs smaller than smallPack are merged once there are manySmall of them.
	smallPack = 1 << 20
	manySmall = 8
	// rewriteStep bounds the free disk that a rewrite needs, beyond one pack.
	rewriteStep = 8 << 20
)

// Live is the content that must outlast a reclaim.
type Live struct {
	// Needed content has no other copy. If some of it cannot be traced, nothing is reclaimed.
	Needed []Content
	// Wanted content is kept as far as it is still there.
	Wanted []Content
}

// usage is the part of a pack that is live.
type usage struct {
	pack      *pack
	live      []Hash
	liveBytes int64
	deadBytes int64
}

// Reclaim removes dead packs, merges small ones and rewrites those that are mostly dead. With eager, a few
// percent dead is enough.
func (r *Repo) Reclaim(ctx context.Context, live Live, eager bool) error {
	marked, err := r.mark(live)
	if err != nil {
		return fmt.Errorf("no objects are reclaimed while a contracted item is unreadable: %w", err)
	}
	checker := r.NewChecker(false)
	var wasteful, small []usage
	for _, p := range r.allPacks() {
		switch u := r.usage(p, marked, checker); {
		case len(u.live) == 0:
			if err := r.remove(p); err != nil {
				return err
			}
		case p.stuck:
		case u.deadBytes > u.liveBytes || eager && u.deadBytes > max(u.liveBytes/32, 8<<10):
			wasteful = append(wasteful, u)
		case p.diskBytes < smallPack:
			small = append(small, u)
		}
	}
	if len(small) >= manySmall {
		wasteful = append(wasteful, small...)
	}
	// The cheapest come first, so that on a full disk they make room for the rest.
	slices.SortStableFunc(wasteful, func(a, b usage) int { return cmp.Compare(a.liveBytes, b.liveBytes) })
	for step := int64(smallPack); len(wasteful) > 0 && ctx.Err() == nil; step = min(2*step, rewriteStep) {
		n := 0
		for bytes := int64(0); n < len(wasteful) && bytes < step; n++ {
			bytes += wasteful[n].liveBytes
		}
		if err := r.rewrite(wasteful[:n]); err != nil {
			return err
		}
		wasteful = wasteful[n:]
	}
	return ctx.Err()
}

// Fragmented reports whether a reclaim would merge small packs.
func (r *Repo) Fragmented() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	small := 0
	for _, p := range r.packs {
		if p.diskBytes < smallPack && !p.stuck {
			small++
		}
	}
	return small >= 4*manySmall
}

func (r *Repo) mark(live Live) (map[Hash]struct{}, error) {
	marked := make(map[Hash]struct{}, len(live.Needed))
	visit := func(hash Hash, _ int) error {
		marked[hash] = struct{}{}
		return nil
	}
	for _, content := range live.Needed {
		if err := Walk(r, content, visit); err != nil {
			return nil, err
		}
	}
	for _, content := range live.Wanted {
		_ = Walk(r, content, visit) // its item is resident, and is stored again if it has to be
	}
	return marked, nil
}

// usage counts a blob with several copies as live only in its newest sound one, or in all if none is sound.
func (r *Repo) usage(p *pack, marked map[Hash]struct{}, checker *Checker) usage {
	u := usage{pack: p}
	for _, f := range p.frames {
		decoded := int64(max(1, f.decodedLength()))
		for hash, at := range f.places() {
			_, live := marked[hash]
			if live && len(r.places(hash)) > 1 {
				best, err := checker.find(hash)
				live = err != nil || best == at
			}
			bytes := int64(at.length)*int64(f.stored)/decoded + int64(blobEntry)
			if live {
				u.live = append(u.live, hash)
				u.liveBytes += bytes
			} else {
				u.deadBytes += bytes
			}
		}
	}
	return u
}

// rewrite copies the live blobs to new packs, then removes each old pack that has given up all of them.
func (r *Repo) rewrite(packs []usage) error {
	w := r.NewWriter()
	defer w.Abort()
	scratch := make([]byte, maxFrame)
	for _, u := range packs {
		for _, hash := range u.live {
			data, err := r.Get(hash, scratch)
			if errors.Is(err, ErrDamaged) {
				r.mu.Lock()
				u.pack.stuck = true
				r.mu.Unlock()
				continue
			} else if err != nil {
				return err
			}
			if err := w.add(hash, data); err != nil {
				return err
			}
		}
	}
	if err := w.Commit(); err != nil {
		return err
	}
	for _, u := range packs {
		if !u.pack.stuck {
			if err := r.remove(u.pack); err != nil {
				return err
			}
		}
	}
	return nil
}

// Repair learns the directory anew, and rewrites each pack that no longer describes itself.
// It says what it did.
func (r *Repo) Repair() ([]string, error) {
	if err := r.load(); err != nil {
		return nil, err
	}
	packs := r.allPacks()
	done := []string{fmt.Sprintf("packs indexed: %d", len(packs))}
	for _, p := range packs {
		if _, err := r.readPack(p.name); !errors.Is(err, ErrDamaged) {
			continue
		}
		u := usage{pack: p}
		for _, f := range p.frames {
			for _, b := range f.blobs {
				u.live = append(u.live, b.hash)
			}
		}
		if err := r.rewrite([]usage{u}); err != nil {
			return done, err
		}
		done = append(done, fmt.Sprintf("pack %s had lost its own index; what it still held is in a new pack", p.name))
	}
	return done, nil
}
