package runtime

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/motifs"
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
	awaited := v.settlers > 0 || v.config.Hard && v.wanted > 0
	skip := v.squeezed || !awaited && time.Now().Before(v.upkeep.nextReclaim.Add(reclaimAfter))
	v.mu.Unlock()
	if skip {
		return
	}
	v.reclaim(ctx, true, nil)
	for more := true; more; {
		v.mu.Lock()
		_, low := v.marks()
		keep := v.local.Bytes() - (v.footprint() - v.garbage - low)
		v.mu.Unlock()
		more = v.offloadDownTo(ctx, max(keep, 0))
	}
	v.mu.Lock()
	items := len(v.items.byID)
	v.mu.Unlock()
	if v.upkeep.churn += v.save(); v.upkeep.churn > items/4+64 {
		v.upkeep.churn = 0
		v.catalog.Compact()
	}
	v.measure()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.squeezed = v.items.released == 0
}

// reclaim frees dead objects. It needs work. With eager it is only for the store's own disk, and there gives up
// the copies of resident items, and of the items that have just moved.
func (v *volume) reclaim(ctx context.Context, eager bool, moved map[int64]bool) {
	start := time.Now()
	v.mu.Lock()
	released := v.items.released > 0
	v.items.released = 0
	v.mu.Unlock()
	remotes := v.openRemotes()
	for _, r := range remotes {
		r.dirty = r.dirty || released
	}
	placeholders, copies, err := v.census(ctx, eager)
	if err == nil {
		var localCopies []motifs.Content
		if !eager {
			localCopies = contentsOf(slices.DeleteFunc(slices.Clone(copies), func(it item) bool { return it.leaning }))
		}
		live := v.live(v.local, slices.DeleteFunc(slices.Clone(placeholders), func(it item) bool { return moved[it.id] }), localCopies)
		err = v.withReserve(func() error { return v.local.Reclaim(ctx, live, eager) })
	}
	if err == nil && !eager {
		for _, r := range remotes {
			if r.needsReclaim() {
				failure := r.Reclaim(ctx, v.live(r, placeholders, contentsOf(copies)), false)
				if _, r.dirty = errors.AsType[*motifs.Unreachable](failure); !r.dirty && failure != nil {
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

func contentsOf(items []item) []motifs.Content {
	contents := make([]motifs.Content, len(items))
	for i := range items {
		contents[i] = items[i].content
	}
	return contents
}

// live sorts content by whether a keeper may be all that there is of it.
func (v *volume) live(k motifs.Keeper, placeholders []item, copies []motifs.Content) motifs.Live {
	live, keepers := motifs.Live{Wanted: slices.Clone(copies)}, v.keepers()
	// A remote that is out of reach may claim to know anything.
	certain := slices.DeleteFunc(slices.Clone(keepers), func(other motifs.Keeper) bool {
		r, isRemote := other.(*remote)
		return isRemote && r.Health().Writing != nil
	})
	for i := range placeholders {
		content := placeholders[i].content
		if slices.ContainsFunc(keepers, func(other motifs.Keeper) bool { return other.Holds(content) }) ||
			!k.Knows(content) && slices.ContainsFunc(certain, func(other motifs.Keeper) bool { return other.Knows(content) }) {
			live.Wanted = append(live.Wanted, content)
		} else {
			live.Needed = append(live.Needed, content)
		}
	}
	return live
}

// census returns the items that are placeholders, now or after a power cut, and the others that may have
// copies. With settle, expansions are first made final. It needs work, so that there are no new placeholders.
func (v *volume) census(ctx context.Context, settle bool) (placeholders, copies []item, err error) {
	if err := v.flush(ctx, settle); err != nil {
		return nil, nil, err
	}
	v.mu.Lock()
	attachments := v.attachments
	switch {
	case !v.complete:
		err = errors.New("the shim has not reported every item yet")
	case v.unreadable != nil:
		err = errors.New("no objects are given up while " + *v.unreadable)
	case v.items.missing() > 0:
		err = errHeld
	}
	for _, it := range v.items.byID {
		switch {
		case it.damaged:
			err = errors.New("no objects are given up while a file's record is damaged; harmonium fsck names it")
		case it.placeholder:
			placeholders = append(placeholders, *it)
		case it.hashed:
			copies = append(copies, *it)
		}
	}
	v.mu.Unlock()
	if err != nil {
		return nil, nil, err
	}
	// A deletion that is not yet durable could be undone by a power cut, and bring its placeholder back.
	err = v.flush(ctx, true)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil && attachments != v.attachments {
		err = errors.New("the shim started anew meanwhile")
	}
	// The retained copy of a placeholder can be reported after the news that the original was overwritten.
	for _, it := range v.items.byID {
		if it.retained && it.placeholder {
			placeholders = append(placeholders, *it)
		}
	}
	return placeholders, copies, err
}
