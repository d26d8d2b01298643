package lineage

import (
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Needs says what of an item must be retained.
type Needs struct {
	// Content is needed by a leaning item. The Item itself is named by some motif, whatever its content.
	Content, Item bool
}

// Changing comes before an item loses its content or a name. Nothing comes to lean on it until done.
func (g *Graph) Changing(item int64) (needs Needs, done func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.entry(item)
	e.changing++
	needs.Item = len(e.dependants) > 0
	needs.Content = e.Sealed && (e.Retained || e.leanedOn(func(r ref) bool { return r.content == e.Content })) // others may have found a retained one by its content
	return needs, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if e.changing--; len(g.retained) > 0 {
			g.owe(e)
		}
	}
}

// leanedOn reports whether a leaning item is made from some content of the entry that matches. It needs mu.
func (e *entry) leanedOn(matches func(ref) bool) bool {
	for d := range e.dependants {
		if d.Leaning && slices.ContainsFunc(d.makers(), func(m *motif) bool {
			return slices.ContainsFunc(m.recipe.Inputs, func(in *wire.Input) bool { return in.Item == e.id && matches(refOf(in)) })
		}) {
			return true
		}
	}
	return false
}

// Sought reports whether a leaning item needs content that the item had, and that nothing is known to have now.
// The item may still have it, and only have lost its seal to a change of times in the store.
func (g *Graph) Sought(item int64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.entry(item).leanedOn(func(r ref) bool { return len(g.holders(r)) == 0 })
}

// Copied gives the retained copy of a leaning item the motifs that it needs.
func (g *Graph) Copied(item, retained int64) error {
	g.mu.Lock()
	e := g.entry(retained)
	for _, m := range g.entry(item).makers() {
		e.motifs = append(e.motifs, &motif{recipe: inert(m.recipe)})
	}
	g.rewire(e)
	g.mu.Unlock()
	return g.save(e)
}

// inert returns a recipe that only regenerates its result.
func inert(r *wire.Recipe) *wire.Recipe {
	r = clone(r)
	r.Traits.WritesBack, r.Traits.CleansUp = false, false
	for _, in := range r.Inputs {
		in.Echo = true
	}
	return r
}

// Written says that a user is changing an item, which has durably stopped leaning. before is its last state.
func (g *Graph) Written(item int64, before State) {
	g.mu.Lock()
	e := g.entry(item)
	g.endDerivation(e)
	changed := append(g.promote(e, before), e)
	g.mu.Unlock()
	_ = g.save(changed...) // a motif that outlives this on disk does not give the new content, and ends when that is sealed
}

// endDerivation leaves an entry only the motifs that take any content. It needs mu.
func (g *Graph) endDerivation(e *entry) {
	before := e.dossier().Recipes
	e.motifs = slices.DeleteFunc(e.motifs, func(m *motif) bool { return !m.recipe.Traits.WritesBack && !m.recipe.Traits.Keeps })
	for _, m := range e.motifs {
		if m.recipe.Output != nil {
			m.recipe = unwritten(m.recipe)
		}
	}
	if !slices.Equal(before, e.dossier().Recipes) {
		g.rewire(e)
	}
}

// unwritten returns a recipe for content that it has yet to write back.
func unwritten(r *wire.Recipe) *wire.Recipe {
	r = clone(r)
	r.Output, r.Verified, r.Varies = nil, false, false
	for _, in := range r.Inputs {
		in.Echo = true
	}
	return r
}

// promote lets the entries that were up to date with e, or with what is made from it, follow that, now that they no
// longer form a circle. It needs mu.
func (g *Graph) promote(e *entry, before State) (changed []*entry) {
	if g.echoing == 0 {
		return nil
	}
	for input := range downstream(e) {
		state := input.State
		if input == e {
			state = before
		}
		echoes := func(in *wire.Input) bool { return state.Sealed && in.Echo && refOf(in) == ref{input.id, state.Content} }
		for _, d := range slices.Collect(maps.Keys(input.dependants)) {
			for _, m := range d.makers() {
				if !d.Named || !slices.ContainsFunc(m.recipe.Inputs, echoes) {
					continue
				}
				if _, circular := downstream(d)[input]; circular {
					continue
				}
				m.edit(func(r *wire.Recipe) {
					for _, in := range r.Inputs {
						in.Echo = in.Echo && !echoes(in)
					}
				})
				g.rewire(d)
				changed = append(changed, d)
			}
		}
	}
	if len(changed) > 0 {
		changed = append(changed, g.promote(e, before)...) // more is downstream now
	}
	return changed
}

// NameHeir comes before heir takes a name from item, so that a crash cannot come between that and Inherit. 0 undoes it.
func (g *Graph) NameHeir(item, heir int64, name string) error {
	g.mu.Lock()
	e := g.entry(item)
	e.heir, e.heirName, e.unsaved = heir, name, true
	g.mu.Unlock()
	return g.save(e)
}

// Asked reports whether anyone has looked at what is made from the item since the given time.
func (g *Graph) Asked(item int64, since time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.entries[item] == nil || g.entries[item].askedAt.After(since)
}

// Inherit says that heir has durably taken a name from item, as its next version. With sole, item has no other name
// that a user would still think of as it.
func (g *Graph) Inherit(item, heir int64, name string, sole bool) {
	g.mu.Lock()
	e, h := g.entry(item), g.entry(heir)
	var changed []*entry
	moves := func(in *wire.Input) bool { return in.Item == item && (sole || in.Name == name) }
	for _, d := range slices.Collect(maps.Keys(e.dependants)) {
		if d == h {
			continue // moving an item over its own input deletes that
		}
		for _, m := range d.motifs {
			m.edit(func(r *wire.Recipe) {
				for _, in := range r.Inputs {
					if moves(in) {
						in.Item = heir
					}
				}
				g.markEchoes(d, r)
			})
		}
		g.rewire(d)
		changed = append(changed, d)
	}
	for _, m := range e.motifs {
		if sole && m.recipe.Traits.WritesBack && !h.Leaning && len(h.motifs) < mostMotifs {
			h.motifs = append(h.motifs, &motif{recipe: unwritten(m.recipe)})
			m.recipe = inert(m.recipe)
			g.rewire(h)
		}
	}
	changed = append(append(changed, g.promote(h, e.State)...), h)
	g.mu.Unlock()
	if g.save(changed...) == nil {
		_ = g.NameHeir(item, 0, "")
	}
}

// settleHeirs finishes the renames that a crash interrupted.
func (g *Graph) settleHeirs() {
	g.mu.Lock()
	var pending []entry
	for _, e := range g.entries {
		if e.heir != 0 {
			pending = append(pending, *e)
		}
	}
	g.mu.Unlock()
	for _, e := range pending {
		if item, _ := g.host.Find(nil, e.heirName, ToRead); item == e.heir {
			g.Inherit(e.id, e.heir, e.heirName, !e.Named)
		} else {
			_ = g.NameHeir(e.id, 0, "")
		}
	}
}

// replaceMissing follows the inputs over which a new version was saved while the shim was not running.
func (g *Graph) replaceMissing() {
	missing := map[int64]*wire.Input{}
	g.mu.Lock()
	for _, e := range g.entries {
		for _, m := range e.motifs {
			for _, in := range m.recipe.Inputs {
				if e.Named && !g.unreadable && !g.entries[in.Item].present {
					missing[in.Item] = in
				}
			}
		}
	}
	g.mu.Unlock()
	for item, in := range missing {
		if heir, err := g.host.Find(nil, in.Name, ToRead); err == nil {
			if facts, err := g.host.Seal(g.ctx, heir); err == nil && facts.UID == in.UID {
				g.Inherit(item, heir, in.Name, true)
			}
		}
	}
}
