package runtime

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A holder is a keeper, or the replicas of a volume that syncs.
type holder = replication.Holder

func (v *volume) ownHolders() (all []holder) {
	for _, k := range v.keepers() {
		all = append(all, k)
	}
	return all
}

// holders returns all that content may come from, in the order in which to try them.
func (v *volume) holders() []holder {
	if replicas := v.replication.Replicas(); replicas != nil {
		return append(v.ownHolders(), replicas)
	}
	return v.ownHolders()
}

// readers returns those of some holders and, before the replicas, the cloudlets of other members.
func (v *volume) readers(holders []holder) (all []replication.Reader) {
	for _, h := range holders {
		if _, isKeeper := h.(keeping.Keeper); !isKeeper {
			if fellows := v.replication.Fellows(); fellows != nil {
				all = append(all, fellows)
			}
		}
		all = append(all, h)
	}
	return all
}

// give returns those of some items on whose content another replica has just granted a hold. Their own copies may go
// until done. It needs work.
func (v *volume) give(ctx context.Context, items []item, routes []route) (given map[int64]bool, done func()) {
	replicas := v.replication.Replicas()
	var offered []*item
	var contents []object.Content
	for i := range items {
		if it := &items[i]; replicas != nil && it.syncing != unshared && it.hashed && it.state != statePartial && routes[i].gives {
			offered, contents = append(offered, it), append(contents, it.content)
		}
	}
	if len(offered) == 0 {
		return nil, func() {}
	}
	held, done := replicas.Give(ctx, contents)
	given = map[int64]bool{}
	for _, it := range offered {
		if held(it.content) {
			given[it.ID] = true
		}
	}
	return given, done
}

// entrust proves the items that other replicas hold. It returns the others, with their routes.
func (v *volume) entrust(p *proving, items []item, routes []route) ([]item, []route) {
	given, done := v.give(p.far, items, routes)
	p.done = done
	kept := 0
	for i, it := range items {
		if given[it.ID] {
			p.proofs = append(p.proofs, &wire.Proof{Item: it.ID, Generation: it.generation, Hash: it.content.Hash[:]})
		} else {
			items[kept], routes[kept] = it, routes[i]
			kept++
		}
	}
	return items[:kept], routes[:kept]
}

// Owns waits for a reclaim, which may not have counted a placeholder that is new.
func (v replica) Owns(content object.Content) bool {
	owns := func() bool {
		return v.local.Holds(content) || slices.ContainsFunc(v.openRemotes(), func(r *remote) bool {
			return r.Holds(content) && (r.peers() == nil || r.peers().Grounds(content))
		})
	}
	if !owns() {
		return false
	}
	v.reclaiming.RLock()
	defer v.reclaiming.RUnlock()
	return owns()
}

func (v replica) ReadOwn(ctx context.Context, reads []*object.Read) {
	v.readOnce(ctx, v.readers(v.ownHolders()), reads, time.Now().Add(v.readTimeout()/2))
}

func (v replica) Node(hash object.Hash) []byte {
	for _, k := range v.keepers() {
		if node := k.Node(hash); node != nil {
			return node
		}
	}
	return nil
}

func (v replica) Own(ctx context.Context, wanted func(object.Content) bool, cellar bool) (failure error) {
	v.work.Lock()
	defer v.work.Unlock()
	if err := v.flush(ctx, true); err != nil {
		return err
	}
	ids, _ := v.away(func(content object.Content) bool { return wanted(content) && !v.Owns(content) })
	for len(ids) > 0 && failure == nil {
		var batch []item
		batch, ids = v.nextPlaceholders(ids)
		results, err := v.copyTo(ctx, slices.DeleteFunc(batch, func(it item) bool { return it.syncing == cellared && !cellar }), v.elsewhere)
		failure = err
		for _, err := range results {
			failure = cmp.Or(failure, err)
		}
	}
	return failure
}

func (v replica) Prefetch(ctx context.Context, items []int64) {
	if len(items) == 0 || v.flush(ctx, false) != nil {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.prefetch = append(v.prefetch, items...)
	wake.Signal(v.urge)
}

func (v replica) Prefetched(ctx context.Context) {
	for busy := !v.passive; busy && ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		v.mu.Lock()
		busy = len(v.prefetch) > 0 || v.prefetching
		v.mu.Unlock()
	}
	_ = v.flush(ctx, true) // at worst the expansions are settled a little later
}

func (v replica) Reconsider() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.reconsider()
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
