package lineage

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// visits is what one walk upstream has found for each entry.
type visits map[*entry]error

// Freshen makes an item anew if it is unmade, or if an input has changed. While an input is being written, or the
// item is open for writing, it keeps the content that it has.
func (g *Graph) Freshen(ctx context.Context, item int64) error {
	if err := g.await(ctx); err != nil {
		return err
	}
	g.mu.Lock()
	e := g.entry(item)
	g.mu.Unlock()
	return g.freshen(ctx, e, visits{})
}

// Epoch stays the same for as long as every item that was Fresh still is.
func (g *Graph) Epoch() int64 { return g.epoch.Load() }

// Fresh reports whether an item is known to have some content, and to need no Freshen.
func (g *Graph) Fresh(item int64, content object.Content) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.entries[item]
	return e != nil && e.has(content) && g.evidentlyFresh(e, 64)
}

// evidentlyFresh needs no I/O, and looks only so far upstream. It needs mu.
func (g *Graph) evidentlyFresh(e *entry, depth int) bool {
	if e.freshAt == g.epoch.Load() {
		return true
	} else if e.Unmade || !e.Sealed || depth == 0 {
		return false
	}
	for _, m := range e.motifs {
		for _, in := range m.recipe.Inputs {
			if input := g.entries[in.Item]; !in.Echo && (input == nil || !input.has(Recorded(in)) || !g.evidentlyFresh(input, depth-1)) {
				return false
			}
		}
	}
	e.freshAt, e.failure = g.epoch.Load(), nil
	return true
}

func (g *Graph) freshen(ctx context.Context, e *entry, seen visits) (err error) {
	g.mu.Lock()
	epoch, fresh := g.epoch.Load(), e.freshAt == g.epoch.Load() || !e.derived()
	e.askedAt = time.Now()
	g.mu.Unlock()
	if err, again := seen[e]; fresh || again {
		return err
	}
	seen[e] = nil
	defer func() { seen[e] = err }()
	stale, _, err := g.staleMotifs(ctx, e, seen)
	if err == nil && len(stale) > 0 {
		err = g.makeAnew(ctx, e, seen, nil)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case errors.Is(err, ErrBusy) && !e.Unmade:
		g.epoch.Add(1) // nothing downstream is known to be fresh either
		return nil
	case err == nil:
		e.freshAt, e.failure = epoch, nil
	case ctx.Err() == nil && e.failure == nil:
		e.failure, e.retryAt = err, time.Time{}
	}
	return err
}

// current brings an input up to date, and returns its content.
func (g *Graph) current(ctx context.Context, item int64, seen visits) (object.Content, error) {
	g.mu.Lock()
	e := g.entry(item)
	g.mu.Unlock()
	if err := g.freshen(ctx, e, seen); err != nil {
		return object.Content{}, err
	}
	return g.sealed(ctx, e)
}

var errMissing = errors.New("it is missing from the store")

func (g *Graph) sealed(ctx context.Context, e *entry) (object.Content, error) {
	g.mu.Lock()
	s, present := e.State, e.present
	g.mu.Unlock()
	switch {
	case !present:
		return object.Content{}, errMissing
	case s.Sealed || s.Unmade:
		return s.Content, nil
	}
	facts, err := g.host.Seal(ctx, e.id)
	return facts.Content, err
}

// staleMotifs returns the motifs that would give other content now, and the content of all their inputs.
func (g *Graph) staleMotifs(ctx context.Context, e *entry, seen visits) (stale []*motif, inputs []object.Content, err error) {
	if _, err := g.sealed(ctx, e); err != nil { // that ends a derivation that a user has overwritten unseen
		return nil, nil, err
	}
	g.mu.Lock()
	motifs, recipes, unmade, damage := slices.Clone(e.motifs), e.dossier().Recipes, e.Unmade, e.damage
	g.mu.Unlock()
	due, err := Stale(recipes, unmade, func(in *wire.Input) (object.Content, bool, error) {
		content, err := g.current(ctx, in.Item, seen)
		if inputs = append(inputs, content); errors.Is(err, errMissing) {
			return content, false, nil
		}
		return content, true, err
	})
	for _, r := range due {
		stale = append(stale, motifs[slices.Index(recipes, r)])
	}
	if err != nil {
		return nil, nil, cmp.Or(damage, err)
	}
	return stale, inputs, nil
}

// Stale returns the recipes that are to make an item anew, given what each input is once that is up to date.
func Stale(recipes []*wire.Recipe, unmade bool, current func(*wire.Input) (_ object.Content, present bool, _ error)) (stale []*wire.Recipe, _ error) {
	var unchanged []*wire.Recipe
	for _, r := range recipes {
		var changed, missing bool
		for _, in := range r.Inputs {
			if in.Echo {
				continue
			}
			content, present, err := current(in)
			if err != nil {
				return nil, InputError(in, err)
			}
			changed, missing = changed || content != Recorded(in), missing || !present
		}
		if changed && (!missing || unmade) {
			stale = append(stale, r)
		} else if r.Output != nil {
			unchanged = append(unchanged, r)
		}
	}
	if unmade && len(stale) == 0 { // beside one whose input has changed, these would bring the old content back
		stale = unchanged
	}
	if unmade && len(stale) == 0 {
		return nil, errors.New("it has no motif to make it; replace it")
	}
	return stale, nil
}

// makeAnew gives an item what the quickest of its stale motifs gives now. Motifs that force accepts count as stale.
func (g *Graph) makeAnew(ctx context.Context, e *entry, seen visits, force func(*wire.Recipe) bool) error {
	ctx, unlock, err := g.lock(ctx, e)
	if err != nil {
		return err
	}
	defer unlock()
	stale, inputs, err := g.staleMotifs(ctx, e, seen)
	if err != nil {
		return err
	}
	g.mu.Lock()
	if len(stale) == 0 && force != nil {
		stale = slices.DeleteFunc(slices.Clone(e.motifs), func(m *motif) bool { return !force(m.recipe) })
	}
	if len(stale) > 0 && force == nil && e.failure != nil && time.Now().Before(e.retryAt) && slices.Equal(inputs, e.failedOn) {
		defer g.mu.Unlock()
		return e.failure
	}
	own := g.quickest(nil, e).own
	slices.SortStableFunc(stale, func(a, b *motif) int { return cmp.Compare(own(a), own(b)) })
	g.mu.Unlock()
	began := time.Now()
	var failure error
	for _, m := range stale {
		err := g.remake(ctx, e, m, stale)
		if err == nil || ctx.Err() != nil || errors.Is(err, ErrBusy) {
			return err
		}
		failure = cmp.Or(failure, err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if force == nil {
		e.failure, e.failedOn, e.retryAt = failure, inputs, time.Now().Add(max(2*failureLasts, min(time.Since(began), time.Minute)))
	}
	return failure
}

// remake replaces an item's content with what one motif gives now.
func (g *Graph) remake(ctx context.Context, e *entry, m *motif, stale []*motif) error {
	g.mu.Lock()
	before := m.recipe
	g.mu.Unlock()
	if err := g.host.Permit(before.Account, e.id, ToWrite); err != nil {
		return MotifError(before, err)
	}
	if err := g.host.Replaceable(ctx, e.id); err != nil {
		return err
	}
	began := time.Now()
	recipe, r, err := g.produce(ctx, before, e, true)
	defer r.release()
	g.mu.Lock()
	m.ran(began, r.errors, err)
	same, leaning := err == nil && e.has(r.content()) && !e.Unmade, e.Leaning
	g.mu.Unlock()
	if err != nil {
		return MotifError(before, err)
	}
	wanted := func() bool {
		g.mu.Lock()
		defer g.mu.Unlock()
		return slices.Contains(e.motifs, m) && (m.recipe.Output != nil || before.Output == nil)
	}
	commit := func() error {
		g.mu.Lock()
		if slices.Contains(e.motifs, m) {
			g.adopt(e, m, before, recipe, stale)
		}
		g.mu.Unlock()
		return g.save(e)
	}
	if !same {
		return g.host.Install(ctx, e.id, Installation{Content: r.content(), Wanted: wanted, Commit: commit})
	}
	defer g.hold(e)()
	if leaning || g.leaning(e) {
		if err := g.host.Expand(ctx, e.id); err != nil { // the new proof may not be as good as the old
			return err
		}
	}
	if !wanted() {
		return nil
	}
	return commit()
}

// adopt gives a motif its new recipe, and keeps the others from undoing that. It needs mu.
func (g *Graph) adopt(e *entry, m *motif, before, recipe *wire.Recipe, stale []*motif) {
	for i, in := range before.Inputs { // an editor may have replaced an input during the run
		if j := slices.IndexFunc(recipe.Inputs, func(other *wire.Input) bool { return other.Item == in.Item }); j >= 0 && i < len(m.recipe.Inputs) {
			recipe.Inputs[j].Item = m.recipe.Inputs[i].Item
		}
	}
	g.markEchoes(e, recipe)
	m.recipe, m.madeAt = recipe, time.Now()
	for _, other := range e.motifs {
		behind, known := slices.Contains(stale, other), other.recipe.Output
		outdated := known != nil && !other.recipe.AnyOutput && !Gives(recipe, object.ContentOf(known.Hash, known.Size))
		if other == m || !behind && !outdated {
			continue
		}
		other.edit(func(r *wire.Recipe) {
			r.Output, r.Verified, r.Varies = nil, false, false
			for _, in := range r.Inputs {
				if now := g.entry(in.Item).Content; behind {
					in.Hash, in.Size = now.Hash[:], now.Size
				}
			}
		})
	}
	g.rewire(e)
}

func (g *Graph) leaning(e *entry) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return e.Leaning
}

// hold keeps an entry from coming to lean, until release.
func (g *Graph) hold(e *entry) (release func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	e.held++
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		e.held--
	}
}
