package remote

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// A store and its copies have one key, and so one site. Each is an instance, whose name starts those of its packs.
// Only a pack's owner deletes it, and only if no other instance claims it. A copy claims what it has inherited at its
// first contact, and never comes to rely on any more of it.

// Prefix implements object.Sharing.
func (k *keeper) Prefix() string { return k.state.Instance + "-" }

// Owns implements object.Sharing.
func (k *keeper) Owns(pack string) bool {
	owner, _, _ := strings.Cut(pack, "-")
	k.mu.RLock()
	defer k.mu.RUnlock()
	return owner == k.state.Instance || slices.Contains(k.state.TakenOver, owner)
}

// Claimed implements object.Sharing.
func (k *keeper) Claimed(ctx context.Context) (map[string]bool, error) {
	others, err := k.site.others(ctx, k.line, k.state.Instance)
	if err != nil {
		return nil, err
	}
	claimed := claim{}
	for _, other := range others {
		c, err := k.site.readClaim(ctx, k.line, other)
		if err != nil && !errors.Is(err, objstore.ErrNotFound) {
			return nil, err
		}
		maps.Copy(claimed, c)
	}
	return claimed, nil
}

// inherited returns the other instances' packs that the repo has, and their bytes.
func (k *keeper) inherited() (packs claim, bytes int64) {
	packs = claim{}
	for name, size := range k.Packs() {
		if !k.Owns(name) {
			packs[name], bytes = true, bytes+size
		}
	}
	return packs, bytes
}

func (k *keeper) SharedBytes() int64 {
	_, bytes := k.inherited()
	return bytes
}

// renewClaim claims the other instances' packs that the repo has. Only with shrink does it give up any.
func (k *keeper) renewClaim(ctx context.Context, shrink bool) error {
	k.claiming.Lock()
	defer k.claiming.Unlock()
	packs, _ := k.inherited()
	if !shrink {
		maps.Copy(packs, k.claim)
	}
	if k.claimed && maps.Equal(packs, k.claim) {
		return nil
	}
	err := k.line.Put(ctx, k.site.claim(k.state.Instance), packs.encode(), nil)
	k.claim, k.claimed = packs, err == nil
	return err
}

// resync matches the repo to the site. A claimed pack that was missing is learnt again when it is back.
func (k *keeper) resync(ctx context.Context, o object.SyncOptions) error {
	k.claiming.Lock()
	o.Inherited = k.claim
	k.claiming.Unlock()
	return k.Sync(ctx, o)
}

func (k *keeper) saveState(change func(*state)) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	changed := k.state
	change(&changed)
	err := changed.save(store.Store(k.options.Store), k.options.Remote.Name)
	if err == nil {
		k.state.TakenOver, k.state.Doomed, k.stateSaved = changed.TakenOver, changed.Doomed, true
	}
	return err
}

// introduce makes sure, at the first contact, that the repo has every pack that the store may need.
func (k *keeper) introduce(ctx context.Context) error {
	last, err := k.site.readClaim(ctx, k.line, k.state.Instance)
	if err != nil && !errors.Is(err, objstore.ErrNotFound) && !errors.Is(err, object.ErrDamaged) {
		return err
	}
	needed, _ := k.inherited()
	maps.Copy(needed, last)
	k.claiming.Lock()
	k.claim, k.claimed = needed, last != nil && maps.Equal(needed, last)
	k.claiming.Unlock()
	// Without a claim any pack there may be needed, and its owner may go on rewriting it until the claim is made.
	if err = k.resync(ctx, object.SyncOptions{Foreign: last == nil, Tidy: true}); err != nil || last != nil || k.SharedBytes() == 0 {
		return err
	}
	if err := k.register(ctx); err != nil {
		return err
	}
	return k.resync(ctx, object.SyncOptions{Foreign: true})
}

// register must succeed before the store writes anything there.
func (k *keeper) register(ctx context.Context) error {
	k.mu.RLock()
	saved := k.stateSaved
	k.mu.RUnlock()
	if !saved {
		if err := k.saveState(func(*state) {}); err != nil {
			return err
		}
	}
	return k.renewClaim(ctx, false)
}

func (k *keeper) TakeOver(ctx context.Context) error {
	infos, err := k.line.List(ctx, k.site.dir)
	if err != nil {
		return err
	}
	others, err := k.site.others(ctx, k.line, k.state.Instance)
	if err != nil {
		return err
	}
	owners := map[string]bool{}
	for _, info := range infos {
		if owner, _, ok := strings.Cut(info.Name, "-"); ok {
			owners[owner] = true
		}
	}
	if err := k.saveState(func(st *state) { st.TakenOver = slices.Sorted(maps.Keys(owners)) }); err != nil {
		return err
	}
	for _, other := range others {
		if err := k.line.Delete(ctx, k.site.claim(other)); err != nil {
			return err
		}
	}
	return k.Sync(ctx, object.SyncOptions{Tidy: true})
}

func (k *keeper) Purge(ctx context.Context) error {
	if err := k.line.health().Writing; err != nil {
		return err
	}
	k.stop() // it would write the claim again
	k.running.Wait()
	if err := k.Repo.Reclaim(ctx, maps.All(map[object.Content]bool{}), false); err != nil {
		return err
	}
	others, err := k.site.others(ctx, k.line, k.state.Instance)
	names := []string{k.site.claim(k.state.Instance)}
	if err == nil && len(others) == 0 { // the last instance takes the rest with it
		var infos []objstore.Info
		infos, err = k.line.List(ctx, k.site.dir)
		for _, info := range infos {
			if name := k.site.dir + "/" + info.Name; name != k.site.marker() {
				names = append(names, name)
			}
		}
		names = append(names, k.site.claims(), k.site.marker(), k.site.dir)
	}
	for i := 0; err == nil && i < len(names); i++ {
		err = k.line.Delete(ctx, names[i])
	}
	return err
}
