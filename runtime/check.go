package runtime

import (
	"context"
	"fmt"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// whyResident words the item's hindrance.
func (it *item) whyResident() string {
	switch reason := it.hindrance(); {
	case !it.hasBytes():
		return "it takes no disk"
	case reason == wire.Reason_PINNED:
		return "it is pinned"
	case reason == wire.Reason_OPEN:
		return "it is open or mapped"
	case reason == wire.Reason_NO_GAIN:
		return "it does not shrink"
	case it.setback != nil:
		return it.setback.message
	}
	return ""
}

// snapshot returns copies of those of the items that exist.
func (v *volume) snapshot(ids ...int64) []item {
	v.mu.Lock()
	defer v.mu.Unlock()
	var items []item
	for _, id := range ids {
		if it := v.items.byID[id]; it != nil {
			items = append(items, *it)
		}
	}
	return items
}

// Explain implements wire.Runtime.
func (v *volume) Explain(ctx context.Context, id int64) (*wire.Explanation, error) {
	if err := v.flush(ctx, false); err != nil {
		return nil, rpc.Fail(err)
	}
	items := v.snapshot(id)
	if len(items) == 0 {
		return nil, rpc.Failf("there is no item %d", id)
	}
	it, motif := items[0], &wire.Motif{Name: v.keeper.Name()}
	e := &wire.Explanation{Motifs: []*wire.Motif{motif}}
	if it.hashed {
		copies, err := v.keeper.NewChecker(false).Check(it.content)
		if motif.Proven = err == nil; motif.Proven {
			motif.Copies = copies
		} else if it.state != wire.State_RESIDENT {
			motif.Problem = new(v.unreadableBecause(err))
		}
	}
	if it.setback != nil && it.setback.reason == wire.Reason_FAILED {
		e.LastError = &it.setback.message
	}
	if it.state == wire.State_CONTRACTED {
		return e, nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	why := it.whyResident()
	if high, _ := v.marks(); why == "" && v.footprint() <= high {
		why = "there is room for it"
	} else if why == "" {
		why = "it is waiting its turn to be contracted"
	}
	e.WhyResident = &why
	return e, nil
}

// Check implements wire.Runtime.
func (v *volume) Check(ctx context.Context, ids []int64, deep bool) ([]*wire.Refusal, error) {
	v.work.Lock()
	defer v.work.Unlock()
	if err := v.flush(ctx, false); err != nil {
		return nil, rpc.Fail(err)
	}
	var lost []*wire.Refusal
	checker := v.keeper.NewChecker(deep)
	for _, it := range v.snapshot(ids...) {
		if ctx.Err() != nil {
			return nil, rpc.Fail(ctx.Err())
		}
		if it.damaged {
			lost = append(lost, &wire.Refusal{Item: it.id, Reason: wire.Reason_FAILED, Message: it.setback.message})
		} else if !it.placeholder || it.state == wire.State_RESIDENT {
			continue
		} else if _, err := checker.Check(it.content); err != nil {
			lost = append(lost, &wire.Refusal{Item: it.id, Reason: wire.Reason_FAILED, Message: v.unreadableBecause(err)})
			v.recordUnreadable(it.id, v.unreadableBecause(err))
		} else if it.setback != nil {
			v.mu.Lock()
			v.items.change(it.id, func(it *item) { it.setback = nil })
			v.mu.Unlock()
		}
	}
	return lost, nil
}

// Repair implements wire.Runtime.
func (v *volume) Repair(ctx context.Context) ([]string, error) {
	v.work.Lock()
	defer v.work.Unlock()
	done, err := v.keeper.Repair()
	if err == nil {
		err = v.flush(ctx, false)
	}
	if err != nil {
		return nil, rpc.Fail(err)
	}
	v.mu.Lock()
	for id := range v.items.byID {
		v.items.unsaved[id] = struct{}{}
	}
	if missing := v.items.missing(); missing > 0 {
		done = append(done, fmt.Sprintf("vanished files given up: %d", missing))
		for id := range v.items.remembered {
			v.items.forget(id)
		}
	}
	items := len(v.items.byID)
	v.items.released++
	v.mu.Unlock()
	v.save()
	v.catalog.Compact()
	return append(done, fmt.Sprintf("items catalogued: %d", items)), nil
}
