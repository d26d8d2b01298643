package runtime

import (
	"context"
	"errors"
	"time"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/motifs"
)

// reclaimAfter lets garbage gather, unless space is short.
const reclaimAfter = 2 * time.Second

// errHeld is a reason not to reclaim that status gives by itself.
var errHeld = errors.New("placeholders have vanished")

// reclaimIfDue reports whether it ran a reclaim. Under pressure much garbage goes before any item does.
func (v *volume) reclaimIfDue(ctx context.Context) bool {
	v.mu.Lock()
	released := v.items.released
	v.mu.Unlock()
	u := &v.upkeep
	if released == 0 && !v.keeper.Fragmented() {
		u.releasedAt = time.Time{}
		return false
	}
	if u.releasedAt.IsZero() {
		u.releasedAt = time.Now()
	}
	urgent := u.pressed && released > v.keeper.DiskBytes()/8
	if time.Now().Before(u.nextReclaim) || !urgent && time.Since(u.releasedAt) < reclaimAfter {
		return false
	}
	v.reclaim(ctx, false)
	return true
}

// squeeze is the last resort once nothing more can be contracted: it also gives up the copies of resident items.
func (v *volume) squeeze(ctx context.Context) {
	v.mu.Lock()
	// A soft quota holds writers back only for contraction, so they are no reason to hurry this.
	awaited := v.settlers > 0 || v.config.Hard && v.wanted > 0
	skip := v.squeezed || !awaited && time.Now().Before(v.upkeep.nextReclaim.Add(reclaimAfter))
	v.mu.Unlock()
	if skip {
		return
	}
	v.reclaim(ctx, true)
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

// reclaim frees dead objects. It needs work.
func (v *volume) reclaim(ctx context.Context, eager bool) {
	start := time.Now()
	live, err := v.live(ctx, !eager)
	if err == nil {
		err = v.keeper.Reclaim(ctx, live, eager)
	}
	if disk.IsFull(err) && v.reserve.release() {
		err = v.keeper.Reclaim(ctx, live, eager)
	}
	if !errors.Is(err, errHeld) {
		v.trouble("reclaiming space", err)
	}
	v.upkeep.releasedAt, v.upkeep.nextReclaim = time.Time{}, time.Now().Add(min(4*time.Since(start), time.Minute))
	if err != nil {
		v.upkeep.nextReclaim = time.Now().Add(reclaimAfter)
	}
}

// live returns the content that placeholders depend on, now or after a power cut.
func (v *volume) live(ctx context.Context, withCopies bool) (live motifs.Live, err error) {
	// The first flush also settles expansions, whose content is needed until then.
	if err := v.flush(ctx, !withCopies); err != nil {
		return live, err
	}
	v.mu.Lock()
	v.items.released = 0
	attachments := v.attachments
	if !v.complete {
		err = errors.New("the shim has not reported every item yet")
	} else if v.unreadable != nil {
		err = errors.New("no objects are reclaimed while " + *v.unreadable)
	} else if v.items.missing() > 0 {
		v.mu.Unlock()
		return live, errHeld
	}
	for _, it := range v.items.byID {
		switch {
		case it.damaged:
			err = errors.New("no objects are reclaimed while a file's record is damaged; harmonium fsck names it")
		case it.placeholder:
			live.Needed = append(live.Needed, it.content)
		case it.hashed && withCopies:
			live.Wanted = append(live.Wanted, it.content)
		}
	}
	v.mu.Unlock()
	if err != nil {
		return live, err
	}
	// A deletion that is not yet durable could be undone by a power cut, and bring its placeholder back.
	err = v.flush(ctx, true)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil && attachments != v.attachments {
		err = errors.New("the shim started anew meanwhile")
	}
	return live, err
}
