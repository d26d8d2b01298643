package lineage

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// mostTries bounds the runs of a motif whose inputs keep changing under it.
const mostTries = 3

// produce runs a recipe on its inputs as they are now, and returns it with those and with its result. subject may be nil.
// The run is never nil, and must be released.
func (g *Graph) produce(ctx context.Context, recipe *wire.Recipe, subject *entry, keep bool) (*wire.Recipe, *run, error) {
	return g.produceAs(ctx, recipe, subject, func(r *run) { r.Keep, r.InPlace = keep, g.intact(ctx, r) })
}

func (g *Graph) produceAs(ctx context.Context, recipe *wire.Recipe, subject *entry, set func(*run)) (*wire.Recipe, *run, error) {
	var id int64
	if subject != nil {
		id = subject.id
	}
	for try := 1; ; try++ {
		recipe = clone(recipe)
		recipe.Output = nil
		seen := visits{subject: nil}
		edits, err := g.gather(ctx, recipe, recipe.Inputs, seen)
		r := newRun(wire.Action_EXPAND, recipe, id)
		if err != nil {
			return nil, r, err
		}
		r.Paths = g.paths(ctx, recipe)
		set(r)
		failure := g.execute(ctx, r, nil)
		steady := slices.Equal(r.Paths, g.paths(ctx, recipe))
		if failure == nil && r.InPlace {
			failure = g.takeInFound(recipe, r, edits)
		}
		if failure == nil {
			var after map[int64]int64
			after, failure = g.gather(ctx, recipe, recipe.Inputs, seen)
			steady = maps.Equal(after, edits)
		}
		if failure == nil && steady {
			recipe.Output, recipe.Verified, recipe.Varies = r.result, recipe.Traits.Repeatable, false
			return recipe, r, nil
		}
		if steady || ctx.Err() != nil {
			return nil, r, failure
		}
		if try == mostTries {
			return nil, r, errors.New("its inputs changed each time that it ran; it must not write to what it reads")
		}
		r.release()
	}
}

// gather brings inputs up to date and records them. It returns each one's count of edits.
func (g *Graph) gather(ctx context.Context, recipe *wire.Recipe, inputs []*wire.Input, seen visits) (map[int64]int64, error) {
	edits := map[int64]int64{}
	for _, in := range inputs {
		g.mu.Lock()
		e := g.entry(in.Item)
		derived := !in.Echo || e.Unmade
		g.mu.Unlock()
		err := g.host.Permit(recipe.Account, in.Item, ToRead)
		if err == nil && derived {
			err = g.freshen(ctx, e, seen)
		}
		var facts Facts
		if err == nil {
			facts, err = g.host.Seal(ctx, in.Item)
		}
		if err != nil {
			return nil, InputError(in, err)
		}
		describe(in, facts)
		edits[in.Item] = facts.Edits
	}
	return edits, nil
}

// intact reports whether a command would find everything where it first did.
func (g *Graph) intact(ctx context.Context, r *run) bool {
	mount := g.mount(ctx)
	if !r.Recipe.Traits.RunsCommand || mount == "" || mount != r.Recipe.Root || r.Recipe.Arguments["output"] != "" {
		return false
	}
	return !slices.ContainsFunc(r.Recipe.Inputs, func(in *wire.Input) bool { return g.name(in.Item, in.Name) != in.Name })
}

// takeInFound makes inputs of the items that a command read, in place of those that it read last time.
func (g *Graph) takeInFound(recipe *wire.Recipe, r *run, edits map[int64]int64) error {
	recipe.Inputs = slices.DeleteFunc(recipe.Inputs, func(in *wire.Input) bool {
		_, read := r.read[in.Item]
		if in.Found && !read {
			delete(edits, in.Item)
		}
		return in.Found && !read
	})
	for _, item := range slices.Sorted(maps.Keys(r.read)) {
		if _, known := edits[item]; known || r.wrote[item] {
			continue
		}
		if name := g.name(item, ""); name != "" {
			recipe.Inputs, edits[item] = append(recipe.Inputs, &wire.Input{Item: item, Name: name, Found: true}), r.read[item]
		}
	}
	if len(recipe.Inputs) > MostInputs {
		return fmt.Errorf("it reads more than %d files in the volume", MostInputs)
	}
	return nil
}
