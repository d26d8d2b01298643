package runtime

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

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
	return v.template.Visit(ctx, v.optionsUnder(r, key), look)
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
	for i := 0; err == nil && i < len(remotes); i++ {
		if r := remotes[i]; r.peers() != nil {
			err = r.Purge(ctx)
		} else if err = v.template.Enrol(ctx, v.optionsUnder(r, key), nil, keeping.Fresh); err != nil {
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

// peers returns nil for any other remote.
func (r *remote) peers() replication.Peers {
	peers, _ := r.Remote.(replication.Peers)
	return peers
}

// template is the name of the remote's motif.
func (r *remote) template() string {
	if r.peers() != nil {
		return "peer"
	}
	return "remote"
}

func (v *volume) hasKeeper(template string) bool {
	return slices.ContainsFunc(v.openRemotes(), func(r *remote) bool { return r.template() == template })
}

// reclaimAt frees what neither an item nor a backup needs at a remote. It needs work.
func (v *volume) reclaimAt(ctx context.Context, r *remote, all census) error {
	if peers := r.peers(); peers != nil {
		others := slices.DeleteFunc(v.keepers(), func(k keeping.Keeper) bool { return k == keeping.Keeper(r) })
		peers.Ground(func(yield func(object.Content, bool) bool) {
			for content := range contents(all.placeholders) {
				if !yield(content, !slices.ContainsFunc(others, func(k keeping.Keeper) bool { return k.Holds(content) })) {
					return
				}
			}
		})
	}
	var bound []object.Content
	if replicas := v.replication.Replicas(); replicas != nil {
		bound = replicas.Bound(r.settings.Name)
	}
	backedUp, done, ok := v.replication.Spare(r.settings.Name)
	if !ok {
		return nil
	}
	defer done()
	return r.Reclaim(ctx, v.live(r, all.placeholders, nil, contents(all.copies), contents(all.leaning), backedUp, slices.Values(bound)), false)
}

func contents(some []counted) iter.Seq[object.Content] {
	return func(yield func(object.Content) bool) {
		for i := 0; i < len(some) && yield(some[i].content); i++ {
		}
	}
}
