package anzere

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/folder"
)

// enforceEvery is how often copies are held against the vetoes while files change, since a tag or an age may have.
const enforceEvery = 5 * time.Minute

// vetoes implements replication.Vetoes.
type vetoes struct {
	*Planner
	// byPlace has the expressions for the items that each place must not have. While they are unknown it has every place, with none.
	byPlace map[string][]*rule.Filter
	digest  int64
	unknown error
}

// Vetoes implements replication.System. While the policies cannot be read, nothing leaves the store.
func (p *Planner) Vetoes() replication.Vetoes {
	m := p.Member()
	unread := m == nil && p.Volume.Settings().Peer != nil
	if !unread && (m == nil || m.Device.Group.Policies().Digest == 0) {
		return nil
	}
	settings, v := p.Volume.Settings(), &vetoes{Planner: p, byPlace: map[string][]*rule.Filter{}}
	if unread {
		v.unknown = errors.New("networking has not started, which harmonium status explains")
	} else {
		v.unknown = m.Device.Group.Policies().Unread
	}
	if v.unknown != nil {
		v.unknown = fmt.Errorf("nothing leaves the store until the group's policies can be read: %w", v.unknown)
		for _, r := range settings.Places() {
			v.byPlace[r.Name], v.digest = nil, 1
		}
		return v
	} else if settings.Peer == nil {
		return nil
	}
	g := m.Device.Group
	for _, policy := range g.Policies().Placements {
		bar := func(place string, attributes []string) {
			if policy.Forbids() && !slices.Contains(v.byPlace[place], policy.Items) && compliance.Selects(policy.Devices, attributes) {
				v.byPlace[place] = append(v.byPlace[place], policy.Items)
				v.digest = 31*v.digest + g.Policies().Digest + int64(crc32.ChecksumIEEE([]byte(place)))
			}
		}
		bar(replication.Here, g.Attributes(g.Self))
		for _, r := range settings.Remotes {
			bar(r.Name, remoteAttributes(g, r))
		}
		// The peers are one keeper, whose packs may come to any member that lends.
		for _, id := range g.Others() {
			if s := g.Standing(id); g.Roster().Device(id).Acquisition == "" && (s.State.Lends > 0 || s.HeardAt.IsZero() || slices.Contains(m.Device.Pool.Holders(), id)) {
				bar(config.Peers, g.Attributes(id))
			}
		}
	}
	if len(v.byPlace) == 0 {
		return nil
	}
	return v
}

func digestOf(v replication.Vetoes) int64 {
	if v == nil {
		return 0
	}
	return v.Digest()
}

func (v *vetoes) Digest() int64    { return v.digest }
func (v *vetoes) Unknown() error   { return v.unknown }
func (v *vetoes) Places() []string { return slices.Collect(maps.Keys(v.byPlace)) }

func (v *vetoes) Barred(ctx context.Context, item int64, names [][]byte, size int64) (barred []string, doubt error) {
	if v.unknown != nil {
		return v.Places(), v.unknown
	}
	subjects, err := v.describe(ctx, item, names, size)
	if err != nil || len(subjects) == 0 {
		return v.Places(), err
	}
	for place, filters := range v.byPlace {
		if slices.ContainsFunc(filters, func(f *rule.Filter) bool { return slices.ContainsFunc(subjects, f.Selects) }) {
			barred = append(barred, place)
		}
	}
	return barred, nil
}

// describe looks at the file itself, so that a tag counts before it has synced.
func (v *vetoes) describe(ctx context.Context, item int64, names [][]byte, size int64) (subjects []*rule.Subject, err error) {
	asked := make([]*wire.Node, len(names))
	for i, name := range names {
		asked[i], subjects = &wire.Node{Name: name}, append(subjects, &rule.Subject{Path: string(name), Size: size})
	}
	if v.Store.IsDatabase() || len(names) == 0 {
		return subjects, nil
	}
	facts := false
	for _, filters := range v.byPlace {
		facts = facts || slices.ContainsFunc(filters, (*rule.Filter).NeedsFacts)
	}
	nodes, err := rpc.Call(ctx, v.shim, func(shim wire.Folder) ([]*wire.Node, error) { return shim.Look(ctx, asked) })
	for i := 0; err == nil && i < len(nodes); i++ {
		if nodes[i].Damage != nil {
			return nil, errors.New(*nodes[i].Damage)
		} else if nodes[i].Item != item {
			return nil, replication.ErrMoved
		}
		subjects[i], err = folder.Describe(ctx, v.Options.Options, v.Folder(), nodes[i], facts)
	}
	return subjects, err
}

// keepVetoes takes copies back from where they have come to be forbidden.
func (p *Planner) keepVetoes(ctx context.Context) {
	var edition, tried int64
	var dueAt time.Time
	for pause := retryAfter; wake.Sleep(ctx, lookEvery, nil); {
		digest := digestOf(p.Vetoes())
		if digest == tried && (digest == 0 || time.Now().Before(dueAt)) {
			continue
		}
		now, err := rpc.Call(ctx, p.Shim, func(shim wire.Shim) (int64, error) { return shim.Edition(ctx) })
		if err == nil && (digest != tried || now != edition || pause > retryAfter) {
			p.Volume.Reroute()
			err = p.Volume.Enforce(ctx, digest != p.enforced.Load())
		}
		p.trouble(enforcing, err)
		if tried, edition, pause = digest, now, min(pause*5/4, enforceEvery); err == nil {
			p.enforced.Store(digest)
			dueAt, pause = time.Now().Add(enforceEvery), retryAfter
		} else {
			dueAt = time.Now().Add(pause)
		}
	}
}
