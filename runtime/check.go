package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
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
	case reason == wire.Reason_PROVING:
		return "its motifs are being tried"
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
		if it := v.items.get(id); it != nil {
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
	it, e := items[0], &wire.Explanation{}
	routes, err := v.routes(ctx, items)
	if err != nil {
		return nil, rpc.Fail(err)
	}
	if e.Motifs, err = rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Motif, error) { return shim.MotifsOf(ctx, id) }); err != nil {
		return nil, rpc.Fail(err)
	}
	e.Motifs = slices.DeleteFunc(e.Motifs, func(m *wire.Motif) bool { return job.IsKeeper(m.Name) })
	own := slices.Clone(e.Motifs)
	// Checking a remote that hangs must not make this hang too.
	looking, cancel := context.WithTimeout(ctx, min(v.readTimeout(), 5*time.Second))
	defer cancel()
	for _, k := range v.holders() {
		motif := &wire.Motif{Name: "compress"}
		r, isRemote := k.(*remote)
		if _, isKeeper := k.(keeping.Keeper); !isKeeper {
			if motif.Name = "sync"; it.syncing == unshared || it.state == stateResident {
				continue
			}
		} else if isRemote {
			if motif.Name = r.template(); r.peers() == nil {
				motif.Remote = &r.settings.Name
			}
			if v.isCloudlet(r) {
				motif.Name = "cloudlet"
			}
		}
		if it.hashed && k.Knows(it.content) {
			copies, err := k.NewChecker(looking, object.Quick).Check(it.content)
			if motif.Proven = err == nil; motif.Proven {
				motif.Copies = copies
			} else if it.state != stateResident && !it.leaning && (isRemote || !errors.Is(err, object.ErrAbsent)) {
				motif.Problem = new(blame(k, err).Error())
			}
		} else if isRemote && !slices.Contains(routes[0].remotes, r) {
			continue
		}
		e.Motifs = append(e.Motifs, motif)
	}
	if fellows := v.replication.Fellows(); fellows != nil && it.hashed && it.state != stateResident && fellows.Knows(it.content) {
		if copies, err := fellows.NewChecker(looking, object.Quick).Check(it.content); err == nil {
			e.Motifs = append(e.Motifs, &wire.Motif{Name: "cloudlet", Proven: true, Copies: copies})
		}
	}
	if r := routes[0]; r.rule != "" {
		e.Rule = &r.rule
	}
	if i := slices.IndexFunc(own, func(m *wire.Motif) bool { return m.Problem != nil }); i >= 0 {
		e.LastError = own[i].Problem
	} else if s := it.setback; s != nil && (s.reason == wire.Reason_FAILED || s.reason == wire.Reason_NO_ROOM || s.reason == wire.Reason_UNREACHABLE) {
		e.LastError = &s.message
	} else if it.leaning && len(own) == 0 {
		e.LastError = new("its motifs are gone from the store; restore the store from a backup, or replace the file")
	} else if it.state != stateResident && !it.leaning && !slices.ContainsFunc(e.Motifs, func(m *wire.Motif) bool { return m.Proven || m.Problem != nil }) {
		e.LastError = new(v.unreadableBecause(nil).Error())
	}
	if it.state == stateContracted {
		return e, nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	why := it.whyResident()
	if routes[0].stay && !it.pinned {
		why = errStays.Error()
	}
	if high, _ := v.marks(); why == "" && v.footprint() <= high {
		why = "there is room for it"
	} else if why == "" {
		why = "it is waiting its turn to be contracted"
	}
	e.WhyResident = &why
	return e, nil
}

// checker is a keeper's checker.
type checker struct {
	keeper holder
	keeping.Checker
	// lastResort is asked only if no other has the content.
	lastResort bool
}

func (v *volume) checkers(ctx context.Context, rigour object.Rigour) []checker {
	var checkers []checker
	for _, k := range v.holders() {
		checkers = append(checkers, checker{keeper: k, Checker: k.NewChecker(ctx, rigour)})
	}
	return checkers
}

// check fails unless some keeper can regenerate the content. It also returns what is wrong with any other copy.
func (v *volume) check(checkers []checker, content object.Content) (flaws []error, err error) {
	sound := false
	for _, c := range checkers {
		if sound && c.lastResort || !c.keeper.Knows(content) {
			continue
		}
		if _, err := c.Check(content); err != nil {
			flaws, sound = append(flaws, blame(c.keeper, err)), sound || errors.As(err, new(object.Degraded))
		} else {
			sound = true
		}
	}
	if sound {
		return slices.DeleteFunc(flaws, func(err error) bool { return errors.Is(err, object.ErrAbsent) }), nil
	}
	return nil, v.unreadableBecause(flaws)
}

// Check implements wire.Runtime.
func (v *volume) Check(ctx context.Context, ids []int64, deep bool) ([]*wire.Refusal, error) {
	grounds, err := v.groundsOf(ctx, ids, deep)
	if err != nil {
		return nil, rpc.Fail(err)
	}
	ctx, end := v.begin(ctx, false)
	defer end()
	if err := v.flush(ctx, false); err != nil {
		return nil, rpc.Fail(err)
	}
	var found []*wire.Refusal
	rigour := map[bool]object.Rigour{false: object.Quick, true: object.Deep}[deep]
	checkers := v.checkers(ctx, rigour)
	if fellows := v.replication.Fellows(); fellows != nil {
		checkers = append(checkers, checker{keeper: fellows, Checker: fellows.NewChecker(ctx, rigour), lastResort: true})
	}
	for _, g := range grounds {
		if g.Refusal != nil {
			found = append(found, g.Refusal)
		} else if err := v.checkGrounds(checkers, g); err != nil {
			found = append(found, refusal(g.Item, err))
		}
	}
	for _, it := range v.snapshot(ids...) {
		if it.damaged {
			found = append(found, &wire.Refusal{Item: it.ID, Reason: wire.Reason_FAILED, Message: it.setback.message})
		}
		if !it.placeholder || it.state == stateResident {
			continue
		}
		flaws, err := v.check(checkers, it.content)
		if ctx.Err() != nil {
			return nil, rpc.Fail(ctx.Err())
		}
		v.moved.Add(it.residentBytes)
		if err != nil {
			found = append(found, refusal(it.ID, err))
			v.recordUnreadable(found[len(found)-1])
			continue
		}
		if len(flaws) > 0 {
			found = append(found, &wire.Refusal{Item: it.ID, Reason: wire.Reason_DEGRADED, Message: flaws[0].Error()})
		}
		v.mu.Lock()
		v.items.change(it.ID, func(it *item) { it.setback = nil })
		v.mu.Unlock()
	}
	return found, nil
}

// Repair implements wire.Runtime.
func (v *volume) Repair(ctx context.Context) (done []string, err error) {
	ctx, end := v.begin(ctx, false)
	defer end()
	for _, k := range v.keepers() {
		lines, err := k.Repair(ctx)
		if _, unreachable := errors.AsType[*keeping.Unreachable](err); unreachable {
			lines = []string{"left as it is: " + err.Error()}
		} else if err != nil {
			return nil, rpc.Fail(blame(k, err))
		}
		for _, line := range lines {
			done = append(done, k.Name()+": "+line)
		}
	}
	lines, err := rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]string, error) { return shim.Repair(ctx) })
	if done = append(done, lines...); err == nil {
		err = v.flush(ctx, false)
	}
	if err != nil {
		return nil, rpc.Fail(err)
	}
	v.mu.Lock()
	for it := range v.items.byID.All() {
		v.items.unsaved[it.ID] = struct{}{}
	}
	if missing := v.items.missing(); missing > 0 {
		done = append(done, fmt.Sprintf("vanished files given up: %d", missing))
		for _, it := range slices.Collect(v.items.remembered.All()) {
			v.items.forget(it.ID)
		}
	}
	items := v.items.byID.Len()
	v.items.released++
	v.mu.Unlock()
	v.save()
	v.catalog.Compact()
	return append(done, fmt.Sprintf("items catalogued: %d", items)), nil
}
