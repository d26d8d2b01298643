package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
)

// RemoveRemote implements wire.Runtime.
func (v *volume) RemoveRemote(ctx context.Context, name string, force bool) ([]string, error) {
	defer v.begin(ctx)()
	notes, err := v.removeRemote(ctx, name, force)
	return notes, rpc.Fail(err)
}

func (v *volume) removeRemote(ctx context.Context, name string, force bool) (notes []string, err error) {
	r, err := v.findRemote(name)
	if err != nil {
		return nil, err
	}
	name = r.settings.Name
	edit := config.RemoveRemote(name)
	if _, err := edit.Preview(v.store.Config()); err != nil {
		return nil, fmt.Errorf("without remote %q the settings would be wrong: %w", name, err)
	}
	r.leaving = true
	defer func() { r.leaving = false }()
	if err := v.evacuate(ctx, r); err != nil && !force {
		return nil, fmt.Errorf("remote %q stays, because files depend on it: %w. To give those files up, add --force", name, err)
	} else if err != nil {
		// Its objects stay, so that adding it again brings the files back.
		notes = append(notes, fmt.Sprintf("files that only remote %q had cannot be read until it is added again under that name (%v)", name, err))
	} else if err := r.Purge(ctx); err != nil {
		notes = append(notes, fmt.Sprintf("nothing depends on remote %q, but its objects could not be deleted (%v)", name, err))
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

// evacuate gives every item that depends on a remote another keeper. It needs work, which it lets go of between
// batches. Nothing comes to depend on the remote meanwhile, since it is leaving.
func (v *volume) evacuate(ctx context.Context, r *remote) error {
	for {
		items, err := v.dependants(ctx, r)
		if err != nil || len(items) == 0 {
			return err
		}
		if err := r.Health().Reading; err != nil {
			return err
		}
		if err := v.checkRoom(ctx, r, items); err != nil {
			return err
		}
		for len(items) > 0 {
			var batch []item
			batch, items = nextBatch(items)
			// An item may have changed or gone while work was let go of.
			batch = slices.DeleteFunc(v.snapshot(idsOf(batch)...), func(it item) bool { return !it.placeholder })
			results, err := v.copyTo(ctx, batch, v.elsewhere)
			for _, failure := range results {
				err = cmp.Or(err, failure)
			}
			if err != nil {
				return err
			}
			v.work.Unlock()
			signal(v.urge)
			v.work.Lock()
			if !slices.Contains(v.openRemotes(), r) {
				return errors.New("its settings changed meanwhile")
			}
		}
	}
}

// elsewhere picks other remotes if the rules allow, and otherwise the store itself.
func (v *volume) elsewhere(it *item, r route) ([]motifs.Keeper, bool, error) {
	if keepers, every, err := toRemotes(it, r); err == nil && len(keepers) > 0 {
		return keepers, every, nil
	}
	return []motifs.Keeper{v.local}, true, nil
}

// dependants returns the placeholders, now or after a power cut, of which only the remote may have a sound copy.
func (v *volume) dependants(ctx context.Context, r *remote) ([]item, error) {
	placeholders, _, err := v.census(ctx, true)
	if err != nil {
		return nil, err
	}
	others := slices.DeleteFunc(v.checkers(ctx, false), func(c checker) bool { return c.keeper == motifs.Keeper(r) })
	return slices.DeleteFunc(placeholders, func(it item) bool {
		if !r.Knows(it.content) {
			return true
		}
		_, err := v.check(others, it.content)
		return err == nil
	}), nil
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

// remoteStatus describes the remotes.
func (v *volume) remoteStatus() []*wire.RemoteStatus {
	var all []*wire.RemoteStatus
	for _, r := range v.openRemotes() {
		health := r.Health()
		s := &wire.RemoteStatus{
			Name: r.settings.Name, URL: r.settings.URL, Encrypted: r.settings.Encrypt, Reachable: health.Reading == nil && !health.Connecting,
			StoredBytes: r.Bytes(), SharedBytes: r.SharedBytes(), UploadLimit: r.settings.Upload, DownloadLimit: r.settings.Download,
		}
		if health.Writing != nil {
			s.Problem = new(health.Writing.Error())
		}
		all = append(all, s)
	}
	return all
}
