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

// refill expands some of the most recently used items if the quota has been raised, and reports whether it did.
func (v *volume) refill(ctx context.Context) bool {
	var ids []int64
	var bytes int64
	v.mu.Lock()
	_, low := v.marks()
	room := min(low-v.footprint(), v.diskFree-refillFree)
	for rest := &v.upkeep.refill; len(*rest) > 0 && len(ids) < refillItems && bytes < refillBytes; *rest = (*rest)[1:] {
		it := v.items.get((*rest)[0])
		if it != nil && it.state != stateResident && it.residentBytes-it.Bytes <= room-bytes {
			ids, bytes = append(ids, it.ID), bytes+it.residentBytes-it.Bytes
		}
	}
	v.mu.Unlock()
	if len(ids) == 0 {
		return false
	}
	throttle := time.After(time.Duration(bytes/1024) * time.Second / (refillRate / 1024))
	err := v.expand(ctx, ids)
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
