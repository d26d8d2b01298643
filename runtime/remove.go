package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/eviction"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

// mostRounds bounds how often items are moved off a remote. More than one round is for those that became
// placeholders meanwhile, or whose new copy was bad.
const mostRounds = 4

// RemoveRemote implements wire.Runtime.
func (v *volume) RemoveRemote(ctx context.Context, name string, force bool) ([]string, error) {
	if strings.EqualFold(name, config.Peers) {
		return nil, rpc.Failf("the peers are no remote; harmonium peer leave takes this device out of its group")
	}
	ctx, end := v.begin(ctx, true)
	defer end()
	notes, err := v.removeRemote(ctx, name, force)
	return notes, rpc.Fail(err)
}

// CheckEjection implements wire.Runtime.
func (v *volume) CheckEjection(ctx context.Context) error {
	ctx, end := v.begin(ctx, true)
	defer end()
	_, err := v.awaitScan(ctx)
	if err = cmp.Or(err, replica{v}.Vanished(ctx)); err != nil {
		return rpc.Fail(err)
	}
	defer v.replication.Pause()()
	return rpc.Fail(v.checkDisposable(ctx, v.openRemotes()))
}

// checkDisposable needs work and a pause of the backups.
func (v *volume) checkDisposable(ctx context.Context, remotes []*remote) (err error) {
	for _, r := range remotes {
		err = cmp.Or(err, v.replication.CheckDisposable(ctx, r.settings.Name))
	}
	return err
}

func (v *volume) removeRemote(ctx context.Context, name string, force bool) (notes []string, err error) {
	r, err := v.findRemote(name)
	if err != nil {
		return nil, err
	}
	name = r.settings.Name
	if v.isCloudlet(r) {
		return nil, fmt.Errorf("remote %q has the cloudlet's master copies; first run harmonium cloudlet stop", name)
	}
	edit := config.RemoveRemote(name)
	if _, err := edit.Preview(v.store.Config()); err != nil {
		return nil, fmt.Errorf("without remote %q the settings would be wrong: %w", name, err)
	}
	r.leaving = true
	defer func() { r.leaving = false }()
	defer v.replication.Pause()()
	err = v.evacuate(ctx, r, force)
	switch backup := v.replication.CheckDisposable(ctx, name); {
	case ctx.Err() != nil || errors.Is(err, context.Canceled):
		return nil, fmt.Errorf("remote %q stays, because its removal was interrupted; retry", name)
	case backup != nil && !force:
		return nil, fmt.Errorf("%s stays: %w", r.Name(), backup)
	case err != nil && r.peers() != nil:
		return nil, fmt.Errorf("its own files cannot be brought back from the peers: %w", err)
	case err != nil && !force:
		return nil, fmt.Errorf("remote %q stays, because files depend on it: %w. To give those files up, add --force", name, err)
	case err != nil:
		notes = append(notes, fmt.Sprintf("files that only remote %q had cannot be read until it is added again under that name (%v). "+
			"Its objects stay in the directory %s at %s", name, err, r.Directory(), r.settings.URL))
	case backup != nil:
		notes = append(notes, fmt.Sprintf("remote %q has a backup with more than the store, so its objects stay in the directory %s at %s", name, r.Directory(), r.settings.URL))
	default:
		if err := r.Purge(ctx); err != nil {
			notes = append(notes, fmt.Sprintf("nothing depends on remote %q, but its objects could not be deleted (%v). "+
				"They are in the directory %s at %s", name, err, r.Directory(), r.settings.URL))
		}
	}
	if err := v.edit(edit); err != nil {
		v.applySettings(name)
		return nil, err
	}
	r.Close(len(notes) == 0)
	v.applySettings("")
	v.remoteIndexes(name).Clear()
	return notes, nil
}

// evacuate gives every item that depends on a remote another keeper, and with persist goes on past those that fail.
// It needs work, which it lets go of between batches. Nothing comes to depend on the remote meanwhile, since it is leaving.
func (v *volume) evacuate(ctx context.Context, r *remote, persist bool) error {
	// A pack that was missing for a while may be back, and would be purged with the rest.
	unlisted := r.Relearn(ctx)
	r.dirty = true
	others := slices.DeleteFunc(v.checkers(ctx, object.Binding), func(c checker) bool { return c.keeper == holder(r) })
	for round := 0; ; round++ {
		items, err := v.dependants(ctx, r, others)
		if err != nil || len(items) == 0 {
			return err
		}
		if round == mostRounds {
			return errors.New("the copies that were made elsewhere do not read back whole")
		}
		if err := cmp.Or(r.Health().Reading, unlisted); err != nil {
			return err
		}
		if err := v.checkRoom(ctx, r, items); err != nil {
			return err
		}
		var failure error
		for len(items) > 0 && (failure == nil || persist) {
			var batch []item
			batch, items = nextBatch(items)
			// An item may have changed or gone while work was let go of.
			batch = slices.DeleteFunc(v.snapshot(idsOf(batch)...), func(it item) bool { return !it.placeholder })
			results, err := v.copyTo(ctx, batch, v.elsewhere)
			for _, result := range results {
				if failure = cmp.Or(failure, result); errors.Is(result, context.Canceled) {
					err = result
				}
			}
			if err != nil {
				return err
			}
			remotes := v.openRemotes()
			v.work.Unlock()
			wake.Signal(v.urge)
			v.work.Lock()
			if !slices.Equal(v.openRemotes(), remotes) {
				return fmt.Errorf("the settings changed meanwhile: %w", context.Canceled)
			}
		}
		if failure != nil {
			return failure
		}
	}
}

// elsewhere picks other remotes if the rules allow, and otherwise the store itself.
func (v *volume) elsewhere(it *item, r route) ([]keeping.Keeper, bool, error) {
	if keepers, every, err := toRemotes(it, r); err == nil && len(keepers) > 0 {
		return keepers, every, nil
	}
	return []keeping.Keeper{v.local}, true, nil
}

// dependants returns the placeholders, now or after a power cut, of which only the remote may have a sound copy.
// One that no keeper has whole counts too, because some of it may be there.
func (v *volume) dependants(ctx context.Context, r *remote, others []checker) ([]item, error) {
	all, err := v.census(ctx, true)
	if err != nil {
		return nil, err
	}
	var items []item
	fullyKnown := len(r.Problems()) == 0
	for _, p := range all.placeholders {
		if fullyKnown && !r.Knows(p.content) && slices.ContainsFunc(others, func(c checker) bool { return c.keeper.Holds(p.content) }) ||
			slices.ContainsFunc(others, func(c checker) bool {
				_, err := c.Check(p.content)
				return err == nil
			}) {
			continue
		}
		// One that has been deleted since counts until the next census has made that durable.
		items = append(items, append(v.snapshot(p.id), item{Item: eviction.Item{ID: p.id}})[0])
	}
	return items, ctx.Err()
}

// checkRoom fails if what would come back into the store cannot fit there.
func (v *volume) checkRoom(ctx context.Context, r *remote, items []item) error {
	routes, err := v.routes(ctx, items)
	if err != nil {
		return err
	}
	var need int64
	for i := range items {
		if keepers, _, _ := v.elsewhere(&items[i], routes[i]); keepers[0] == v.local {
			need += items[i].residentBytes
		}
	}
	v.measure()
	v.mu.Lock()
	defer v.mu.Unlock()
	room := v.diskFree
	if v.config.Hard {
		room = min(room, v.ceiling()-v.footprint()+v.items.held[0].DiskBytes/2)
	}
	if need = min(need, r.Bytes()); need > max(room, 0) {
		return fmt.Errorf("bringing them back needs %s, and there is room for %s; make room, or add another remote", size.Format(need), size.Format(max(room, 0)))
	}
	return nil
}
