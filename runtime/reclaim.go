package runtime

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
)

// reclaimAfter lets garbage gather, unless space is short.
const reclaimAfter = 2 * time.Second

// errHeld is a reason not to reclaim that status gives by itself.
var errHeld = errors.New("contracted files have vanished from the store; see harmonium status")

// reclaimIfDue reports whether it ran a reclaim. Under pressure much garbage goes before any item does.
func (v *volume) reclaimIfDue(ctx context.Context) bool {
	v.mu.Lock()
	released := v.items.released
	v.mu.Unlock()
	u := &v.upkeep
	if released == 0 && !v.local.Untidy() && !slices.ContainsFunc(v.openRemotes(), (*remote).needsReclaim) {
		u.releasedAt = time.Time{}
		return false
	}
	if u.releasedAt.IsZero() {
		u.releasedAt = time.Now()
	}
	urgent := u.pressed && released > v.local.Bytes()/8 && v.local.Bytes() > 0
	if time.Now().Before(u.nextReclaim) || !urgent && time.Since(u.releasedAt) < reclaimAfter {
		return false
	}
	v.reclaim(ctx, false, nil)
	return true
}

func (r *remote) needsReclaim() bool { return (r.dirty || r.Untidy()) && r.unusable() == nil }

// squeeze is the last resort once nothing more can be contracted: it gives up the copies of resident items, and moves
// the others to remotes.
func (v *volume) squeeze(ctx context.Context) {
	v.mu.Lock()
	// A soft quota holds writers back only for contraction, so they are no reason to hurry this.
	awaited := v.settlers > 0 || v.config.Hard && v.wanted > 0 || v.healer.wanted > 0
	skip := v.squeezed || !awaited && time.Now().Before(v.upkeep.nextReclaim.Add(reclaimAfter))
	v.mu.Unlock()
	if skip {
		return
	}
	v.pruneParity()
	v.reclaim(ctx, true, nil)
	var garbage int64
	for more := true; more; {
		v.mu.Lock()
		_, low := v.marks()
		garbage = v.garbage
		keep := v.local.Bytes() - (v.footprint() - garbage - low)
		v.mu.Unlock()
		more = v.offloadDownTo(ctx, max(keep, 0))
	}
	v.mu.Lock()
	items := v.items.byID.Len()
	v.mu.Unlock()
	if v.upkeep.churn += v.save(); v.upkeep.churn > items/4+64 {
		v.upkeep.churn = 0
		v.catalog.Compact()
	}
	v.measure()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.squeezed = v.items.released == 0 && v.garbage >= garbage // a compaction may free less than was thought
}

// reclaim frees dead objects. It needs work. With eager it is only for the store's own disk, and there gives up
// the copies of resident items, and of the items that have just moved.
func (v *volume) reclaim(ctx context.Context, eager bool, moved map[int64]bool) {
	v.reclaiming.Lock()
	defer v.reclaiming.Unlock()
	start := time.Now()
	v.mu.Lock()
	released := v.items.released > 0
	v.items.released, v.healer.stale = 0, true
	v.mu.Unlock()
	remotes := v.openRemotes()
	for _, r := range remotes {
		r.dirty = r.dirty || released
	}
	all, err := v.census(ctx, eager)
	if err == nil {
		live := v.live(v.local, all.placeholders, moved, contents(all.copies), contents(all.guarded))
		if eager {
			live = v.live(v.local, all.placeholders, moved, contents(all.guarded))
		}
		err = v.withReserve(func() error { return v.local.Reclaim(ctx, live, eager) })
	}
	if err == nil && !eager {
		for _, r := range remotes {
			if r.needsReclaim() {
				failure := v.reclaimAt(ctx, r, all)
				if _, r.dirty = errors.AsType[*keeping.Unreachable](failure); !r.dirty && failure != nil {
					err = blame(r, failure)
				}
			}
		}
	} else if err != nil {
		for _, r := range remotes {
			r.dirty = false // the next deletion, mount or repair tries again
		}
	}
	if !errors.Is(err, errHeld) {
		v.trouble("reclaiming space", err)
	}
	v.upkeep.releasedAt, v.upkeep.nextReclaim = time.Time{}, time.Now().Add(min(4*time.Since(start), time.Minute))
	if err != nil {
		v.upkeep.nextReclaim = time.Now().Add(reclaimAfter)
	}
}

// reclaimAt frees what neither an item nor a backup needs at a remote. It needs work.
func (v *volume) reclaimAt(ctx context.Context, r *remote, all census) error {
	if peers := r.peers(); peers != nil {
		others := slices.DeleteFunc(v.keepers(), func(k keeping.Keeper) bool { return k == keeping.Keeper(r) })
		peers.Ground(func(yield func(object.Content, bool) bool) {
			for content := range contents(all.placeholders) {
				if !yield(content, !slices.ContainsFunc(others, func(k keeping.Keeper) bool { return k.Holds(content) })) {
					return
				}
			}
		})
	}
	var bound []object.Content
	if replicas := v.replication.Replicas(); replicas != nil {
		bound = replicas.Bound(r.settings.Name)
	}
	backedUp, done, ok := v.replication.Spare(r.settings.Name)
	if !ok {
		return nil
	}
	defer done()
	return r.Reclaim(ctx, v.live(r, all.placeholders, nil, contents(all.copies), contents(all.leaning), backedUp, slices.Values(bound)), false)
}

func contents(some []counted) iter.Seq[object.Content] {
	return func(yield func(object.Content) bool) {
		for i := 0; i < len(some) && yield(some[i].content); i++ {
		}
	}
}
