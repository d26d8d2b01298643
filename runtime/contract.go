package runtime

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A batch shares one pack and one sync, up to so many items and bytes.
const (
	batchItems = 4096
	batchBytes = 32 << 20
)

// contractBatch proves and contracts copies of items, and returns those that it left. Items of more than nearBytes
// go to a remote if they can. It needs work.
func (v *volume) contractBatch(ctx context.Context, items []item, nearBytes int64) ([]*wire.Refusal, error) {
	defer v.watchReconsidering()()
	p, err := v.prove(ctx, slices.Clone(items), nearBytes)
	defer p.done()
	if disk.IsFull(err) {
		return v.contractOnFullDisk(ctx, items, nearBytes, err)
	}
	if err == nil && len(p.proofs) > 0 {
		var refused []*wire.Refusal
		// Work must not be let go of while the shim may still be making placeholders.
		ctx := context.WithoutCancel(ctx)
		refused, err = rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Contract(ctx, p.proofs) })
		p.refusals = append(p.refusals, refused...)
	}
	if err != nil {
		return v.giveUp(items, err), err
	}
	v.record(p)
	for _, it := range v.snapshot(idsOf(items)...) {
		if it.state == stateContracted && it.hashed {
			v.guard.shelf.Remove(subjectOf(it.content))
		}
	}
	return p.refusals, nil
}

func (v *volume) giveUp(items []item, cause error) []*wire.Refusal {
	p := &proving{refusals: refuseAll(items, cause)}
	v.record(p)
	return p.refusals
}

// contractOnFullDisk turns to the remotes, gives up the reserve, and then takes the items in ever smaller batches,
// the smallest first, so that each makes room for the next.
func (v *volume) contractOnFullDisk(ctx context.Context, items []item, nearBytes int64, full error) ([]*wire.Refusal, error) {
	if v.reserve.release() || nearBytes > 0 && v.anyUsableRemote() {
		return v.contractBatch(ctx, items, 0)
	}
	full = fmt.Errorf("its copy does not fit on the disk (%w)", full)
	if len(items) == 1 {
		return v.giveUp(items, full), nil
	}
	slices.SortFunc(items, func(a, b item) int { return cmp.Compare(a.Bytes, b.Bytes) })
	smaller, larger := items[:len(items)/2], items[len(items)/2:]
	first, err := v.contractBatch(ctx, smaller, 0)
	if err == nil {
		err = v.flush(ctx, true) // until then the file system may hold on to the blocks just freed
	}
	hopeless := len(first) == len(smaller) && !slices.ContainsFunc(first, func(r *wire.Refusal) bool { return r.Reason != wire.Reason_NO_ROOM })
	if err != nil || hopeless {
		return append(first, v.giveUp(larger, full)...), err
	}
	second, err := v.contractBatch(ctx, larger, 0)
	return append(first, second...), err
}

// Contract implements wire.Runtime.
func (v *volume) Contract(ctx context.Context, ids []int64) ([]*wire.Refusal, error) {
	var final []*wire.Refusal
	// Contracting an input can bring on a trial that what is made from it did not need before.
	for round := 0; len(ids) > 0; round++ {
		if err := v.tryMotifs(ctx, ids); err != nil {
			return nil, rpc.Fail(err)
		}
		refusals, err := v.contractAll(ctx, ids)
		if err != nil {
			return nil, err
		}
		ids = nil
		for _, r := range refusals {
			if r.Reason == wire.Reason_PROVING && round < 8 {
				ids = append(ids, r.Item)
			} else {
				final = append(final, r)
			}
		}
	}
	return final, nil
}

func (v *volume) contractAll(ctx context.Context, ids []int64) ([]*wire.Refusal, error) {
	ctx, end := v.begin(ctx, false)
	defer end()
	all := ids
	v.forgoRefill() // it would undo this
	var final []*wire.Refusal
	// A file is released a moment after its close has returned, so one that seems open gets another try or two.
	// So does one that has turned out to have a twin, or whose remote failed and that might shrink instead.
	for try, wait := 0, 5*time.Millisecond; len(ids) > 0; try, wait = try+1, 4*wait {
		refusals, err := v.contractNow(ctx, ids)
		if err != nil {
			return nil, rpc.Fail(err)
		}
		ids = nil
		v.mu.Lock()
		for _, r := range refusals {
			it := v.items.get(r.Item)
			passing := r.Reason == wire.Reason_OPEN || r.Reason == wire.Reason_CHANGED || r.Reason == wire.Reason_NO_GAIN && it != nil && it.noGain == 0 ||
				r.Reason == wire.Reason_UNREACHABLE && try == 0
			if passing && try < 3 {
				ids = append(ids, r.Item)
			} else {
				final = append(final, r)
			}
		}
		v.mu.Unlock()
		if len(ids) > 0 {
			time.Sleep(wait)
		}
	}
	// Those that were compressed earlier move on too. If they cannot, they are still contracted.
	compressed := slices.DeleteFunc(v.snapshot(all...), func(it item) bool {
		return it.state != stateContracted || !it.placeholder || !v.local.Knows(it.content)
	})
	_, err := v.offload(ctx, idsOf(compressed), unlimited)
	return final, rpc.Fail(err)
}

func (v *volume) contractNow(ctx context.Context, ids []int64) (refusals []*wire.Refusal, err error) {
	if err := v.flush(ctx, false); err != nil {
		return nil, err
	}
	seen := map[int64]bool{}
	for len(ids) > 0 && err == nil {
		var items []item
		v.mu.Lock()
		for bytes := int64(0); len(ids) > 0 && len(items) < batchItems && bytes < batchBytes; ids = ids[1:] {
			switch it := v.items.get(ids[0]); {
			case it == nil:
				refusals = append(refusals, &wire.Refusal{Item: ids[0], Reason: wire.Reason_GONE, Message: "it has been deleted"})
			case seen[it.ID] || !it.hasBytes() && (!it.convertible() || it.pinned || it.open):
			case it.pinned || it.open || it.hindrance() == wire.Reason_NO_GAIN:
				refusals = append(refusals, &wire.Refusal{Item: it.ID, Reason: it.hindrance(), Message: it.whyResident()})
			default:
				items, bytes = append(items, *it), bytes+it.Bytes
			}
			seen[ids[0]] = true
		}
		v.mu.Unlock()
		var refused []*wire.Refusal
		refused, err = v.contractBatch(ctx, items, 0)
		refusals = append(refusals, refused...)
	}
	return refusals, err
}
