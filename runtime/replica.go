package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

// lendingFree is the disk that lending leaves free, whatever the quota allows.
const lendingFree = 64 << 20

// replica implements replication.Volume.
type replica struct{ *volume }

func (v replica) Settings() config.Config {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.config
}

func (v replica) Edit(ctx context.Context, edit config.Edit) error {
	_, end := v.begin(ctx, true)
	defer end()
	err := v.edit(edit)
	v.applySettings("")
	return err
}

func (v replica) Follow(ctx context.Context) {
	v.follow()
	v.mu.Lock()
	changed := v.settingsChanged
	v.mu.Unlock()
	if changed {
		_, end := v.begin(ctx, true)
		end()
	}
}

func (v replica) Keeps(content object.Content) bool { return v.local.Holds(content) }

func (v replica) Key() (*object.Key, error) { return v.ensureKey() }

func (v replica) Places() (places []replication.Place) {
	for _, r := range v.openRemotes() {
		places = append(places, replication.Place{Name: r.settings.Name, Remote: r.Remote, PolicyOnly: v.isPolicyOnly(r)})
	}
	return places
}

func (v replica) Source(ctx context.Context, content object.Content) object.Source {
	return object.ReadThrough(ctx, v.read, content, make([]byte, min(content.Size, copyBuffer)))
}

func (v replica) Room() (lendable, most, total, free int64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.measureFree()
	most, lendable = v.diskFree-lendingFree, v.ceiling()-v.footprint()
	if v.config.Hard {
		most = min(most, lendable)
	} else {
		lendable += v.items.held[0].DiskBytes
	}
	return min(lendable, most), most, v.diskBytes, v.diskFree
}

func (v replica) Moved(bytes int64) { v.moved.Add(bytes) }

func (v replica) Vanished(ctx context.Context) error {
	err := v.flush(ctx, false)
	v.mu.Lock()
	defer v.mu.Unlock()
	if missing := v.items.missing(); missing > 0 {
		return missingError(missing)
	}
	return err
}

func (v replica) Missing(ctx context.Context) (items, stranded int, err error) {
	v.work.Lock()
	all, err := v.census(ctx, true)
	v.work.Unlock()
	keepers, replicas, fellows := v.keepers(), v.replication.Replicas(), v.replication.Fellows()
	absent := map[object.Content]int{}
	for content := range contents(all.placeholders) {
		if !slices.ContainsFunc(keepers, func(k keeping.Keeper) bool { return k.Holds(content) }) {
			absent[content]++
		}
	}
	for content := range contents(all.copies) {
		delete(absent, content)
	}
	for content, n := range absent {
		held, up := false, false
		if replicas != nil {
			held, up = replicas.Held(content)
		}
		if !held {
			items += n
		} else if !up && fellows != nil && fellows.Knows(content) {
			stranded += n
		}
	}
	return items, stranded, err
}

func (v replica) Lent() { wake.Signal(v.urge) }

func (v replica) Released() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.items.released++
	wake.Signal(v.wake)
}

func (v replica) Leave(ctx context.Context) error {
	ctx, end := v.begin(ctx, true)
	defer end()
	_, err := v.removeRemote(ctx, config.Peers, false)
	return err
}

func (v replica) Visit(ctx context.Context, name string, key *object.Key, look func(objstore.Store, string) error) error {
	r, err := v.findRemote(name)
	if err != nil {
		return err
	}
	return v.remoteTemplate.Visit(ctx, v.optionsUnder(r, key), look)
}

func (v *volume) optionsUnder(r *remote, key *object.Key) keeping.RemoteOptions {
	v.mu.Lock()
	defer v.mu.Unlock()
	options := v.remoteOptions(r.settings)
	options.Key = key
	return options
}

// Rekey writes the key once each remote has a site for it, so that a crash leaves them usable under either.
func (v replica) Rekey(ctx context.Context, key *object.Key) error {
	ctx, end := v.begin(ctx, true)
	defer end()
	defer v.replication.Pause()()
	all, err := v.census(ctx, true)
	if err == nil && len(all.placeholders) > 0 {
		err = errors.New("the volume has contracted items, which need the key that it has")
	}
	remotes := v.openRemotes()
	err = cmp.Or(err, v.checkDisposable(ctx, remotes))
	for i := 0; err == nil && i < len(remotes); i++ {
		if r := remotes[i]; r.peers() != nil {
			err = r.Purge(ctx)
		} else if err = v.remoteTemplate.Enrol(ctx, v.optionsUnder(r, key), nil, keeping.Fresh); err != nil {
			err = fmt.Errorf("%s cannot be used: %w", r.Name(), err)
		}
	}
	if err == nil {
		err = v.store.SetKey(key)
	}
	if err != nil {
		return err
	}
	for _, r := range remotes {
		_ = r.Purge(ctx) // at worst an empty site stays
		r.Close(false)
		v.remoteIndexes(r.settings.Name).Clear()
	}
	v.mu.Lock()
	v.remotes, v.settingsChanged = nil, true
	v.mu.Unlock()
	v.applySettings("")
	return nil
}

func (v replica) Refill() {
	v.work.Lock()
	defer v.work.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.upkeep.refill = v.items.absentByRecency()
	wake.Signal(v.urge)
}

func (v replica) Reconsider() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.reconsider()
}

// Owns waits for a reclaim, which may not have counted a placeholder that is new.
func (v replica) Owns(content object.Content) bool {
	owns := func() bool {
		return v.local.Holds(content) || slices.ContainsFunc(v.openRemotes(), func(r *remote) bool { return r.grounds(content) })
	}
	if !owns() {
		return false
	}
	v.reclaiming.RLock()
	defer v.reclaiming.RUnlock()
	return owns()
}

func (r *remote) grounds(content object.Content) bool {
	return r.Holds(content) && (r.peers() == nil || r.peers().Grounds(content))
}

func (v replica) Unsound(ctx context.Context, contents []object.Content) map[object.Content]bool {
	checkers, unsound := v.checkers(ctx, object.Quick), map[object.Content]bool{}
	for _, content := range contents {
		for _, c := range checkers {
			if r, isRemote := c.keeper.(*remote); isRemote && r.grounds(content) || c.keeper == holder(v.local) && v.local.Holds(content) {
				_, err := c.Check(content)
				if unsound[content] = err != nil; err == nil {
					break
				}
			}
		}
	}
	return unsound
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
	unreadable, err := v.awaitScan(ctx) // a placeholder that it has not reached would be passed over
	if err == nil {
		err = v.flush(ctx, true)
	}
	if err != nil {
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
	if failure == nil && unreadable != nil {
		return errors.New(*unreadable)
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
