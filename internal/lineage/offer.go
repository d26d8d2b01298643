package lineage

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	trialsAtOnce = 4
	// secondRunAfter keeps a command that prints the time from seeming repeatable.
	secondRunAfter = 1100 * time.Millisecond
	// verdictLasts is how long the checks made for one contraction count.
	verdictLasts = 30 * time.Second
)

// trial is the part of an entry that concerns its next contraction.
type trial struct {
	// wantedAt is when that was asked for. Only checks that began since then count for it.
	wantedAt, triedAt time.Time
	asked             bool
	// proving is closed when the trial under way has ended, which cancel brings about.
	proving chan struct{}
	cancel  context.CancelFunc
	// declined says that the last answer was no.
	declined bool
}

// offered needs mu.
func (e *entry) offered() bool {
	return e.Named && !slices.ContainsFunc(e.motifs, func(m *motif) bool { return m.recipe.Traits.Keeps }) &&
		slices.ContainsFunc(e.motifs, func(m *motif) bool { return !m.recipe.Varies && e.trusts(m) })
}

// trusts reports whether a motif is the owner's or the volume's own. Another user may lose the right to write the
// item, and must not then be sent its content, or be able to lose it. It needs mu.
func (e *entry) trusts(m *motif) bool {
	return m.recipe.Account.UID == e.Owner || int(m.recipe.Account.UID) == os.Geteuid()
}

// A verdict on an entry is yes if it has a motif and nothing is due.
type verdict struct {
	motif        *motif
	placeholders []int64
	// due is what must be run first, and outdated says that that needs the inputs as they are now.
	due      *motif
	outdated bool
}

// judge needs mu.
func (g *Graph) judge(e *entry) (v verdict) {
	if !e.offered() || e.held > 0 || e.changing > 0 || e.unsaved {
		return v
	}
	due := func(m *motif) bool {
		return !m.recipe.Verified || m.recipe.Traits.Perishable && m.checkedAt.Before(e.wantedAt)
	}
	failed := func(m *motif) bool {
		return m.recipe.Varies || !m.failedAt.Before(e.wantedAt) || g.runner.Lacks(m.recipe.Traits.Name)
	}
	p := g.grounding(e.motifs, e, func(m *motif) float64 {
		switch own := slices.Contains(e.motifs, m); {
		case failed(m), !own && (!m.recipe.Verified || m.recipe.AnyOutput):
			return impossible
		case due(m):
			return 1
		}
		return 0
	})
	var outdated *motif
	best := impossible
	for _, m := range e.motifs {
		usable, current := !failed(m) && e.trusts(m) && (!m.recipe.AnyOutput || len(e.dependants) == 0), e.Sealed && Gives(m.recipe, e.Content)
		behind := false
		for _, in := range m.recipe.Inputs {
			input := g.entry(in.Item)
			same := input.has(refOf(in).content)
			usable, current, behind = usable && input.Named, current && same, behind || !same && !in.Echo
		}
		if usable && behind && m.recipe.AnyOutput && m.recipe.Verified && m.recipe.Output != nil {
			return verdict{motif: m} // its next access would replace its content anyway
		}
		usable = usable && !behind
		if cost := p.total(m); usable && current && cost < best {
			v.motif, best = m, cost
		} else if usable && !current && (e.Whole || !e.Leaning) && !m.recipe.AnyOutput {
			outdated = m
		}
	}
	if v.motif == nil {
		return verdict{due: outdated, outdated: true}
	}
	var support []*motif
	support, v.placeholders = p.support(v.motif)
	if i := slices.IndexFunc(support, due); i >= 0 {
		v.due = support[i]
	} else if v.motif.recipe.AnyOutput && !e.asked && time.Since(e.askedAt) < g.rest {
		v.due = v.motif
	}
	return v
}

// Offer says which items can be contracted without a copy. With wait, it is a user who asks.
func (g *Graph) Offer(ctx context.Context, items []int64, wait bool) ([]*wire.Grounds, error) {
	if err := g.await(ctx); err != nil {
		return nil, err
	}
	now := time.Now()
	answers := make([]*wire.Grounds, len(items))
	var underWay []trial
	g.mu.Lock()
	for i, item := range items {
		answers[i] = &wire.Grounds{Item: item, Refusal: &wire.Refusal{Item: item, Reason: wire.Reason_NO_GAIN}}
		e := g.entries[item]
		if e == nil {
			continue
		}
		if e.Leaning && !e.Whole {
			answers[i].Refusal = nil // some chunks are all that it has
			continue
		}
		if wait || e.proving == nil && (e.wantedAt.IsZero() || now.Sub(e.triedAt) > verdictLasts) {
			e.wantedAt, e.triedAt, e.asked, e.declined = now, now, wait, false
		}
		switch v := g.judge(e); {
		case e.proving != nil || v.due != nil && g.beginTrial(e):
			answers[i].Refusal.Reason, answers[i].Refusal.Message = wire.Reason_PROVING, "its motifs are being tried"
			underWay = append(underWay, e.trial)
		case v.motif != nil && v.due == nil:
			answers[i].Refusal, answers[i].Placeholders = nil, v.placeholders
		case !wait:
			e.wantedAt, e.declined = time.Time{}, true
		}
		g.host.Report(item)
	}
	g.mu.Unlock()
	for _, t := range underWay {
		if wait {
			select {
			case <-t.proving:
			case <-ctx.Done():
				t.cancel()
			}
		}
	}
	return answers, ctx.Err()
}

// Lean reports whether the item may now be recorded as leaning, and if so as unmade. The host must then Note its state.
func (g *Graph) Lean(item int64) (ok, unmade bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.entry(item)
	if e.Leaning && !e.Whole {
		return true, e.Unmade
	}
	s, v := g.supplies[e.Content], g.judge(e)
	if e.wantedAt.IsZero() || v.motif == nil || v.due != nil || s != nil && s.pins > 0 {
		return false, false
	}
	e.wantedAt, e.Leaning = time.Time{}, true
	return true, v.motif.recipe.AnyOutput
}

// beginTrial needs mu.
func (g *Graph) beginTrial(e *entry) bool {
	ctx, cancel := context.WithCancel(g.background)
	done, resumeAt := make(chan struct{}), g.resumeAt
	begun := g.spawn(func() {
		for more := wake.Sleep(ctx, time.Until(resumeAt), nil); more && ctx.Err() == nil; {
			more = g.tryNext(ctx, e)
		}
		cancel()
		g.mu.Lock()
		defer g.mu.Unlock()
		e.proving, e.triedAt = nil, time.Now()
		close(done)
		g.host.Report(e.id)
	})
	if !begun {
		cancel()
		return false
	}
	e.proving, e.cancel = done, cancel
	return true
}

// tryNext runs one motif that is due, and reports whether there was one.
func (g *Graph) tryNext(ctx context.Context, e *entry) bool {
	g.mu.Lock()
	v := g.judge(e)
	var wait time.Duration
	if m := v.due; m != nil && !m.recipe.Verified {
		wait = time.Until(m.madeAt.Add(secondRunAfter))
	} else if m != nil && m.recipe.AnyOutput && !e.asked {
		wait = min(time.Until(e.askedAt.Add(g.rest)), g.rest/20)
	}
	g.mu.Unlock()
	if v.due == nil || wait > 0 {
		return v.due != nil && wake.Sleep(ctx, wait, nil)
	}
	if g.trials.Acquire(ctx, 1) != nil {
		return false
	}
	defer g.trials.Release(1)
	ctx, unlock, err := g.lock(ctx, v.due)
	if err != nil {
		return false
	}
	defer unlock()
	g.mu.Lock()
	m, recipe, stillDue := v.due, v.due.recipe, g.judge(e).due == v.due // the trial of another item may have run it
	g.mu.Unlock()
	began := time.Now()
	switch {
	case !stillDue:
	case v.outdated:
		err = g.proveAgain(ctx, e, m, recipe)
	default:
		err = g.reproduce(ctx, m, onAnotherDay(recipe), false)
	}
	g.mu.Lock()
	if err != nil && ctx.Err() == nil {
		m.failure, m.failedAt = err, time.Now()
	}
	same := m.recipe.Output != nil && recipe.Output != nil && Gives(m.recipe, object.ContentOf(recipe.Output.Hash, recipe.Output.Size)) && m.madeAt.Before(began)
	if stillDue && !v.outdated && same && !recipe.Verified && (err == nil || errors.Is(err, ErrDiffers)) {
		m.edit(func(r *wire.Recipe) { r.Verified, r.Varies = err == nil, err != nil })
		g.rewire(e)
	}
	g.mu.Unlock()
	return g.save(e) == nil
}

// onAnotherDay returns the recipe that verifies one. No process can be given a clock of its own, but it can be given
// a time zone that is over a day away, which exposes a program that prints the local date.
func onAnotherDay(r *wire.Recipe) *wire.Recipe {
	if _, chosen := r.Environment["TZ"]; chosen || r.Verified {
		return r
	}
	r = clone(r)
	variables := map[string]string{"TZ": "FAR+24:37"}
	if _, east := time.Now().Zone(); east < 0 {
		variables["TZ"] = "FAR-24:37"
	}
	maps.Copy(variables, r.Environment)
	r.Environment = variables
	return r
}

// proveAgain finds out whether a motif gives an item's content from its inputs as they are now.
func (g *Graph) proveAgain(ctx context.Context, e *entry, m *motif, before *wire.Recipe) error {
	if g.leaning(e) {
		if err := g.host.Expand(ctx, e.id); err != nil { // it still leans on the old proof
			return err
		}
	}
	facts, err := g.host.Seal(ctx, e.id)
	if err != nil {
		return err
	}
	if before.Traits.WritesBack && before.Output == nil {
		if err := g.writeBack(ctx, m, before, ref{e.id, facts.Content}); err != nil {
			return err
		}
	}
	began := time.Now()
	recipe, r, err := g.produceAs(ctx, before, e, func(*run) {})
	g.mu.Lock()
	defer g.mu.Unlock()
	if err == nil && r.content() != facts.Content {
		err = errors.New("it does not give the file's present content")
	} else if err == nil && (m.recipe != before || !e.has(facts.Content) || e.Leaning) {
		err = ErrChanged
	}
	if m.ran(began, r.errors, err); err == nil {
		m.recipe, m.madeAt = recipe, time.Now()
		g.rewire(e)
	}
	return err
}

// writeBack hands an item's content to its motif, unless that would overwrite what another item needs.
func (g *Graph) writeBack(ctx context.Context, m *motif, recipe *wire.Recipe, subject ref) error {
	if g.sharesPlace(recipe, subject.item) {
		return errors.New("another file, or an older version of this one, may still need what it would overwrite")
	}
	recipe = clone(recipe)
	if _, err := g.gather(ctx, recipe, recipe.Inputs, visits{}); err != nil {
		return err
	}
	r := newRun(wire.Action_CONTRACT, recipe, 0)
	r.inputs, r.Paths, r.Length = append(r.inputs, subject), g.paths(ctx, recipe), subject.content.Size
	began := time.Now()
	err := g.execute(ctx, r, nil)
	g.mu.Lock()
	defer g.mu.Unlock()
	if err != nil {
		m.ran(began, r.errors, err)
	}
	return err
}
