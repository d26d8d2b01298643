package runtime

import (
	"context"
	"slices"
	"strconv"
	"time"
)

const (
	// refillRate throttles expansion that nobody is waiting for, in bytes a second.
	refillRate  = 64 << 20
	refillItems = 256
	refillBytes = 8 << 20
	// refillFree is the disk that a refill leaves free, whatever the quota allows.
	refillFree = 64 << 20
)

// expandPinned expands some pinned items that are not resident, and reports whether there were any.
func (v *volume) expandPinned(ctx context.Context) bool {
	var ids []int64
	v.mu.Lock()
	free := v.diskFree
	for it := range v.items.absent {
		need := it.residentBytes - it.Bytes
		if need <= free && !it.damaged && (it.setback == nil || it.setback.until.IsZero()) && len(ids) < refillItems {
			ids, free = append(ids, it.ID), free-need
		}
	}
	v.mu.Unlock()
	return len(ids) > 0 && v.expand(ctx, ids) == nil
}

// nextRefill takes from a queue as many items as share a call, and fit.
func (v *volume) nextRefill(queue *[]int64) (ids []int64, bytes int64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	_, low := v.marks()
	room := min(low-v.footprint(), v.diskFree-refillFree)
	for ; len(*queue) > 0 && len(ids) < refillItems && bytes < refillBytes; *queue = (*queue)[1:] {
		it := v.items.get((*queue)[0])
		if it != nil && it.state != stateResident && it.residentBytes-it.Bytes <= room-bytes {
			ids, bytes = append(ids, it.ID), bytes+it.residentBytes-it.Bytes
		}
	}
	v.prefetching = queue == &v.prefetch && len(ids) > 0
	return ids, bytes
}

// forgoRefill needs work.
func (v *volume) forgoRefill() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.upkeep.refill, v.prefetch, v.prefetching = nil, nil, false
}

// fetchAhead expands some of what sync has asked for, and reports whether there was any. What does not fit is passed over.
func (v *volume) fetchAhead(ctx context.Context) bool {
	ids, _ := v.nextRefill(&v.prefetch)
	if len(ids) > 0 {
		_ = v.expand(ctx, v.welcome(ctx, ids)) // status tells of it
	}
	return len(ids) > 0
}

// refill expands some of the most recently used items if the quota has been raised, and reports whether it did.
func (v *volume) refill(ctx context.Context) bool {
	ids, bytes := v.nextRefill(&v.upkeep.refill)
	if len(ids) == 0 {
		return false
	}
	throttle := time.After(time.Duration(bytes/1024) * time.Second / (refillRate / 1024))
	err := v.expand(ctx, v.welcome(ctx, ids))
	v.work.Unlock()
	defer v.work.Lock()
	select {
	case <-throttle:
	case <-v.urge:
	case <-ctx.Done():
	}
	return err == nil
}

// noteQuota starts a refill if the quota has been raised. The catalog has the quota that the resident items suit,
// so that a mount with a higher one refills too.
func (v *volume) noteQuota() {
	u := &v.upkeep
	v.mu.Lock()
	quota := v.quota()
	if quota > u.quota {
		u.refill = v.items.absentByRecency()
		v.items.retry(true) // pinned items that did not fit come first
	}
	v.mu.Unlock()
	if u.quota = quota; quota != u.savedQuota && len(u.refill) == 0 {
		u.savedQuota = quota
		v.catalog.Table("quota").Put("filled", strconv.AppendInt(nil, quota, 10))
	}
}

func (v *volume) loadQuota() {
	v.upkeep.savedQuota = unlimited
	for _, value := range v.catalog.Table("quota").All() {
		if quota, err := strconv.ParseInt(string(value), 10, 64); err == nil {
			v.upkeep.savedQuota = quota
		}
	}
	v.upkeep.quota = v.upkeep.savedQuota
}

func (inv *inventory) absentByRecency() (ids []int64) {
	absent := inv.those(func(it *item) bool {
		return it.state != stateResident && !it.damaged && !it.leaning && !it.retained // no motif runs unasked
	})
	for _, it := range slices.Backward(byRecency(absent)) {
		ids = append(ids, it.ID)
	}
	return ids
}
