package runtime

import (
	"context"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A route is where the rules let an item go.
type route struct {
	// rule is the expression of the rule that applies, if one does.
	rule string
	// stay keeps the item resident.
	stay bool
	// remotes are to have a copy if the item leaves the store. With every it needs them all, and otherwise one.
	remotes []*remote
	every   bool
	// gives lets a shared item rest on the replicas alone, and placed says that a policy has put it at a remote.
	gives, placed bool
	// held says that a policy has put it in the store.
	held bool
	// barred are the places where a policy forbids it.
	barred []string
	// err is why the rules could not be applied, in which case the item goes nowhere.
	err error
}

// targets returns the remotes that can take the item now, if those are enough, or else why they are not. It needs work.
func (r route) targets() (usable []*remote, failure error) {
	for _, remote := range r.remotes {
		if err := remote.unusable(); err != nil {
			failure = err
		} else {
			usable = append(usable, remote)
		}
	}
	if r.every && failure != nil || len(usable) == 0 {
		return nil, failure
	}
	return usable, nil
}

// routes applies the rules to items, under the names that they have now.
func (v *volume) routes(ctx context.Context, items []item) ([]route, error) {
	v.mu.Lock()
	rules, all, cloudlet := v.config.Rules, v.remotes, v.config.Cloudlet != nil
	v.mu.Unlock()
	remotes, vetoes, replicas := slices.DeleteFunc(slices.Clone(all), v.isPolicyOnly), v.replication.Vetoes(), v.replication.Replicas()
	routes := make([]route, 0, len(items))
	const perCall = 256
	for page := range slices.Chunk(items, perCall) {
		var names map[int64][][]byte
		if len(rules) > 0 || vetoes != nil {
			var err error
			if names, err = rpc.Call(ctx, v.shim, func(shim wire.Shim) (map[int64][][]byte, error) { return shim.Names(ctx, idsOf(page)) }); err != nil {
				return nil, err
			}
		}
		for i := range page {
			it := &page[i]
			r := routeOf(it, names[it.ID], rules, remotes)
			if r.gives = r.mayGive(); vetoes != nil {
				barred, _ := vetoes.Barred(ctx, it.ID, names[it.ID], it.content.Size) // a doubt bars it everywhere
				r.bar(barred)
			}
			if cloudlet && !r.every { // its own copies take the place of holds
				r.remotes = slices.DeleteFunc(slices.Clone(r.remotes), func(r *remote) bool { return r.peers() != nil })
			}
			if replicas != nil && it.hashed && it.syncing != unshared {
				r.follow(replicas, it, all)
			}
			routes = append(routes, r)
		}
	}
	return routes, nil
}

func (v *volume) isPolicyOnly(r *remote) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	settings, _ := v.config.Remote(r.settings.Name)
	return settings.PolicyOnly
}

// mayGive reports whether the rules let a shared item rest on the replicas alone.
func (r route) mayGive() bool {
	return r.err == nil && !r.stay && (!r.every || len(r.remotes) == 1) && slices.ContainsFunc(r.remotes, func(r *remote) bool { return r.peers() != nil })
}

func (r *route) bar(places []string) {
	allowed := slices.DeleteFunc(slices.Clone(r.remotes), func(remote *remote) bool { return slices.Contains(places, remote.settings.Name) })
	if r.every && len(allowed) < len(r.remotes) {
		allowed = nil
	}
	r.remotes, r.barred = allowed, places
}

// follow keeps an item in the store if a policy has placed it there, and else lets it rest on the remotes where one has.
func (r *route) follow(replicas replication.Replicas, it *item, all []*remote) {
	bound := slices.DeleteFunc(slices.Clone(all), func(remote *remote) bool { return !replicas.Binds(remote.settings.Name, it.content) })
	switch r.placed = len(bound) > 0; {
	case replicas.Binds(replication.Here, it.content):
		r.remotes, r.gives, r.held = nil, false, true
	case r.placed && !r.every && !slices.ContainsFunc(bound, func(remote *remote) bool { return !remote.Holds(it.content) }):
		r.remotes = bound
	}
}

func idsOf(items []item) []int64 {
	ids := make([]int64, len(items))
	for i := range items {
		ids[i] = items[i].ID
	}
	return ids
}

// routeOf follows the first rule that selects the item under any of its names.
func routeOf(it *item, names [][]byte, rules []config.Rule, remotes []*remote) route {
	if len(names) == 0 && slices.ContainsFunc(rules, func(r config.Rule) bool { return r.Routes }) {
		return route{} // it is deleted but still open, and no rule can tell whether it may leave
	}
	r, err := config.Routing(rules, rule.Item{Size: it.content.Size, Modified: time.Unix(0, it.modifiedAt), Used: time.Unix(0, it.UsedAt)}, names)
	switch {
	case err != nil:
		return route{err: err}
	case r == nil:
		return route{remotes: remotes}
	case r.Remotes == nil:
		return route{rule: r.Items.String(), stay: !r.Contract, remotes: remotes}
	}
	named := slices.DeleteFunc(slices.Clone(remotes), func(open *remote) bool { return !r.Allows(open.settings.Name) })
	if slices.ContainsFunc(r.Remotes, func(name string) bool {
		return !slices.ContainsFunc(named, func(open *remote) bool { return open.settings.Name == name })
	}) {
		named = nil // the settings have only just changed
	}
	return route{rule: r.Items.String(), stay: !r.Contract, remotes: named, every: true}
}
