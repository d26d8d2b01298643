package runtime

import (
	"context"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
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
