package runtime

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// convertible reports whether a contracted item's motifs might take the place of its copy.
func (it *item) convertible() bool { return it.offered && it.placeholder && !it.hasBytes() }

// offer contracts without a copy the items whose motifs allow it. It returns the others, with their routes.
func (v *volume) offer(ctx context.Context, p *proving, items []item, routes []route) ([]item, []route, error) {
	var ids []int64
	for i, it := range items {
		r := routes[i]
		if it.leaning && it.state != stateResident || it.offered && r.err == nil && !r.stay && (!r.every || len(r.remotes) == 0) {
			ids = append(ids, it.ID)
		}
	}
	answers := map[int64]*wire.Grounds{}
	if len(ids) > 0 {
		all, err := rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Grounds, error) { return shim.Offer(ctx, ids, false) })
		if err != nil {
			return nil, nil, err
		}
		for _, answer := range all {
			answers[answer.Item] = answer
		}
	}
	kept := 0
	for i, it := range items {
		switch answer := answers[it.ID]; {
		case answer != nil && answer.Refusal == nil && v.checkGrounds(p.checkers, answer) == nil:
			p.proofs = append(p.proofs, &wire.Proof{Item: it.ID, Generation: it.generation, Leaning: true})
		case answer != nil && answer.Refusal != nil && answer.Refusal.Reason == wire.Reason_PROVING:
			p.refusals = append(p.refusals, answer.Refusal)
		case it.convertible():
			p.unconverted = append(p.unconverted, it.ID)
		default:
			items[kept], routes[kept] = it, routes[i]
			kept++
		}
	}
	return items[:kept], routes[:kept], nil
}

// checkGrounds fails unless keepers can regenerate the inputs at which an item's motifs end.
func (v *volume) checkGrounds(checkers []checker, grounds *wire.Grounds) error {
	for _, input := range v.snapshot(grounds.Placeholders...) {
		if input.placeholder && input.state != stateResident {
			if _, err := v.check(checkers, input.content); err != nil {
				return fmt.Errorf("one of its inputs cannot come back: %w", err)
			}
		}
	}
	return nil
}

// tryMotifs waits for the trials that items need before they can be contracted without a copy. It must not have work,
// because a trial can take hours.
func (v *volume) tryMotifs(ctx context.Context, ids []int64) error {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	_, err := rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Grounds, error) { return shim.Offer(ctx, ids, true) })
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, id := range ids {
		if it := v.items.get(id); it != nil && it.unconverted {
			v.items.change(id, func(it *item) { it.unconverted = false })
		}
	}
	return err
}

// convert gives up the copies of some contracted items that have since been given motifs, and reports whether it tried.
func (v *volume) convert(ctx context.Context) bool {
	var items []item
	v.mu.Lock()
	for _, it := range slices.Collect(maps.Keys(v.items.convertible)) {
		if !it.proving && len(items) < batchItems {
			items = append(items, *it)
		}
	}
	v.mu.Unlock()
	if len(items) == 0 {
		return false
	}
	_, err := v.contractBatch(ctx, items, 0)
	v.trouble("contraction", err)
	return err == nil
}

// groundsOf asks the shim how the leaning ones among some items come back. It must not have work.
func (v *volume) groundsOf(ctx context.Context, ids []int64, deep bool) ([]*wire.Grounds, error) {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	if err := v.flush(ctx, false); err != nil {
		return nil, err
	}
	leaning := idsOf(slices.DeleteFunc(v.snapshot(ids...), func(it item) bool { return !it.leaning }))
	return rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Grounds, error) { return shim.Ground(ctx, leaning, deep) })
}
