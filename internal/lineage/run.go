package lineage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// ErrDiffers says that a motif has not given its result again.
var ErrDiffers = errors.New("it gave other bytes than before")

// A run is a job under way. Once it has begun it is under Graph.mu.
type run struct {
	*wire.Job
	// subject is the item that it makes, if that exists yet.
	subject int64
	inputs  []ref
	apart   bool
	// read has the edits that each item had when the job first opened it, and wrote the items that it wrote to.
	read  map[int64]int64
	wrote map[int64]bool

	// What it gave. An output that was kept stays staged until release.
	result  *wire.Output
	errors  []byte
	release func()
}

func newRun(action wire.Action, recipe *wire.Recipe, subject int64) *run {
	sent := *recipe
	if known := recipe.Output; known != nil {
		sent.Output = &wire.Output{Size: known.Size, Nanoseconds: known.Nanoseconds} // the list of chunks can be long
	}
	r := &run{Job: &wire.Job{Action: action, Recipe: &sent}, subject: subject, read: map[int64]int64{}, wrote: map[int64]bool{}, release: func() {}}
	for _, in := range recipe.Inputs {
		r.inputs = append(r.inputs, refOf(in))
	}
	return r
}

func (r *run) content() object.Content { return object.ContentOf(r.result.Hash, r.result.Size) }

// execute first makes every input readable, so that no run ever waits for another to be given its turn.
func (g *Graph) execute(ctx context.Context, r *run, dst []byte) error {
	for i, input := range r.inputs {
		defer g.Pin(input.content)()
		if err := g.obtain(ctx, input, false); err != nil && i < len(r.Recipe.Inputs) {
			return InputError(r.Recipe.Inputs[i], err)
		} else if err != nil {
			return err
		}
	}
	g.mu.Lock()
	g.lastJob++
	r.ID, g.runs[g.lastJob] = g.lastJob, r
	g.mu.Unlock()
	r.Mount = g.host.Mount()
	outcome, err := g.runner.Run(ctx, r.Job, dst)
	g.forget(r)
	if err == nil {
		if r.result, r.errors = outcome.Output, outcome.Errors; outcome.Failure != nil {
			err = errors.New(*outcome.Failure)
		} else if r.Action == wire.Action_EXPAND && r.result == nil {
			err = errors.New("the runtime gave no result")
		}
	}
	if r.Keep {
		output, missing := g.runner.Collect(r.ID)
		if err = cmp.Or(err, missing); err == nil {
			r.release = g.stage(r.content(), output)
		} else if missing == nil {
			_ = output.Close()
		}
	}
	if ctx.Err() != nil && err != nil {
		return ctx.Err()
	}
	return err
}

// upstream is the failure of an input. It keeps only the furthest cause, so that a long chain gives a short message.
type upstream struct {
	name  string
	cause error
}

func (u upstream) Error() string { return fmt.Sprintf("input %q: %v", u.name, u.cause) }
func (u upstream) Unwrap() error { return u.cause }

// InputError says that an input has failed. It passes nil through.
func InputError(in *wire.Input, err error) error {
	if err == nil {
		return nil
	}
	if further, ok := errors.AsType[upstream](err); ok {
		return further
	}
	return upstream{in.Name, err}
}

func (g *Graph) forget(r *run) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.runs, r.ID)
	for session, other := range g.sessions {
		if other == r {
			delete(g.sessions, session)
		}
	}
	g.sessionCount.Store(int32(len(g.sessions)))
}

type copiesKey struct{}

// OnCopies returns a context whose runs get copies of their inputs, and so never go through the mount.
func OnCopies(ctx context.Context) context.Context { return context.WithValue(ctx, copiesKey{}, true) }

// mount returns where a run may find the items, or "".
func (g *Graph) mount(ctx context.Context) string {
	if ctx.Value(copiesKey{}) != nil {
		return ""
	}
	return g.host.Mount()
}

// paths returns where the recipe's account can open each input, if that is in every way as recorded.
func (g *Graph) paths(ctx context.Context, r *wire.Recipe) []string {
	mount, paths := g.mount(ctx), make([]string, len(r.Inputs))
	for i, in := range r.Inputs {
		g.mu.Lock()
		unchanged := g.entry(in.Item).has(refOf(in).content)
		g.mu.Unlock()
		name := g.name(in.Item, in.Name)
		if mount == "" || !unchanged || name == "" || g.host.Permit(r.Account, in.Item, ToRead) != nil {
			continue
		}
		now := *in
		if facts, err := g.host.Seal(ctx, in.Item); err == nil && describe(&now, facts).Equals(in) {
			paths[i] = filepath.Join(mount, name)
		}
	}
	return paths
}

func describe(in *wire.Input, f Facts) *wire.Input {
	in.Hash, in.Size, in.Mode, in.ModifiedAt, in.UID, in.Gid = f.Content.Hash[:], f.Content.Size, f.Mode, f.ModifiedAt, f.UID, f.GID
	return in
}

// name returns one of an item's names, the preferred one if it has that, or "".
func (g *Graph) name(item int64, preferred string) string {
	names := g.host.Names([]int64{item})[item]
	if len(names) == 0 {
		return ""
	}
	if slices.ContainsFunc(names, func(name []byte) bool { return string(name) == preferred }) {
		return preferred
	}
	return string(names[0])
}

// reproduce runs a recipe on its recorded inputs, and fails unless that gives its result. With keep, the output is
// staged for as long as the caller has it pinned.
//
// A recipe is verified on copies, which are all that is left once an input has changed. They lack its inode number,
// links and extended attributes, and some programs put those in their output. Later runs try the inputs themselves first.
func (g *Graph) reproduce(ctx context.Context, m *motif, recipe *wire.Recipe, keep bool) error {
	began := time.Now()
	attempt := func(paths []string) (*run, error) {
		r := newRun(wire.Action_EXPAND, recipe, 0)
		r.Paths, r.Keep = paths, keep
		err := g.execute(ctx, r, nil)
		if r.release(); err == nil && !Gives(recipe, r.content()) && (keep || !recipe.AnyOutput) {
			err = ErrDiffers
		}
		return r, err
	}
	copies := make([]string, len(recipe.Inputs))
	paths := copies
	if recipe.Verified && !recipe.Traits.Repeatable {
		paths = g.paths(ctx, recipe)
	}
	r, err := attempt(paths)
	if err != nil && ctx.Err() == nil && !slices.Equal(paths, copies) {
		r, err = attempt(copies)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	m.ran(began, r.errors, err)
	if err == nil && m.recipe == recipe {
		m.edit(func(edited *wire.Recipe) {
			edited.Output = new(*recipe.Output)
			edited.Output.Nanoseconds = r.result.Nanoseconds
		})
	}
	return err
}

// ran needs mu.
func (m *motif) ran(began time.Time, said []byte, err error) {
	switch {
	case errors.Is(err, context.Canceled), errors.Is(err, errCircle):
	case err != nil:
		m.failure, m.errors, m.failedAt = err, said, began
	default:
		m.failure, m.errors, m.checkedAt, m.failedAt = nil, said, began, time.Time{}
	}
}

// Started says that the processes of a session work for a job.
func (g *Graph) Started(job int64, session int, apart bool) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	r := g.runs[job]
	if r == nil {
		return errors.New("the job has been given up")
	}
	r.apart, g.sessions[session] = apart, r
	g.sessionCount.Store(int32(len(g.sessions)))
	return nil
}

// Watcher is told what a job's processes do in the volume.
type Watcher struct {
	graph *Graph
	run   *run
}

// Watching returns nil unless the thread works for a job. Such a thread never makes an item anew, since the job
// might be what that would wait for.
func (g *Graph) Watching(thread uint32) *Watcher {
	if g.sessionCount.Load() == 0 || thread == 0 {
		return nil
	}
	session, _ := unix.Getsid(int(thread))
	g.mu.Lock()
	defer g.mu.Unlock()
	if r := g.sessions[session]; r != nil {
		return &Watcher{g, r}
	}
	return nil
}

// Opening reports whether the job may open the item. To a job, the item that it makes does not exist.
func (w *Watcher) Opening(item, edits int64, reads bool) bool {
	w.graph.mu.Lock()
	defer w.graph.mu.Unlock()
	r := w.run
	if r.apart || item == r.subject {
		return false
	}
	if _, again := r.read[item]; !reads {
		r.wrote[item] = true
	} else if !again && len(r.read) <= MostInputs {
		r.read[item] = edits
	}
	return true
}

// ReadInput fills dst with a chunk of a job's input, or with all of it.
func (g *Graph) ReadInput(ctx context.Context, job int64, input int, offset int64, dst []byte) error {
	g.mu.Lock()
	r := g.runs[job]
	g.mu.Unlock()
	if r == nil || input < 0 || input >= len(r.inputs) || offset < 0 || offset%object.ChunkSize != 0 ||
		len(dst) != r.inputs[input].content.ChunkLength(offset) && (offset > 0 || int64(len(dst)) != r.inputs[input].content.Size) {
		return errors.New("that is no chunk of an input of a job under way")
	}
	wanted, err := r.inputs[input], ErrChanged
	if staged, err := g.readStaged(wanted.content, offset, dst); staged {
		return err
	}
	for range 2 { // the content may have just been retained
		g.mu.Lock()
		holders := g.holders(wanted)
		g.mu.Unlock()
		for _, h := range holders {
			if err = g.host.ReadChunk(ctx, h.id, wanted.content, offset, dst); err == nil {
				return nil
			}
		}
		if !errors.Is(err, ErrChanged) {
			break
		}
	}
	return err
}
