package runtime

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// restore gives a keeper anew what it has lost with a damaged pack, from other keepers and from resident items.
// The reclaim that follows removes the pack.
func (r *round) restore(k keeping.Keeper, damage error) {
	var lost int
	var failure error
	for items := r.having(k.Spoilt); len(items) > 0 && r.ctx.Err() == nil; {
		sources := map[object.Content][]item{}
		batch, _ := nextBatch(items)
		for _, it := range batch {
			sources[it.content] = nil
		}
		items = slices.DeleteFunc(items, func(it item) bool {
			_, due := sources[it.content]
			if due {
				sources[it.content] = append(sources[it.content], it)
			}
			return due
		})
		failed, err := r.restoreSome(k, sources)
		lost, failure = lost+failed, cmp.Or(failure, err)
	}
	finding := &wire.Finding{What: blame(k, damage).Error(), Fate: wire.Fate_REPAIRED, Detail: "other copies"}
	if failure != nil {
		finding.Fate, finding.Detail = wire.Fate_UNREPAIRED, failure.Error()
	} else if lost > 0 {
		finding.Fate, finding.Detail = wire.Fate_UNREPAIRED, fmt.Sprintf("files of which it had the only sound copy within reach: %d", lost)
	}
	r.work.Lock()
	defer r.work.Unlock()
	if remote, ok := k.(*remote); ok {
		remote.dirty = true
	}
	if r.reclaim(r.ctx, false, nil); r.ctx.Err() == nil {
		r.find(0, finding)
	}
}

// restoreSome takes the items of each content, and counts the contents for which it finds no source.
func (r *round) restoreSome(k keeping.Keeper, sources map[object.Content][]item) (lost int, err error) {
	r.work.Lock()
	defer r.work.Unlock()
	if !slices.Contains(r.keepers(), k) {
		return 0, errors.New("its settings have changed meanwhile; scrub again")
	}
	place := replication.Here
	if remote, ok := k.(*remote); ok {
		place = remote.settings.Name
	}
	allowed, err := r.allowedAt(r.ctx, place, slices.Collect(maps.Keys(sources)))
	p, buffer := r.newPlacing(r.ctx), make([]byte, copyBuffer)
	defer p.abort()
	for _, content := range allowed {
		give := func(source object.Source) error {
			_, err := spread(p, []keeping.Keeper{k}, true, source, &content)
			return err
		}
		fromItem := func(it item) bool {
			return it.state == stateResident && r.inspect(it, func(i *inspection) error {
				i.hurried = true
				return give(i)
			}) == nil
		}
		if !slices.ContainsFunc(sources[content], fromItem) && give(object.ReadThrough(r.ctx, r.read, content, buffer)) != nil {
			lost++
		}
	}
	p.commit()
	return lost, cmp.Or(err, p.failed[k])
}
