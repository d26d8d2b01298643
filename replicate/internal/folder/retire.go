package folder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

func (f *Folder) setRetiring(retiring bool) {
	f.ledger.SetLeaving(retiring, false)
	f.locked(func() {
		f.replica.Retiring, f.edition = retiring, f.edition+1
		f.replica.ChooseParent(f.up)
	})
	wake.Signal(f.talk)
}

// Retire makes the other replicas independent of this one, and this volume of them. If it cannot, it changes nothing,
// unless it is forced. last is the final step. Erase is to follow.
func (f *Folder) Retire(ctx context.Context, force bool, last func() error) error {
	err := f.Now(ctx)
	if f.setRetiring(true); err == nil {
		err = f.Now(ctx)
	}
	if errors.Is(err, errPaused) {
		err = nil
	}
	if err == nil {
		err = f.resign(ctx)
	}
	f.ledger.SetLeaving(true, true)
	if err = cmp.Or(f.checkUnneeded(), err); err == nil || force {
		err = f.own(ctx)
	}
	if err == nil || force && ctx.Err() == nil {
		err = last()
	}
	if err != nil {
		f.retired.Store(false)
		f.setRetiring(false)
	}
	return err
}

func (f *Folder) checkUnneeded() error {
	lent, _ := f.ledger.Totals()
	var names []string
	var bytes int64
	for _, id := range slices.Sorted(maps.Keys(lent)) {
		names, bytes = append(names, f.roster().Name(id)), bytes+lent[id]
	}
	if len(names) > 0 {
		return fmt.Errorf("it holds %s that %s cannot do without; bring those up, with room for it, or add --force to give that up", size.Format(bytes), strings.Join(names, " and "))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, v := range f.replica.PushOuts() {
		if v.Form == cim.File && f.spots[v.Name].shown != v {
			return fmt.Errorf("%q is outside its filter, and no replica has taken it; bring up one that wants it, or widen the filter, or add --force to give it up", v.Name)
		}
	}
	others := f.readers()
	for v := range f.replica.All() {
		if s := f.spots[v.Name]; v.Form != cim.File || v.Device() == f.self() || s != nil && s.shown == v {
			continue
		}
		// One that is within reach has just synced.
		if !slices.ContainsFunc(others, func(id roster.ID) bool { return (f.up(id) || id == v.Device()) && f.replica.IsWantedBy(id, v) }) {
			return fmt.Errorf("%q is ignored here, or cannot be shown, and no other replica is known to have it; bring up one that wants it, or change --ignore, or add --force to give it up", v.Name)
		}
	}
	return nil
}

// own gives a keeper of the volume's own the content of every placeholder in it, while no more can arrive.
func (f *Folder) own(ctx context.Context) error {
	if err := f.rounds.Acquire(ctx, 1); err != nil {
		return err
	}
	f.retired.Store(true)
	err := f.Volume.Own(ctx, func(content object.Content) bool { return f.ledger.Standing(content).Known }, false)
	if err != nil {
		err = fmt.Errorf("its placeholders cannot be given their content (%w); add --force to leave them unreadable", err)
	}
	f.rounds.Release(1)
	return err
}

// Erase ends the replica, whose files stay as ordinary ones. It comes in place of Close.
func (f *Folder) Erase(ctx context.Context) error {
	f.halt()
	defer f.shim.Close()
	err := f.shim.Do(ctx, func(shim wire.Folder, _ []byte) error { return shim.Withdraw(ctx) })
	for _, id := range *f.replicas.Load() {
		if err == nil && f.up(id) {
			_ = f.ledger.Settle(ctx, id, true) // it learns later that this device holds nothing
		}
	}
	if f.db.Close(); err != nil {
		return err
	}
	return os.RemoveAll(f.Store.Sync())
}
