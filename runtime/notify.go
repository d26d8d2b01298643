package runtime

import (
	"cmp"
	"context"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Attach implements wire.Runtime.
func (v *volume) Attach(_ context.Context, pid int32) error {
	<-v.loaded
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, it := range slices.Collect(v.items.byID.All()) {
		v.items.remove(it.ID, false)
	}
	v.shimState = shimState{shimPID: pid}
	v.attachments++
	v.items.stack, v.sharing.informed = nil, false
	v.items.sifted, v.stranded.counted = false, false
	v.items.released++ // what was deleted before is unknown, so one reclaim is due
	return nil
}

// Notify implements wire.Runtime.
func (v *volume) Notify(_ context.Context, report *wire.Report) (*wire.Budget, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.shimPID == 0 || report == nil {
		return nil, rpc.Failf("a shim calls attach first, and then notify with a report")
	}
	released, pinned := v.items.released, v.items.held[wire.Reason_PINNED].Items
	for _, id := range report.Removed {
		v.items.remove(id, true)
	}
	slices.SortStableFunc(report.Items, func(a, b *wire.Item) int { return cmp.Compare(a.UsedAt, b.UsedAt) })
	v.items.age()
	for _, reported := range report.Items {
		v.activity.moved(v.items.get(reported.ID), reported)
		if it := v.items.update(reported); it != nil {
			v.recorder.add(it, reported.Uses)
		}
	}
	if v.items.released > released || v.items.held[wire.Reason_PINNED].Items > pinned || report.GarbageBytes < v.garbage {
		v.squeezed = false
	}
	v.shimBytes, v.wanted, v.unreadable = report.DiskBytes, report.WantedBytes, report.Unreadable
	v.garbage, v.busy = report.GarbageBytes, report.Busy
	if report.Complete && !v.complete {
		v.items.restack()
	}
	if v.complete = v.complete || report.Complete; report.Complete && v.unreadable == nil {
		if v.items.sift(); !v.database { // that reports its values only once somebody needs them
			v.followExtent()
		}
	}
	v.healer.stale = v.healer.stale || len(report.Items)+len(report.Removed) > 0
	v.measureFree()
	if wake.Signal(v.wake); v.wanted > 0 {
		wake.Signal(v.urge)
	}
	return v.budget(), nil
}
