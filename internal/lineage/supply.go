package lineage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// linger is how long an output stays staged after its last use, if it is the last or fits in the quota's margin.
	// While other runs may want it, up to idleBytes stay.
	linger    = time.Second
	idleBytes = 256 << 20
	// failureLasts keeps the callers who waited for a run that failed from each trying again.
	failureLasts = time.Second
)

var errLost = errors.New("the content that it had is gone")

// A supply is how some content is being served. It is under Graph.mu.
type supply struct {
	pins   int
	idleAt time.Time
	// item is the last that it was prepared for, if any.
	item int64
	// staged has all of it, and stream gives it chunk by chunk. With neither, it comes from an item or a keeper.
	staged Staged
	stream *motif
	// failure is of the ways of one item, and stands until retryAt.
	failed  int64
	failure error
	retryAt time.Time
}

// Pin keeps content served, once it has been prepared, until release.
func (g *Graph) Pin(content object.Content) (release func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.supplies[content]
	if s == nil {
		s = &supply{}
		g.supplies[content] = s
	}
	s.pins++
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if s.pins--; s.pins == 0 {
			s.idleAt, s.stream = time.Now(), nil
			wake.Signal(g.unswept)
		}
	}
}

// stage takes over an output that has some content, and pins that.
func (g *Graph) stage(content object.Content, f Staged) (release func()) {
	release = g.Pin(content)
	g.mu.Lock()
	s := g.supplies[content]
	first := s.staged == nil
	if first {
		s.staged = f
	}
	g.mu.Unlock()
	if !first {
		_ = f.Close()
	}
	return release
}

func (g *Graph) sweepUp() {
	for {
		select {
		case <-g.unswept:
		case <-g.ctx.Done():
			return
		}
		for rest := linger / 50; wake.Sleep(g.ctx, rest, nil); {
			began := time.Now()
			if !g.sweep(linger) {
				break
			}
			rest = min(linger/50+20*time.Since(began), linger)
		}
	}
}

// Sweep removes the staged outputs that nobody is using.
func (g *Graph) Sweep() { g.sweep(0) }

// sweep reports whether it has left any that are idle.
func (g *Graph) sweep(after time.Duration) (left bool) {
	var files []Staged
	g.mu.Lock()
	var idle int64
	for _, content := range slices.SortedFunc(maps.Keys(g.supplies), func(a, b object.Content) int { return g.supplies[b].idleAt.Compare(g.supplies[a].idleAt) }) {
		s := g.supplies[content]
		if s.pins > 0 {
			continue
		}
		stays := time.Since(s.idleAt) < after
		if holders := g.holders(ref{s.item, content}); s.staged != nil {
			// It counts in the footprint, and so displaces resident items.
			spare := slices.ContainsFunc(holders, func(h *entry) bool { return h.Whole })
			wanted := len(g.locks) > 0 && idle+content.Size <= idleBytes && (len(holders) == 0 || slices.ContainsFunc(holders, func(h *entry) bool { return len(h.dependants) > 0 }))
			if stays = !spare && (wanted || stays && (idle == 0 || idle+content.Size <= min(g.room()/24, idleBytes))); stays {
				idle += content.Size
			}
		}
		if stays {
			left = true
			continue
		}
		if delete(g.supplies, content); s.staged != nil {
			files = append(files, s.staged)
		}
	}
	g.mu.Unlock()
	for _, f := range files {
		_ = f.Close()
	}
	return left
}

// Prepare makes an item's content readable, for as long as the caller has it pinned. With afresh, the way in which
// it was being served has failed.
func (g *Graph) Prepare(ctx context.Context, item int64, content object.Content, afresh bool) error {
	if err := g.await(ctx); err != nil {
		return err
	}
	return g.obtain(ctx, ref{item, content}, afresh)
}

// A way to some content is a motif or, without one, the keepers.
type way struct {
	holder *entry
	motif  *motif
	recipe *wire.Recipe
	cost   float64
}

// ways returns none if the content needs no preparing. It needs mu.
func (g *Graph) ways(r ref, afresh bool) (ways []way, err error) {
	s, holders := g.supplies[r.content], g.holders(r)
	if s.staged != nil || s.stream != nil && !afresh || r.content.Size == 0 || slices.ContainsFunc(holders, func(h *entry) bool { return h.Whole }) {
		return nil, nil
	}
	if s.failed == r.item && time.Now().Before(s.retryAt) {
		return nil, s.failure
	}
	for _, h := range holders {
		makers := h.makers()
		if len(makers) == 0 && !h.Leaning && !afresh {
			return nil, nil
		}
		p := g.quickest(makers, h)
		for _, m := range makers {
			ways = append(ways, way{h, m, m.recipe, p.total(m)})
		}
		if cost := keeperSeconds(r.content); h.Leaning && !afresh {
			ways = append(ways, way{holder: h, cost: 50 * cost}) // a remote may still have it
		} else if !afresh {
			ways = append(ways, way{holder: h, cost: cost})
		}
	}
	if len(ways) == 0 {
		return nil, errLost
	}
	slices.SortStableFunc(ways, func(a, b way) int { return cmp.Compare(a.cost, b.cost) })
	return ways, nil
}

func (g *Graph) obtain(ctx context.Context, r ref, afresh bool) error {
	g.mu.Lock()
	e := g.entry(r.item)
	unsealed := e.present && !e.Sealed && !e.Unmade && len(g.holders(r)) == 0
	g.mu.Unlock()
	if unsealed {
		_, _ = g.host.Seal(ctx, r.item) // a copy of the store may only have lost its times
	}
	g.mu.Lock()
	g.supplies[r.content].item = r.item
	ways, err := g.ways(r, afresh)
	g.mu.Unlock()
	if len(ways) == 0 {
		return err
	}
	ctx, unlock, err := g.lock(ctx, r) // not the content alone: an item may be made from another that has the same
	if err != nil {
		return err
	}
	defer unlock()
	g.mu.Lock()
	s := g.supplies[r.content]
	ways, failure := g.ways(r, afresh)
	g.mu.Unlock()
	var circled bool
	for _, w := range ways {
		err := g.take(ctx, w, r.content, afresh)
		if err == nil || ctx.Err() != nil {
			return cmp.Or(err, ctx.Err())
		}
		circled = circled || errors.Is(err, errCircle)
		if w.motif != nil {
			err = MotifError(w.recipe, err)
		}
		if w.motif != nil && (failure == nil || errors.Is(failure, errCircle)) {
			failure = err
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(ways) > 0 && failure == nil {
		failure = cmp.Or(ways[0].holder.damage, errors.New("it has no motif that gives its content, and no copy"))
	}
	if len(ways) > 0 && !circled {
		s.failed, s.failure, s.retryAt = r.item, failure, time.Now().Add(failureLasts)
	}
	return failure
}

// MotifError says that a motif has failed.
func MotifError(r *wire.Recipe, err error) error {
	if _, further := errors.AsType[upstream](err); further {
		return err
	}
	if errors.Is(err, ErrDiffers) && r.Root != "" {
		return fmt.Errorf("motif %s: %w; harmonium motif refresh --force takes what it gives now", r.Traits.Name, err)
	}
	return fmt.Errorf("motif %s: %w", r.Traits.Name, err)
}

func (g *Graph) take(ctx context.Context, w way, content object.Content, afresh bool) error {
	if w.motif == nil {
		return g.host.Probe(ctx, w.holder.id, content)
	}
	if len(w.recipe.Output.ChunkHashes) > 0 && !afresh && g.readRange(ctx, w.recipe, 0, make([]byte, content.ChunkLength(0))) == nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.supplies[content].stream, w.motif.failure = w.motif, nil
		return nil
	}
	return g.reproduce(ctx, w.motif, w.recipe, true)
}

// Read fills dst with whole chunks, and reports false if the content is neither being served by a motif nor retained.
func (g *Graph) Read(ctx context.Context, content object.Content, offset int64, dst []byte) (bool, error) {
	if staged, err := g.readStaged(content, offset, dst); staged {
		return true, err
	}
	g.mu.Lock()
	var recipe *wire.Recipe
	if s := g.supplies[content]; s != nil && s.stream != nil && Gives(s.stream.recipe, content) {
		recipe = s.stream.recipe
	}
	twins := slices.Collect(maps.Keys(g.retained[content]))
	g.mu.Unlock()
	if slices.ContainsFunc(twins, func(e *entry) bool { return g.host.ReadAtHand(e.id, content, offset, dst) }) {
		return true, nil
	} else if recipe == nil {
		return false, nil
	}
	return true, g.readRange(ctx, recipe, offset, dst)
}

func (g *Graph) readStaged(content object.Content, offset int64, dst []byte) (bool, error) {
	defer g.Pin(content)()
	g.mu.Lock()
	f := g.supplies[content].staged
	g.mu.Unlock()
	if f == nil {
		return false, nil
	}
	_, err := f.ReadAt(dst, offset)
	return true, err
}

func (g *Graph) readRange(ctx context.Context, recipe *wire.Recipe, offset int64, dst []byte) error {
	r := newRun(wire.Action_READ, recipe, 0)
	r.Offset, r.Length, r.Paths = offset, int64(len(dst)), make([]string, len(r.inputs))
	if err := g.execute(ctx, r, dst); err != nil {
		return err
	}
	const hashBytes = int64(len(object.Hash{}))
	at, hashes := offset/object.ChunkSize*hashBytes, recipe.Output.ChunkHashes
	for chunk := range slices.Chunk(dst, object.ChunkSize) {
		if at+hashBytes > int64(len(hashes)) || object.Sum(chunk) != object.Hash(hashes[at:]) {
			return ErrDiffers
		}
		at += hashBytes
	}
	return nil
}
