package lineage

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// Grace is how long a deleted input's place stays open for its next version. It also lets rm -r take the derived
	// items before they are made for nothing.
	Grace      = 2 * time.Second
	tidyEvery  = 250 * time.Millisecond
	retryEvery = 30 * time.Second
)

// owe has the background work look at an entry. It needs mu.
func (g *Graph) owe(e *entry) {
	g.owed[e] = struct{}{}
	wake.Signal(g.untidy)
}

func (g *Graph) tidyUp() {
	for next := time.After(0); ; {
		select {
		case <-g.untidy:
		case <-next:
		case <-g.ctx.Done():
			return
		}
		if next = nil; !wake.Sleep(g.ctx, tidyEvery, nil) {
			return
		}
		g.mu.Lock()
		g.tidying = true
		g.mu.Unlock()
		ctx := g.unhurried()
		buried := g.bury(ctx)
		g.collect()
		waiting, failed := g.rescue(ctx)
		g.mu.Lock()
		g.tidying = waiting
		g.mu.Unlock()
		if waiting {
			next = time.After(0)
		} else if failed || !buried {
			next = time.After(retryEvery)
		}
	}
}

// bury drops the motifs of deleted items, and saves the dossiers that are out of date. It reports whether it could.
func (g *Graph) bury(ctx context.Context) bool {
	g.mu.Lock()
	owed := slices.Collect(maps.Keys(g.owed))
	clear(g.owed)
	gone := slices.DeleteFunc(slices.Clone(owed), func(e *entry) bool { return !e.gone || !e.stored && len(e.motifs) == 0 })
	g.mu.Unlock()
	var failure error
	if len(gone) > 0 {
		failure = g.host.Sync() // or a power cut could bring a placeholder back without its motifs
	}
	for _, e := range gone {
		if failure == nil && g.cleanUp(ctx, e) {
			g.mu.Lock()
			e.motifs, e.heir = nil, 0
			g.rewire(e)
			g.mu.Unlock()
		}
	}
	if failure == nil {
		_ = g.save(owed...) // what stays unsaved stays owed
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, e := range owed {
		if e.unsaved || e.gone && e.stored {
			g.owed[e] = struct{}{}
		} else if e.gone && len(e.dependants) == 0 && g.entries[e.id] == e {
			delete(g.entries, e.id)
		}
	}
	return len(g.owed) == 0
}

// cleanUp tells a deleted item's templates, and reports false if they could not be reached, or must not be told yet.
func (g *Graph) cleanUp(ctx context.Context, e *entry) bool {
	g.mu.Lock()
	recipes := e.dossier().Recipes
	premature := slices.ContainsFunc(recipes, func(r *wire.Recipe) bool { return r.Traits.CleansUp }) && g.doubtful()
	if g.mu.Unlock(); premature {
		return false
	}
	for _, recipe := range recipes {
		if !recipe.Traits.CleansUp || g.sharesPlace(recipe, e.id) {
			continue
		}
		recipe = clone(recipe)
		recipe.Inputs = nil
		err := g.execute(ctx, newRun(wire.Action_CLEAN_UP, recipe, 0), nil)
		if ctx.Err() != nil || errors.Is(err, rpc.ErrUnreachable) {
			return false
		} else if err != nil {
			g.log.Warn("a template could not clean up after a deleted file", "template", recipe.Traits.Name, "cause", err)
		}
	}
	return true
}

// needed returns the entries that some item in use could not do without. It needs mu.
func (g *Graph) needed() set {
	marked, followed := set{}, set{}
	var keep, follow func(*entry)
	keep = func(e *entry) {
		if _, again := marked[e]; again {
			return
		}
		if marked[e] = struct{}{}; !e.Leaning {
			return
		}
		for _, m := range e.makers() {
			for _, in := range m.recipe.Inputs {
				for _, h := range g.holders(refOf(in)) {
					if keep(h); h.Named && h.changing == 0 && !h.Leaning {
						break
					}
				}
			}
		}
	}
	follow = func(e *entry) {
		if _, again := followed[e]; !again {
			followed[e] = struct{}{}
			keep(e)
			for input := range e.inputs {
				follow(input)
			}
		}
	}
	for _, e := range g.entries {
		if s := g.supplies[e.Content]; e.Named || e.changing > 0 {
			follow(e)
		} else if e.present && !e.Retained || e.gone && e.stored || s != nil && s.pins > 0 {
			keep(e)
		}
	}
	return marked
}

// collect stops retaining what is not needed.
func (g *Graph) collect() {
	g.mu.Lock()
	spare := map[*entry]bool{}
	if len(g.retained) > 0 && !g.doubtful() {
		needed := g.needed()
		for _, entries := range g.retained {
			for e := range entries {
				if _, wanted := needed[e]; e.changing == 0 && (!wanted || e.Named) {
					spare[e] = e.Named
				}
			}
		}
	}
	for e := range spare {
		g.unlist(e) // so that nothing comes to lean on it
	}
	g.mu.Unlock()
	for e, named := range spare {
		if err := g.host.Release(e.id, named); err != nil {
			g.log.Warn("a retained input could not be removed", "cause", err)
		}
		g.mu.Lock()
		g.list(e) // if the host has kept it after all
		g.mu.Unlock()
	}
}

// doubtful reports whether some item may need what nobody knows of. It needs mu.
func (g *Graph) doubtful() bool {
	for _, e := range g.entries {
		if e.awaited || e.isBereft() || !e.present && !e.gone && len(e.motifs) > 0 && g.unreadable {
			return true
		}
	}
	return false
}

// Unreadable says whether the host has items that it could not look at.
func (g *Graph) Unreadable(some bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.unreadable = some
}

// rescue makes items independent of inputs that are deleted, or that they do not follow and that have changed.
func (g *Graph) rescue(ctx context.Context) (waiting, failed bool) {
	lapsed := func(m *motif) bool {
		return slices.ContainsFunc(m.recipe.Inputs, func(in *wire.Input) bool {
			input, content := g.entry(in.Item), refOf(in).content
			return input.Retained && !input.Named && time.Since(input.leftAt) > Grace ||
				in.Echo && input.changing == 0 && !input.has(content) && len(g.retained[content]) > 0 && !m.recipe.Traits.WritesBack
		})
	}
	ending := map[*entry][]string{}
	g.mu.Lock()
	for _, e := range g.entries {
		waiting = waiting || e.Retained && !e.Named && len(e.dependants) > 0 && time.Since(e.leftAt) <= Grace
		switch {
		case len(g.retained) == 0 || !e.Named || !slices.ContainsFunc(e.motifs, lapsed):
			e.stuck = nil
		case e.stuck != nil && time.Now().Before(e.rescueAt):
			failed = true
		default:
			for _, m := range e.motifs {
				if lapsed(m) {
					ending[e] = append(ending[e], fmt.Sprintf("%s %q", m.recipe.Traits.Name, m.recipe.Command))
				}
			}
		}
	}
	g.mu.Unlock()
	for e := range ending {
		began := time.Now()
		err := g.freshen(ctx, e, visits{})
		if err == nil {
			err = g.release(ctx, e, lapsed)
		}
		if err == nil {
			g.log.Info("a motif has ended, because an input of it is gone", "item", g.name(e.id, ""), "motifs", ending[e])
		}
		g.mu.Lock()
		if failed = failed || err != nil; ctx.Err() == nil {
			e.stuck, e.rescueAt = err, time.Now().Add(retryEvery/2+10*time.Since(began))
		}
		g.mu.Unlock()
	}
	return waiting, failed
}

// Repair gives up the motifs of items that are not in the store, and returns how many items those were.
func (g *Graph) Repair(ctx context.Context) (int, error) {
	if err := g.await(ctx); err != nil {
		return 0, err
	}
	if err := g.host.Sync(); err != nil {
		return 0, err
	}
	var orphans []*entry
	g.mu.Lock()
	for _, e := range g.entries {
		if e.stored && !g.unreadable && g.locks[e] == nil && (!e.present && !e.gone || e.damage != nil && !e.Leaning) {
			orphans = append(orphans, e)
		}
	}
	for _, e := range orphans {
		e.motifs, e.heir, e.awaited = nil, 0, false
		g.rewire(e)
	}
	g.mu.Unlock()
	return len(orphans), g.save(orphans...)
}
