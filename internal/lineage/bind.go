package lineage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// find returns the entry of an item that the account may write to.
func (g *Graph) find(ctx context.Context, name string, account *wire.Account) (*entry, error) {
	if err := g.await(ctx); err != nil {
		return nil, err
	}
	item, err := g.host.Find(account, name, ToWrite)
	if err != nil {
		return nil, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.entry(item), nil
}

// resolve completes a new recipe, whose inputs have only names.
func (g *Graph) resolve(r *wire.Recipe) (err error) {
	for _, in := range r.Inputs {
		if in.Item, err = g.host.Find(r.Account, in.Name, ToRead); err != nil {
			return InputError(in, err)
		}
	}
	return nil
}

func withErrors(err error, r *run) error {
	if r.Job != nil && r.Recipe.Traits.RunsCommand && r.Recipe.Arguments["output"] != "" {
		err = fmt.Errorf("%w. A command with an output file sees only its inputs; name them all with --from", err)
	}
	if said := strings.TrimSpace(string(r.errors)); said != "" {
		return fmt.Errorf("%w. It said:\n%s", err, said)
	}
	return err
}

// Create makes a new item of what a recipe gives.
func (g *Graph) Create(ctx context.Context, request *wire.MotifRequest, recipe *wire.Recipe) (int64, error) {
	if err := g.await(ctx); err != nil {
		return 0, err
	}
	if _, err := g.host.Find(recipe.Account, request.Name, ToCreate); errors.Is(err, fs.ErrExist) {
		return 0, fmt.Errorf("%w; delete it first, or give it the motif with harmonium motif attach", fs.ErrExist)
	} else if err != nil {
		return 0, err
	}
	if err := g.resolve(recipe); err != nil {
		return 0, err
	}
	// What has just been downloaded needs no second check, and may be larger than the disk.
	placeholder := !request.Resident && len(recipe.Inputs) == 0 && recipe.Traits.Repeatable && !recipe.AnyOutput
	recipe, r, err := g.produce(ctx, recipe, nil, !placeholder)
	defer r.release()
	if err != nil {
		return 0, withErrors(err, r)
	}
	mode := uint32(request.Mode)
	if r.result.Executable {
		mode |= mode & 0o444 >> 2
	}
	var unlock func()
	item, err := g.host.Create(request.Name, recipe.Account, mode, func(item int64) (err error) {
		g.mu.Lock()
		e := g.entry(item)
		g.mu.Unlock()
		if ctx, unlock, err = g.lock(ctx, e); err != nil {
			return err
		}
		return g.add(e, &motif{recipe: recipe, errors: r.errors, madeAt: time.Now()})
	})
	if unlock != nil {
		defer unlock()
	}
	if errors.Is(err, fs.ErrExist) && len(r.wrote) > 0 {
		return 0, errors.New("the command has written it as an ordinary file; delete that, and name it with --output")
	} else if err != nil {
		return 0, err
	}
	wanted := func() bool { return g.Standing(item).Made } // a user may have written to it already
	err = g.host.Install(ctx, item, Installation{Content: r.content(), Placeholder: placeholder, Wanted: wanted, Commit: func() error { return nil }})
	if err != nil {
		err = fmt.Errorf("it was created, but its content is not stored yet (%w); the next access tries again", err)
	}
	return item, err
}

// add durably gives an entry a motif, in place of any of the same kind.
func (g *Graph) add(e *entry, m *motif) error {
	g.mu.Lock()
	before := e.motifs
	others := slices.DeleteFunc(slices.Clone(before), func(other *motif) bool { return alike(other.recipe, m.recipe) })
	for _, in := range m.recipe.Inputs {
		if input := g.entry(in.Item); !input.Named || input.changing > 0 {
			g.mu.Unlock()
			return InputError(in, ErrChanged)
		}
	}
	if len(others) >= mostMotifs {
		g.mu.Unlock()
		return fmt.Errorf("it has %d motifs, which is the most; detach one", mostMotifs)
	}
	g.markEchoes(e, m.recipe)
	e.motifs = slices.Concat(others, []*motif{m})
	g.rewire(e)
	g.mu.Unlock()
	err := g.save(e)
	if err != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		e.motifs = slices.DeleteFunc(e.motifs, func(other *motif) bool { return other == m })
		g.rewire(e)
	}
	return err
}

// samePlace reports whether two recipes differ at most in their inputs.
func samePlace(a, b *wire.Recipe) bool {
	return a.Traits.Name == b.Traits.Name && a.Account.UID == b.Account.UID && maps.Equal(a.Arguments, b.Arguments) &&
		slices.Equal(a.Command, b.Command) && a.Directory == b.Directory
}

func alike(a, b *wire.Recipe) bool {
	return samePlace(a, b) && slices.EqualFunc(a.Inputs, b.Inputs, func(a, b *wire.Input) bool { return a.Item == b.Item })
}

// sharesPlace reports whether an item leans, or any but subject may come to lean, on a motif that reads what the
// recipe would overwrite or clean up.
func (g *Graph) sharesPlace(r *wire.Recipe, subject int64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, e := range g.entries {
		if e.present && (e.Leaning || e.Named && e.id != subject) && slices.ContainsFunc(e.makers(), func(m *motif) bool { return samePlace(m.recipe, r) }) {
			return true
		}
	}
	return g.doubtful()
}

// Attach gives an item a motif, if that gives the very bytes that the item has.
func (g *Graph) Attach(ctx context.Context, name string, recipe *wire.Recipe) error {
	e, err := g.find(ctx, name, recipe.Account)
	if err == nil {
		err = g.resolve(recipe)
	}
	if err == nil && slices.ContainsFunc(recipe.Inputs, func(in *wire.Input) bool { return in.Item == e.id }) {
		err = errors.New("it cannot be its own input")
	}
	if err == nil {
		err = g.freshen(ctx, e, visits{})
	}
	if err != nil {
		return err
	}
	defer g.hold(e)()
	facts, err := g.host.Seal(ctx, e.id)
	if err != nil {
		return err
	}
	m := &motif{recipe: recipe}
	if !recipe.Traits.Keeps {
		if err := g.prove(ctx, e, m, ref{e.id, facts.Content}); err != nil {
			return err
		}
	}
	ctx, unlock, err := g.lock(ctx, e)
	if err != nil {
		return err
	}
	defer unlock()
	g.mu.Lock()
	replaces := e.Leaning && (recipe.Traits.Keeps || slices.ContainsFunc(e.motifs, func(other *motif) bool { return alike(other.recipe, m.recipe) }))
	g.mu.Unlock()
	if replaces {
		err = g.host.Expand(ctx, e.id)
	}
	if err == nil {
		err = g.add(e, m)
	}
	if err != nil {
		return err
	}
	g.host.Derived(e.id)
	// A write before the motif was added has not ended it.
	if now, err := g.host.Seal(ctx, e.id); err != nil || now.Content != facts.Content {
		return errors.Join(ErrChanged, g.remove(e, func(other *motif) bool { return other == m }))
	}
	return nil
}

func (g *Graph) prove(ctx context.Context, e *entry, m *motif, subject ref) error {
	recipe, r, err := g.produce(ctx, m.recipe, e, false)
	if err != nil && m.recipe.Traits.WritesBack && ctx.Err() == nil {
		if err := g.writeBack(ctx, m, m.recipe, subject); err != nil {
			return withErrors(err, &run{errors: m.errors})
		}
		recipe, r, err = g.produce(ctx, m.recipe, e, false)
	}
	if err != nil {
		return withErrors(err, r)
	}
	if got := r.content(); recipe.AnyOutput {
		recipe.Output.Hash, recipe.Output.Size, recipe.Output.ChunkHashes = subject.content.Hash[:], subject.content.Size, nil
	} else if got != subject.content {
		return fmt.Errorf("the motif gives other bytes (%s) than it has (%s), so it was not attached", size.Format(got.Size), size.Format(subject.content.Size))
	}
	m.recipe, m.errors, m.madeAt = recipe, r.errors, time.Now()
	return nil
}

func (g *Graph) remove(e *entry, match func(*motif) bool) error {
	g.mu.Lock()
	e.motifs = slices.DeleteFunc(e.motifs, match)
	g.rewire(e)
	g.mu.Unlock()
	return g.save(e)
}

// Detach takes an item's motifs of one template away. The item keeps its content.
func (g *Graph) Detach(ctx context.Context, name, template string, account *wire.Account) error {
	e, err := g.find(ctx, name, account)
	if err != nil {
		return err
	}
	match := func(m *motif) bool { return m.recipe.Traits.Name == template }
	g.mu.Lock()
	has := slices.ContainsFunc(e.motifs, match)
	g.mu.Unlock()
	if !has {
		return fmt.Errorf("it has no motif %q that was attached or created; harmonium motif list shows those", template)
	}
	_ = g.freshen(ctx, e, visits{}) // an item that cannot be made anew keeps what it had
	return g.release(ctx, e, match)
}

// release removes motifs from an entry once it no longer leans on them.
func (g *Graph) release(ctx context.Context, e *entry, match func(*motif) bool) error {
	defer g.hold(e)()
	ctx, unlock, err := g.lock(ctx, e)
	if err != nil {
		return err
	}
	defer unlock()
	if g.leaning(e) {
		if err := g.host.Expand(ctx, e.id); err != nil {
			return fmt.Errorf("it must be expanded first, and cannot be: %w", err)
		}
	}
	return g.remove(e, match)
}

// Refresh makes anew the stale items at or below a name, and with force all that have motifs.
func (g *Graph) Refresh(ctx context.Context, name string, force bool, account *wire.Account) error {
	if err := g.await(ctx); err != nil {
		return err
	}
	var failures []error
	for _, named := range g.below(name, "", account) {
		err := g.host.Permit(account, named.id, ToWrite)
		if err == nil && force {
			err = g.makeAnew(ctx, named.entry, visits{}, func(r *wire.Recipe) bool { return !r.Traits.Keeps && r.Output != nil })
		} else if err == nil {
			err = g.freshen(ctx, named.entry, visits{})
		}
		if err != nil && len(failures) < 20 {
			failures = append(failures, fmt.Errorf("%q: %w", named.name, err))
		}
	}
	return errors.Join(failures...)
}

// ExpandSoon expands a leaning item in the background.
func (g *Graph) ExpandSoon(item int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.spawn(func() {
		if ctx := g.unhurried(); g.Freshen(ctx, item) == nil {
			_ = g.host.Expand(ctx, item) // the motif has the cause
		}
	})
}
