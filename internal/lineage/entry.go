package lineage

import (
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type set map[*entry]struct{}

// An entry is an item that has motifs, or is or was an input. It is under Graph.mu.
type entry struct {
	id int64
	State
	// present says that the host has the item, and gone that it had it.
	present, gone bool
	// awaited says that a recovery has yet to bring it back.
	awaited bool
	motifs  []*motif
	// inputs are the entries that the motifs name, and dependants those that name this one.
	inputs, dependants set
	// echoes says that some input is one.
	echoes bool
	// damage is why its dossier cannot be read.
	damage error
	// stored says that it has a dossier, and unsaved that that is out of date.
	stored, unsaved bool
	heir            int64
	heirName        string

	// changing counts the calls that are about to take its content or its name, and held those that keep it from leaning.
	changing, held int
	// freshAt is the epoch in which it was last found fresh, and askedAt the last time that anyone asked.
	freshAt int64
	askedAt time.Time
	// failure is why it could not be made anew. That stands until retryAt, or until the inputs differ from failedOn.
	failure  error
	retryAt  time.Time
	failedOn []object.Content
	// leftAt is when it lost its last name.
	leftAt time.Time
	// stuck is why it could not be made independent of a retained input. The next try is at rescueAt.
	stuck    error
	rescueAt time.Time
	trial
}

// A motif's recipe is never changed, only replaced, so it can be read without the lock.
type motif struct {
	recipe *wire.Recipe
	// failure and errors are of its last run.
	failure error
	errors  []byte
	// madeAt is when its result was obtained. checkedAt and failedAt are when the last run began that did or did not give it again.
	madeAt, checkedAt, failedAt time.Time
}

// A ref is the content that an item had.
type ref struct {
	item    int64
	content object.Content
}

// Recorded is the content that an input had when its motif last ran.
func Recorded(in *wire.Input) object.Content { return object.ContentOf(in.Hash, in.Size) }

func refOf(in *wire.Input) ref { return ref{in.Item, Recorded(in)} }

// Gives reports whether some content is what a recipe gave for its recorded inputs.
func Gives(r *wire.Recipe, content object.Content) bool {
	return r.Output != nil && object.ContentOf(r.Output.Hash, r.Output.Size) == content
}

func clone(r *wire.Recipe) *wire.Recipe {
	c, traits := *r, *r.Traits
	c.Traits, c.Inputs = &traits, make([]*wire.Input, len(r.Inputs))
	for i, in := range r.Inputs {
		c.Inputs[i] = new(*in)
	}
	return &c
}

// The rest of this file's lower-case functions need mu.

func (m *motif) edit(change func(*wire.Recipe)) {
	m.recipe = clone(m.recipe)
	change(m.recipe)
}

func (e *entry) has(content object.Content) bool {
	return e.present && e.Sealed && e.Content == content
}

// isBereft reports whether it leans on motifs that are not known.
func (e *entry) isBereft() bool {
	return e.present && e.Leaning && (e.damage != nil || len(e.motifs) == 0)
}

// makers are the motifs that are known to give the entry's content.
func (e *entry) makers() []*motif {
	return slices.DeleteFunc(slices.Clone(e.motifs), func(m *motif) bool { return !e.Sealed || !Gives(m.recipe, e.Content) })
}

// derived reports whether the entry's content can change without a write to it.
func (e *entry) derived() bool {
	return e.Unmade || slices.ContainsFunc(e.motifs, func(m *motif) bool { return m.recipe.AnyOutput || len(m.recipe.Inputs) > 0 })
}

func (g *Graph) entry(id int64) *entry {
	e := g.entries[id]
	if e == nil {
		e = &entry{id: id, dependants: set{}}
		g.entries[id] = e
	}
	return e
}

// holders are where some content is to be had: the item that had it, if it still does, and what has been retained.
func (g *Graph) holders(r ref) []*entry {
	var found []*entry
	if e := g.entries[r.item]; e != nil && e.has(r.content) {
		found = append(found, e)
	}
	for e := range g.retained[r.content] {
		if e.id != r.item && e.Sealed {
			found = append(found, e)
		}
	}
	return found
}

// rewire follows a change of an entry's motifs. The caller saves it, or leaves that to the background work.
func (g *Graph) rewire(e *entry) {
	for input := range e.inputs {
		delete(input.dependants, e)
	}
	if e.echoes {
		g.echoing--
	}
	e.inputs, e.echoes = set{}, false
	for _, m := range e.motifs {
		for _, in := range m.recipe.Inputs {
			e.echoes = e.echoes || in.Echo
			input := g.entry(in.Item)
			e.inputs[input], input.dependants[e] = struct{}{}, struct{}{}
		}
	}
	if e.echoes {
		g.echoing++
	}
	g.epoch.Add(1)
	e.unsaved, e.failure, e.declined = true, nil, false
	g.owe(e)
	g.host.Report(e.id)
}

// downstream returns the entry and all that follow its changes.
func downstream(e *entry) set {
	found := set{e: {}}
	for queue := []*entry{e}; len(queue) > 0; queue = queue[1:] {
		for d := range queue[0].dependants {
			if _, seen := found[d]; !seen && d.follows(queue[0]) {
				found[d], queue = struct{}{}, append(queue, d)
			}
		}
	}
	return found
}

func (e *entry) follows(input *entry) bool {
	return slices.ContainsFunc(e.motifs, func(m *motif) bool {
		return slices.ContainsFunc(m.recipe.Inputs, func(in *wire.Input) bool { return in.Item == input.id && !in.Echo })
	})
}

// markEchoes keeps changes from going round in a circle, in a recipe that e is about to have.
func (g *Graph) markEchoes(e *entry, r *wire.Recipe) {
	below := downstream(e)
	for _, in := range r.Inputs {
		if _, circular := below[g.entries[in.Item]]; circular {
			in.Echo = true
		}
	}
}

// Knows reports whether a dossier names the item.
func (g *Graph) Knows(item int64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.entries[item] != nil
}

// Standing is what the host must know of an item's motifs.
type Standing struct {
	// Made says that it has any, and Derived that its content can change without a write to it.
	Made, Derived bool
	// Input says that other items' motifs name it.
	Input bool
	// Offered and Proving are those of wire.Item.
	Offered, Proving bool
	// Nanoseconds is the measured time of its quickest motif, if it would come back through one.
	Nanoseconds int64
}

// Standing describes an item.
func (g *Graph) Standing(item int64) Standing {
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.entries[item]
	if e == nil {
		return Standing{}
	}
	s := Standing{
		Made: len(e.motifs) > 0, Derived: e.derived(), Input: len(e.dependants) > 0,
		Offered: e.offered() && (e.Whole || !e.declined && !e.Leaning), Proving: e.proving != nil,
	}
	for _, m := range e.motifs {
		if out := m.recipe.Output; out != nil && (s.Offered || e.Leaning) && (s.Nanoseconds == 0 || out.Nanoseconds < s.Nanoseconds) {
			s.Nanoseconds = out.Nanoseconds
		}
	}
	return s
}

// Note takes in an item's state.
func (g *Graph) Note(item int64, s State) {
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.entry(item)
	before, known := e.State, e.present
	if known && before == s {
		return
	}
	g.unlist(e)
	e.State, e.present, e.gone, e.awaited = s, true, false, false
	g.list(e)
	if !s.Named && (before.Named || !known) {
		e.leftAt = time.Now()
	}
	if len(g.retained) > 0 {
		g.owe(e)
	}
	if known && before.Sealed == s.Sealed && before.Content == s.Content && before.Unmade == s.Unmade {
		return
	}
	g.epoch.Add(1)
	// Content that no motif gave was written by a user: in the store, or just before a crash.
	if s.Sealed && !s.Unmade && (!s.Leaning || s.Content.Size == 0) && len(e.makers()) == 0 {
		g.endDerivation(e)
	}
}

// list keeps Graph.retained up to date with an entry.
func (g *Graph) list(e *entry) {
	if !e.Retained {
		return
	}
	if g.retained[e.Content] == nil {
		g.retained[e.Content] = set{}
	}
	g.retained[e.Content][e] = struct{}{}
}

func (g *Graph) unlist(e *entry) {
	if delete(g.retained[e.Content], e); len(g.retained[e.Content]) == 0 {
		delete(g.retained, e.Content)
	}
}

// Gone says that an item has neither a name nor a handle any more.
func (g *Graph) Gone(item int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if e := g.entries[item]; e != nil {
		g.unlist(e)
		e.Named, e.Retained, e.present, e.gone = false, false, false, true
		g.owe(e)
	}
}
