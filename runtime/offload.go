package runtime

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// leastShare is the least room in which keeping compressed copies in the store is worth the second move.
	leastShare = 4 << 20
	// offloadBytes bounds one round of moving copies out, after which they are reclaimed.
	offloadBytes = 256 << 20
	// copyBuffer is how much of a copy is read at once. A slow remote must deliver it within read_timeout.
	copyBuffer = 2 << 20
)

// localShare is the part of the ceiling for compressed copies that could go to a remote: half of what can be moved.
// The other half is for resident items. It needs mu.
func (v *volume) localShare() int64 {
	fixed := v.footprint() - v.items.held[0].DiskBytes - v.local.Bytes()
	if share := (v.ceiling() - fixed) / 2; share >= leastShare {
		return share
	}
	return 0
}

func (v *volume) anyUsableRemote() bool {
	return slices.ContainsFunc(v.openRemotes(), func(r *remote) bool { return r.unusable() == nil })
}

// mayOffload reports whether compressed copies have anywhere to go.
func (v *volume) mayOffload() bool { return v.anyUsableRemote() || v.replication.Replicas() != nil }

// away returns the items that lack some of their bytes and whose content is wanted, the least recently used first.
// It also adds up what they take when resident.
func (v *volume) away(want func(object.Content) bool) (ids []int64, bytes int64) {
	v.mu.Lock()
	all := v.items.those(func(it *item) bool { return it.placeholder && it.state != stateResident })
	v.mu.Unlock()
	var items []item
	for some := range slices.Chunk(byRecency(all), batchItems) {
		items = items[:0]
		v.mu.Lock()
		for _, it := range some {
			items = append(items, *it.item)
		}
		v.mu.Unlock()
		for i := range items {
			if it := &items[i]; it.hashed && it.placeholder && want(it.content) {
				ids, bytes = append(ids, it.ID), bytes+it.residentBytes
			}
		}
	}
	return ids, bytes
}

// nextPlaceholders splits off a batch of those of some items that are still placeholders.
func (v *volume) nextPlaceholders(ids []int64) (batch []item, rest []int64) {
	return v.nextItems(ids, func(it item) bool { return !it.placeholder })
}

// nextItems looks up a batch from the first of some IDs, without the items that skip picks. The rest come after it.
func (v *volume) nextItems(ids []int64, skip func(item) bool) (batch []item, rest []int64) {
	n := min(len(ids), batchItems)
	batch, left := nextBatch(slices.DeleteFunc(v.snapshot(ids[:n]...), skip))
	if len(left) > 0 {
		n = slices.Index(ids, left[0].ID)
	}
	return batch, ids[n:]
}

// nextBatch splits off as many items as share a pack and a sync.
func nextBatch(items []item) (batch, rest []item) {
	n := 0
	for bytes := int64(0); n < len(items) && n < batchItems && bytes < batchBytes; n++ {
		bytes += items[n].residentBytes
	}
	return items[:n], items[n:]
}

// copyTo gives contracted items to the keepers that choose picks for each, from the copies that there are.
// It returns why for each item that failed, and leaves out those for which choose picks none. It needs work.
func (v *volume) copyTo(ctx context.Context, items []item, choose func(*item, route) (keepers []keeping.Keeper, every bool, err error)) (map[int64]error, error) {
	routes, err := v.routes(ctx, items)
	if err != nil {
		return nil, err
	}
	p, buffer := v.newPlacing(ctx), make([]byte, copyBuffer)
	defer p.abort()
	results, placements := map[int64]error{}, map[int64]placement{}
	for i := range items {
		it := &items[i]
		keepers, every, err := choose(it, routes[i])
		if err == nil && len(keepers) == 0 {
			continue
		}
		if err == nil {
			placements[it.ID], err = spread(p, keepers, every, object.ReadThrough(ctx, v.read, it.content, buffer), &it.content)
		}
		results[it.ID] = cmp.Or(err, ctx.Err())
	}
	p.commit()
	for id, placed := range placements {
		results[id] = cmp.Or(results[id], p.verdict(placed))
	}
	return results, nil
}

// toRemotes picks the remotes that the rules allow.
func toRemotes(_ *item, r route) ([]keeping.Keeper, bool, error) {
	targets, err := r.targets()
	keepers := make([]keeping.Keeper, len(targets))
	for i, target := range targets {
		keepers[i] = target
	}
	return keepers, r.every, cmp.Or(r.err, err)
}

// offload moves the store's own copies of items to remotes, until items of about so many bytes have gone.
// It returns why any could not. It needs work.
//
// That an item's copy may go is not remembered beyond this call, in which its remote copy has just been checked.
func (v *volume) offload(ctx context.Context, ids []int64, bytes int64) ([]*wire.Refusal, error) {
	var refusals []*wire.Refusal
	moved := map[int64]bool{}
	for len(ids) > 0 && bytes > 0 && v.mayOffload() {
		var batch []item
		batch, ids = v.nextPlaceholders(ids)
		routes, err := v.routes(ctx, batch)
		if err != nil {
			return refusals, err
		}
		given, done := v.give(ctx, batch, routes)
		defer done()
		results, err := v.copyTo(ctx, slices.DeleteFunc(slices.Clone(batch), func(it item) bool { return given[it.ID] }), toRemotes)
		if err != nil {
			return refusals, err
		}
		for _, it := range batch {
			if err, tried := results[it.ID]; err != nil {
				refusals = append(refusals, refusal(it.ID, err))
			} else if tried || given[it.ID] {
				moved[it.ID], bytes = true, bytes-it.residentBytes
			}
		}
	}
	if len(moved) > 0 {
		v.reclaim(ctx, true, moved)
	}
	return refusals, nil
}

// offloadDownTo moves the coldest compressed copies out, toward keeping so many bytes. It reports whether any went.
func (v *volume) offloadDownTo(ctx context.Context, keep int64) bool {
	before := v.local.Bytes()
	if before <= keep || !v.mayOffload() {
		return false
	}
	ids, total := v.away(v.local.Knows)
	// What each copy takes is not known, so all are taken to have shrunk alike.
	refusals, err := v.offload(ctx, ids, 1+int64(float64(total)*float64(min(before-keep, offloadBytes))/float64(before)))
	for _, r := range refusals {
		if err == nil && r.Reason != wire.Reason_UNREACHABLE && r.Reason != wire.Reason_CHANGED {
			err = errors.New(r.Message)
		}
	}
	v.trouble("moving compressed copies to a remote", err)
	return v.local.Bytes() < before
}

// offloadIfDue keeps the compressed copies within their share, and reports whether it made room.
func (v *volume) offloadIfDue(ctx context.Context) bool {
	v.mu.Lock()
	share := v.localShare()
	v.mu.Unlock()
	if v.local.Bytes() <= max(share, leastShare) || time.Now().Before(v.upkeep.nextOffload) {
		return false
	}
	if v.offloadDownTo(ctx, share/2) {
		return true
	}
	v.upkeep.nextOffload = time.Now().Add(10 * time.Second) // what is left may not leave, or cannot
	return false
}

// replenish gives some items that live on a remote to the other remotes that should have them: one that is new, was
// away, or has lost its copy. It reports whether it has more to do.
func (v *volume) replenish(ctx context.Context) bool {
	v.mu.Lock()
	due, remotes := v.replenishDue, v.remotes
	v.replenishDue = false
	v.mu.Unlock()
	if remotes = slices.DeleteFunc(slices.Clone(remotes), v.isPolicyOnly); due && len(remotes) > 1 {
		v.upkeep.replenish, _ = v.away(func(content object.Content) bool {
			return slices.ContainsFunc(remotes, func(r *remote) bool { return r.Health().Writing == nil && r.Holds(content) }) &&
				slices.ContainsFunc(remotes, func(r *remote) bool { return r.unusable() == nil && !r.Holds(content) })
		})
	}
	queue := v.upkeep.replenish
	if len(queue) == 0 {
		return false
	}
	batch, rest := v.nextPlaceholders(queue)
	v.upkeep.replenish = rest
	results, err := v.copyTo(ctx, batch, func(it *item, r route) ([]keeping.Keeper, bool, error) {
		if r.every = false; r.placed { // the policies say how many copies it has
			return nil, false, nil
		}
		keepers, _, _ := toRemotes(it, r)
		return slices.DeleteFunc(keepers, func(k keeping.Keeper) bool { return k.Holds(it.content) }), true, nil
	})
	for _, failure := range results {
		if _, unreachable := errors.AsType[*keeping.Unreachable](failure); unreachable {
			v.upkeep.replenish = nil // it starts again when the remote is back
		} else if errors.Is(failure, context.Canceled) {
			v.upkeep.replenish = queue
		} else {
			err = cmp.Or(err, failure)
		}
	}
	v.trouble("copying between remotes", err)
	return true
}
