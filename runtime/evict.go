package runtime

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Evict implements replication.Keeping.
func (v replica) Evict(ctx context.Context, place string, contents []object.Content, force bool) error {
	ctx, end := v.begin(ctx, false)
	defer end()
	from := v.local
	if place != replication.Here {
		r, err := v.findRemote(place)
		if err != nil {
			return err
		} else if err := r.unusable(); err != nil && r.peers() == nil {
			return err
		}
		from = r
	}
	return v.evict(ctx, from, setOf(contents), force)
}

// having returns the items that have any of some contents.
func (v *volume) having(wanted func(object.Content) bool) []item {
	v.mu.Lock()
	var items []item
	for it := range v.items.byID.All() {
		if it.hashed && !it.leaning {
			items = append(items, *it)
		}
	}
	v.mu.Unlock()
	return slices.DeleteFunc(items, func(it item) bool { return !wanted(it.content) })
}

// evict needs work. As in an offload, a placeholder loses a copy only in the turn in which another has been checked.
func (v *volume) evict(ctx context.Context, from keeping.Keeper, leaving map[object.Content]bool, force bool) (failure error) {
	if err := v.flush(ctx, true); err != nil {
		return err
	}
	r, _ := from.(*remote)
	grounded := map[object.Content]bool{}
	if force {
		items := v.having(func(content object.Content) bool { return leaving[content] })
		if r != nil {
			items = slices.DeleteFunc(items, func(it item) bool { return !it.placeholder })
		}
		done, err := v.reground(ctx, from, items, grounded)
		defer done()
		if failure = err; r == nil {
			failure = cmp.Or(failure, v.contractGrounded(ctx, items, grounded))
		}
	}
	v.reclaiming.Lock()
	defer v.reclaiming.Unlock()
	all, err := v.census(ctx, true)
	if err != nil {
		return err
	}
	all.placeholders = slices.DeleteFunc(all.placeholders, func(c counted) bool { return grounded[c.content] })
	all.copies = slices.DeleteFunc(all.copies, func(c counted) bool { return leaving[c.content] })
	all.guarded = slices.DeleteFunc(all.guarded, func(c counted) bool { return leaving[c.content] })
	all.leaning = slices.DeleteFunc(all.leaning, func(c counted) bool { return leaving[c.content] })
	for content := range leaving {
		from.Shun(content)
	}
	if r != nil {
		return cmp.Or(failure, v.reclaimAt(ctx, r, all))
	}
	return cmp.Or(failure, v.withReserve(func() error {
		return from.Reclaim(ctx, v.live(from, all.placeholders, nil, contents(all.copies), contents(all.guarded)), false)
	}))
}

// reground notes which of some items can do without a keeper: because another has a sound copy, or a replica grants a
// hold, or else because the store has taken a copy. That holds until done.
func (v *volume) reground(ctx context.Context, from keeping.Keeper, items []item, grounded map[object.Content]bool) (done func(), err error) {
	others := slices.DeleteFunc(v.checkers(ctx, object.Binding), func(c checker) bool { return c.keeper == holder(from) })
	local, lacking := map[object.Content]bool{}, map[object.Content]bool{}
	for _, it := range items {
		if local[it.content] = local[it.content] || it.syncing == unshared; !grounded[it.content] && !lacking[it.content] {
			grounded[it.content] = slices.ContainsFunc(others, func(c checker) bool {
				_, err := c.Check(it.content)
				return err == nil && c.keeper.Holds(it.content)
			})
			lacking[it.content] = !grounded[it.content]
		}
	}
	maps.DeleteFunc(lacking, func(_ object.Content, lacks bool) bool { return !lacks })
	rest, done := slices.Collect(maps.Keys(lacking)), func() {}
	if replicas := v.replication.Replicas(); replicas != nil {
		var given func(object.Content) bool
		given, done = replicas.Give(ctx, slices.DeleteFunc(slices.Clone(rest), func(content object.Content) bool { return local[content] }))
		rest = slices.DeleteFunc(rest, func(content object.Content) bool {
			grounded[content] = given(content)
			return grounded[content]
		})
	}
	if len(rest) > 0 && from == v.local {
		return done, fmt.Errorf("no other device within reach has taken %d of its files", len(rest))
	} else if len(rest) > 0 {
		err = v.storeAll(ctx, v.local, rest, v.read)
		wake.Signal(v.urge)
	}
	for _, content := range rest {
		grounded[content] = err == nil
	}
	return done, err
}

func (v *volume) contractGrounded(ctx context.Context, items []item, grounded map[object.Content]bool) error {
	var proofs []*wire.Proof
	for _, it := range items {
		if it.hasBytes() && grounded[it.content] {
			proofs = append(proofs, &wire.Proof{Item: it.ID, Generation: it.generation, Hash: it.content.Hash[:]})
		}
	}
	ctx = context.WithoutCancel(ctx) // as in contractBatch
	refusals, err := rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Contract(ctx, proofs) })
	if len(refusals) > 0 {
		return fmt.Errorf("a file cannot be contracted: %s", refusals[0].Message)
	}
	return err
}

// Enforce implements replication.Keeping.
func (v replica) Enforce(ctx context.Context, anew bool) (failure error) {
	vetoes, replicas := v.replication.Vetoes(), v.replication.Replicas()
	if vetoes == nil {
		return nil
	} else if err := vetoes.Unknown(); err != nil {
		return err
	}
	for _, r := range v.openRemotes() {
		if !slices.Contains(vetoes.Places(), r.settings.Name) {
			continue
		} else if err := v.flush(ctx, false); err != nil {
			return err
		}
		// Which content only a backup has put there, or an older version of a file, is not known.
		if anew {
			r.ShunAll()
			v.Released()
		}
		items := slices.DeleteFunc(v.having(r.Holds), func(it item) bool {
			return it.retained || replicas != nil && replicas.Binds(r.settings.Name, it.content)
		})
		routes, err := v.routes(ctx, items)
		var barred []object.Content
		for i := range routes {
			if slices.Contains(routes[i].barred, r.settings.Name) {
				barred = append(barred, items[i].content)
			}
		}
		if len(barred) > 0 {
			err = v.Evict(ctx, r.settings.Name, barred, true)
		}
		if left := slices.DeleteFunc(barred, func(content object.Content) bool { return !r.Holds(content) }); err == nil && len(left) > 0 {
			err = fmt.Errorf("%d of them are still there, until the next backup or until it is within reach", len(left))
		}
		if err != nil {
			failure = cmp.Or(failure, fmt.Errorf("files that a policy forbids are being taken back from %s: %w", r.Name(), err))
		}
	}
	return failure
}
