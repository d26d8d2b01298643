package lineage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// bytesPerPage keeps a page of motifs well within a message.
const bytesPerPage = 4 << 20

type namedEntry struct {
	*entry
	name string
}

// below returns, in order, the items at or below a name that have motifs which the account may see.
func (g *Graph) below(name, after string, account *wire.Account) (found []namedEntry) {
	entries := map[int64]*entry{}
	var items []int64
	g.mu.Lock()
	for _, e := range g.entries {
		if e.Named && slices.ContainsFunc(e.motifs, func(m *motif) bool { return visible(m, account) }) {
			entries[e.id], items = e, append(items, e.id)
		}
	}
	g.mu.Unlock()
	name = path.Clean(name)
	for item, names := range g.host.Names(items) {
		i := slices.IndexFunc(names, func(other []byte) bool {
			return name == "." || string(other) == name || strings.HasPrefix(string(other), name+"/")
		})
		if i >= 0 && string(names[i]) > after {
			found = append(found, namedEntry{entries[item], string(names[i])})
		}
	}
	slices.SortFunc(found, func(a, b namedEntry) int { return strings.Compare(a.name, b.name) })
	return found
}

// visible hides another user's motifs, whose arguments may be secret.
func visible(m *motif, account *wire.Account) bool {
	return account == nil || m.recipe.Account.UID == account.UID
}

// List returns a page of the motifs at or below a name.
func (g *Graph) List(ctx context.Context, name, after string, account *wire.Account) (page []*wire.Motif, err error) {
	if err := g.await(ctx); err != nil {
		return nil, err
	}
	bytes := 0
	for _, named := range g.below(name, after, account) {
		if bytes > bytesPerPage {
			break
		}
		for _, m := range g.describe(ctx, named.entry, account) {
			m.Item, page, bytes = []byte(named.name), append(page, m), bytes+len(named.name)+len(m.String())
		}
	}
	return page, nil
}

// Describe returns an item's motifs.
func (g *Graph) Describe(ctx context.Context, item int64) ([]*wire.Motif, error) {
	if err := g.await(ctx); err != nil {
		return nil, err
	}
	g.mu.Lock()
	e := g.entries[item]
	g.mu.Unlock()
	if e == nil {
		return nil, nil
	}
	return g.describe(ctx, e, nil), nil
}

func (g *Graph) describe(ctx context.Context, e *entry, account *wire.Account) (described []*wire.Motif) {
	g.mu.Lock()
	var unsealed []*entry
	for input := range e.inputs {
		unsealed = append(unsealed, input)
	}
	g.mu.Unlock()
	for _, input := range unsealed {
		_, _ = g.sealed(ctx, input) // one that cannot be counts as changed
	}
	g.mu.Lock()
	if e.damage != nil {
		described = append(described, &wire.Motif{Name: "unknown", Problem: new(e.damage.Error())})
	}
	for _, m := range e.motifs {
		if !visible(m, account) {
			continue
		}
		r := m.recipe
		d := &wire.Motif{Name: r.Traits.Name, Arguments: r.Arguments, Command: r.Command, UID: r.Account.UID, Errors: m.errors, Stale: g.behind(m, set{})}
		for _, in := range r.Inputs {
			d.Dependencies = append(d.Dependencies, in.Item)
		}
		if r.Output != nil {
			d.Nanoseconds = r.Output.Nanoseconds
		}
		problem := g.problem(e, m, d.Stale)
		if d.Proven = problem == nil && r.Verified && !d.Stale && (e.Unmade || Gives(r, e.Content)); problem != nil {
			d.Problem = new(problem.Error())
		}
		described = append(described, d)
	}
	g.mu.Unlock()
	for _, d := range described {
		for _, item := range d.Dependencies {
			d.Inputs = append(d.Inputs, []byte(g.name(item, "")))
		}
	}
	return described
}

// behind reports whether anything that a motif follows has changed. It needs mu.
func (g *Graph) behind(m *motif, seen set) bool {
	return slices.ContainsFunc(m.recipe.Inputs, func(in *wire.Input) bool {
		input := g.entry(in.Item)
		if in.Echo || !input.present {
			return false
		}
		_, again := seen[input]
		seen[input] = struct{}{}
		return !input.has(refOf(in).content) || !again && slices.ContainsFunc(input.motifs, func(m *motif) bool { return g.behind(m, seen) })
	})
}

// problem needs mu.
func (g *Graph) problem(e *entry, m *motif, stale bool) error {
	if i := slices.IndexFunc(m.recipe.Inputs, func(in *wire.Input) bool { return !g.entry(in.Item).present }); i >= 0 {
		return InputError(m.recipe.Inputs[i], errMissing)
	}
	switch {
	case m.recipe.Varies:
		return errors.New("its output differs from run to run, or with the time zone, so a copy is kept; any-output=true says that any output will do")
	case (stale || e.Unmade) && e.failure != nil:
		return fmt.Errorf("%w; mend that, or keep the last content with harmonium motif detach", e.failure)
	case m.failure == nil && !m.recipe.Traits.Keeps && !e.trusts(m):
		return fmt.Errorf("user %d gave it and does not own the file, so a copy is kept", uint32(m.recipe.Account.UID))
	case m.failure != nil && !m.recipe.Verified && m.recipe.Traits.RunsCommand && m.recipe.Output != nil:
		return fmt.Errorf("it does not run with only its inputs in sight, so a copy is kept: %w", m.failure)
	case m.failure != nil:
		return MotifError(m.recipe, m.failure)
	}
	return nil
}

// Ground says of leaning items whether they can come back. With deep it regenerates them to find out.
func (g *Graph) Ground(ctx context.Context, items []int64, deep bool) (answers []*wire.Grounds, err error) {
	if err := g.await(ctx); err != nil {
		return nil, err
	}
	for _, item := range items {
		answer := &wire.Grounds{Item: item}
		if answer.Placeholders, err = g.ground(ctx, item, deep); err != nil {
			answer.Refusal = &wire.Refusal{Item: item, Reason: wire.Reason_FAILED, Message: err.Error()}
		}
		answers = append(answers, answer)
	}
	return answers, ctx.Err()
}

func (g *Graph) ground(ctx context.Context, item int64, deep bool) (placeholders []int64, err error) {
	g.mu.Lock()
	e := g.entry(item)
	state, makers, damage := e.State, e.makers(), e.damage
	stale := slices.ContainsFunc(e.motifs, func(m *motif) bool { return g.behind(m, set{}) })
	deep = deep || e.failure != nil || e.broken() // what failed last time is not taken on trust
	p := g.grounding(makers, nil, func(*motif) float64 { return 0 })
	i := slices.IndexFunc(makers, func(m *motif) bool { return p.total(m) < impossible })
	if i >= 0 {
		_, placeholders = p.support(makers[i])
	}
	g.mu.Unlock()
	switch {
	case !state.Leaning || state.Whole && !state.Unmade:
		return nil, nil
	case damage != nil:
		return nil, damage
	case (state.Unmade || stale) && deep:
		return nil, g.freshen(ctx, e, visits{})
	case state.Unmade && g.Standing(item).Made || i < 0 && stale:
		return nil, nil
	case i < 0:
		return nil, errors.New("its motifs, or the inputs that they need, are gone from the store; restore the store from a backup, or replace the file")
	case deep:
		defer g.Pin(state.Content)()
		return nil, g.verify(ctx, makers)
	}
	return placeholders, nil
}

// broken reports whether an entry has only its motifs, and they all failed when they last ran. It needs mu.
func (e *entry) broken() bool {
	return e.Leaning && !e.Whole && !slices.ContainsFunc(e.motifs, func(m *motif) bool { return m.failure == nil })
}

// verify fails unless one of the motifs still gives its result.
func (g *Graph) verify(ctx context.Context, motifs []*motif) (failure error) {
	for _, m := range motifs {
		g.mu.Lock()
		recipe := m.recipe
		g.mu.Unlock()
		err := g.reproduce(ctx, m, recipe, false)
		if err == nil {
			return nil
		}
		failure = cmp.Or(failure, MotifError(recipe, err))
	}
	return failure
}

// Backlog says what is under way, and what needs the user's attention.
func (g *Graph) Backlog() *wire.Backlog {
	g.mu.Lock()
	b := &wire.Backlog{Busy: len(g.retained) > 0 && (g.tidying || len(g.untidy) > 0 || len(g.owed) > 0)}
	for _, s := range g.supplies {
		b.Busy = b.Busy || s.staged != nil && s.pins == 0 && len(g.locks) == 0
	}
	var failing, stuck []int64
	for _, e := range g.entries {
		if e.Named && e.stuck != nil {
			stuck = append(stuck, e.id)
		} else if e.Named && (e.failure != nil || e.damage != nil || e.broken()) {
			failing = append(failing, e.id)
		}
	}
	g.mu.Unlock()
	for _, kind := range []struct {
		items []int64
		what  string
	}{{failing, "files that their motifs cannot make"}, {stuck, "files that still need a deleted input, which is kept for them"}} {
		if len(kind.items) > 0 {
			b.Attention = append(b.Attention, fmt.Sprintf("%s: %d, such as %q; harmonium explain says why", kind.what, len(kind.items), g.name(slices.Min(kind.items), "")))
		}
	}
	return b
}
