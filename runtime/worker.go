package runtime

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// idleEvery is how often an idle runtime looks at its settings and at the free space.
	idleEvery = 2 * time.Second
	// trialPatience is how long other items are spared for a victim whose motifs are being tried.
	trialPatience = time.Second
	// pause lets closed files gather into a batch, unless someone is waiting.
	pause                     = 250 * time.Millisecond
	saveEvery, saveUsageEvery = 30 * time.Second, 10 * time.Minute
)

// upkeep is the worker's own state. It is under volume.work.
type upkeep struct {
	// pressed is set from the high mark down to the low one.
	pressed bool
	// trials says when each victim's motifs began to be tried.
	trials map[int64]time.Time
	// refill is what is left to expand after the quota was raised, most recently used first.
	refill []int64
	// replenish is what is left to copy between remotes.
	replenish   []int64
	nextOffload time.Time
	// nextReclaim keeps reclaims to a small share of the time, and releasedAt is when garbage was first seen.
	nextReclaim, releasedAt time.Time
	savedAt, usageSavedAt   time.Time
	// churn counts the catalog's writes since it was compacted.
	churn int
	// quota is the one last seen, and savedQuota the one in the catalog.
	quota, savedQuota int64
}

// run does the background work until ctx ends.
func (v *volume) run(ctx context.Context) {
	_ = v.flush(ctx, false) // a shim that was there first attaches now; any other does so when it starts
	var beside sync.WaitGroup
	defer beside.Wait()
	beside.Go(func() { v.trouble("serving the devices socket", v.replication.Run(ctx)) })
	if v.passive {
		<-ctx.Done()
		return
	}
	beside.Go(func() { v.keepShare(ctx) })
	beside.Go(func() { v.keepTrace(ctx) })
	beside.Go(func() { v.keepWell(ctx) })
	beside.Go(func() { v.keepWatch(ctx) })
	for ctx.Err() == nil {
		if v.step(ctx) {
			continue
		}
		select {
		case <-ctx.Done():
		case <-v.urge:
			continue
		case <-time.After(pause):
		}
		select {
		case <-ctx.Done():
		case <-v.urge:
		case <-v.wake:
		case <-time.After(idleEvery):
		}
	}
}

// step does one piece of work, and reports whether there is more to do at once.
func (v *volume) step(ctx context.Context) bool {
	v.work.Lock()
	defer v.work.Unlock()
	if v.follow() {
		_ = v.flush(ctx, false) // the answer to its report gives the shim the new bounds
	}
	v.applySettings("")
	v.syncExtent()
	if time.Since(v.upkeep.savedAt) > saveEvery {
		v.upkeep.savedAt, v.upkeep.churn = time.Now(), v.upkeep.churn+v.save()
		v.activity.save()
	}
	if time.Since(v.upkeep.usageSavedAt) > saveUsageEvery {
		v.upkeep.usageSavedAt = time.Now()
		v.saveUsage()
	}
	v.measure()
	v.mu.Lock()
	v.items.retry(false)
	complete, footprint := v.complete && v.sharing.known(), v.footprint()-v.garbage
	high, low := v.marks()
	nearBytes := v.localShare() / 2
	resident, free, room := v.mostResident(), v.diskFree, int64(unlimited)
	if v.config.Hard {
		room = v.ceiling() - v.footprint()
	}
	v.mu.Unlock()
	if !complete || v.awaitingRemotes() {
		return false
	}
	if v.upkeep.pressed = footprint > high || v.upkeep.pressed && footprint > low; !v.upkeep.pressed {
		v.reserve.keep(resident, free, room)
	}
	v.noteQuota()
	if v.reclaimIfDue(ctx) || v.expandPinned(ctx) || v.fetchAhead(ctx) {
		return true
	}
	if !v.upkeep.pressed {
		return v.refill(ctx) || v.replenish(ctx)
	}
	if v.convert(ctx) || v.offloadIfDue(ctx) {
		return true
	}
	excess := footprint - low - v.onTrial()
	if excess <= 0 {
		return false
	}
	if items, more := v.victims(excess); len(items) > 0 {
		refusals, err := v.contractBatch(ctx, items, nearBytes)
		v.trouble("contraction", err)
		for _, r := range refusals {
			if _, again := v.upkeep.trials[r.Item]; r.Reason == wire.Reason_PROVING && !again {
				v.upkeep.trials[r.Item] = time.Now()
			}
		}
		return more && err == nil
	}
	v.reserve.keep(resident, free, room)
	v.upkeep.pressed = false
	if footprint > high {
		v.squeeze(ctx)
	}
	return v.replenish(ctx)
}

// onTrial returns the bytes of the victims whose motifs have only just begun to be tried. Without them the policy's
// next choices, which it values more, would go in their place.
func (v *volume) onTrial() (bytes int64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for id, began := range v.upkeep.trials {
		if it := v.items.get(id); it == nil || !it.hasBytes() || it.hindrance() != wire.Reason_PROVING {
			delete(v.upkeep.trials, id)
		} else if time.Since(began) < trialPatience {
			bytes += it.Bytes
		}
	}
	return bytes
}

// victims takes one batch from the policy, and reports whether it has more.
func (v *volume) victims(excess int64) (items []item, more bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	// The batch's pack is written before its items shrink, and must not take the footprint over the ceiling.
	want := min(excess, batchBytes)
	if headroom := v.ceiling() - v.footprint(); headroom >= 0 {
		want = min(want, headroom/int64(100+v.guard.level())*100)
	}
	want = max(want, leastBatch/4)
	for bytes := int64(0); bytes < want && len(items) < batchItems; {
		victim := v.items.policy.Evict()
		if victim == nil {
			return items, false
		}
		it := v.items.get(victim.ID)
		items, bytes = append(items, *it), bytes+it.Bytes
	}
	return items, true
}

// expand has the shim expand items, and records those that fail.
func (v *volume) expand(ctx context.Context, ids []int64) error {
	err := v.shim.Do(ctx, func(shim wire.Shim, _ []byte) error {
		refusals, err := shim.Expand(ctx, ids, false) // only this worker could make the room that it would wait for
		v.mu.Lock()
		defer v.mu.Unlock()
		for _, r := range refusals {
			if it := v.items.get(r.Item); it != nil && it.setback != nil && it.setback.message == r.Message {
				r.Reason = it.setback.reason // the shim has only the words of a failed fetch
			}
			v.items.setBack(r, true)
		}
		return err
	})
	v.trouble("expansion", err)
	return err
}

// awaitingRemotes gives the remotes a moment for their first contact, so that nothing is compressed for want of it.
func (v *volume) awaitingRemotes() bool {
	return slices.ContainsFunc(v.openRemotes(), func(r *remote) bool { return r.Health().Connecting && time.Since(r.openedAt) < time.Second })
}

// reconsider needs mu.
func (v *volume) reconsider() {
	v.reconsidered++
	v.items.forgive(wire.Reason_UNREACHABLE)
	v.squeezed, v.replenishDue, v.stranded.counted = false, true, false
	wake.Signal(v.urge)
}

// watchReconsidering returns a function for when refusals have been recorded. It repeats a reconsider that has come
// meanwhile, and so too early for them.
func (v *volume) watchReconsidering() (recorded func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	before := v.reconsidered
	return func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		if v.reconsidered != before {
			v.reconsider()
		}
	}
}
