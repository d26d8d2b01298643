package runtime

import (
	"context"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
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
	rules, remotes := v.config.Rules, v.remotes
	v.mu.Unlock()
	routes := make([]route, 0, len(items))
	const perCall = 256
	for page := range slices.Chunk(items, perCall) {
		var names map[int64][][]byte
		if len(rules) > 0 {
			var err error
			if names, err = rpc.Call(ctx, v.shim, func(shim wire.Shim) (map[int64][][]byte, error) { return shim.Names(ctx, idsOf(page)) }); err != nil {
				return nil, err
			}
		}
		for i := range page {
			routes = append(routes, routeOf(&page[i], names[page[i].ID], rules, remotes))
		}
	}
	return routes, nil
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
