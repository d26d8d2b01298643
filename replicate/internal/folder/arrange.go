package folder

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

var (
	errUnheld  = errors.New("no replica within reach has its content yet")
	errInWay   = errors.New("a special file has its name, or a file that is ignored")
	errCrowded = errors.New("a directory has its name, with files in it that do not sync")
)

// A plan brings some names level with their versions.
type plan struct {
	*Folder
	ctx   context.Context
	hurry bool
	// arriving is the content that comes to a name, and moved the files that have left one with such content. So a rename
	// on another device is one here.
	arriving map[object.Content]bool
	moved    map[object.Content][]int64
}

func byName(a, b *spot) int { return strings.Compare(a.name, b.name) }

// arrangeDirty waits for a session to end, since a rename, or a conflict and its resolution, may be in several answers.
func (f *Folder) arrangeDirty(ctx context.Context, hurry bool) error {
	p := &plan{Folder: f, ctx: ctx, hurry: hurry, arriving: map[object.Content]bool{}, moved: map[object.Content][]int64{}}
	var leaving, coming []*spot
	err := f.change(func() error {
		if len(f.dirty) == 0 || f.receiving && !f.filling {
			return nil
		}
		for again := true; again; again = !f.receiving && f.hasBegun() && p.resolve() {
			for _, s := range slices.Collect(maps.Keys(f.dirty)) {
				f.review(s, hurry)
			}
		}
		for s := range f.dirty {
			switch v, due := f.wish(s, hurry); {
			case due && (!s.placed || v != s.shown):
				if coming = append(coming, s); v != nil && (s.shown == nil || !s.shown.SameBody(&v.State)) {
					p.arriving[v.Content()] = true
				}
			case !due && s.placed:
				leaving = append(leaving, s)
			default:
				f.prune(s)
			}
		}
		f.dirty = map[*spot]struct{}{}
		return nil
	})
	slices.SortFunc(leaving, func(a, b *spot) int { return byName(b, a) })
	slices.SortFunc(coming, byName)
	if err == nil && len(leaving) > 0 && len(coming) > 0 {
		err = f.change(func() error { return p.renameDirectories(leaving, coming) })
	}
	for all := slices.Concat(leaving, coming); len(all) > 0; {
		some := all[:min(len(all), namesPerCall)]
		var placeholders []int64
		if all = all[len(some):]; err == nil {
			err = f.change(func() (err error) {
				placeholders, err = p.carryOut(some)
				return err
			})
		}
		if f.fresh = append(f.fresh, placeholders...); err != nil {
			f.locked(func() {
				for _, s := range some {
					f.stir(s.name)
				}
			})
		}
	}
	f.fetchFresh(ctx)
	return err
}

// resolve settles the conflicts, and reports whether it has written anything.
func (p *plan) resolve() (wrote bool) {
	contested := slices.SortedFunc(maps.Keys(p.contested), byName)
	p.contested = map[*spot]struct{}{}
	for _, s := range contested {
		item := cim.ItemOf(s.name)
		var err error
		switch live := p.replica.Live(item); {
		case !p.writable(), p.isSequential(s, live):
		case s.below > 0 && len(live) > 0 && live[0].Form != cim.Directory:
			err = p.replica.Displace(item)
		case s.below > 0 && len(live) == 0 && p.replica.Filter().All(): // an edit beats the delete of its directory too
			state := *p.revived(s.name)
			if s.shown != nil && s.shown.Form == cim.Directory {
				state = s.shown.State
			}
			_, err = p.replica.Write(s.name, state, nil)
		case len(live) > 1:
			err = p.replica.Resolve(item)
		}
		if err != nil {
			p.trouble(s.name, err)
		}
	}
	return len(p.contested) > 0
}

// A move is one spot's step.
type move struct {
	*spot
	version *cim.Version
	step    *wire.Arrangement
}

// carryOut returns the placeholders that it has made. It needs mu, so that the versions stay as they are until the volume
// and the spots agree with them.
func (p *plan) carryOut(spots []*spot) (placeholders []int64, err error) {
	var names []string
	for _, s := range spots {
		if s.placed || s.crowded || p.problems[s.name] != nil {
			names = append(names, s.name)
		}
	}
	nodes, err := p.look(p.ctx, names)
	if err != nil {
		return nil, err
	}
	found := map[string]*wire.Node{}
	for _, node := range nodes {
		found[string(node.Name)] = node
	}
	for len(spots) > 0 {
		var moves []move
		var steps []*wire.Arrangement
		for bytes := 0; len(spots) > 0 && bytes < bytesPerCall; spots = spots[1:] {
			if m := p.moveOf(spots[0], found[spots[0].name]); m.step != nil {
				moves, steps, bytes = append(moves, m), append(steps, m.step), bytes+weight(m.step.Node)+weight(m.step.Was)
			}
		}
		if len(steps) == 0 {
			continue
		} else if err := p.commit(); err != nil {
			return nil, err
		}
		// The volume must not get ahead of the spots by more than a crash can.
		ctx := context.WithoutCancel(p.ctx)
		results, err := rpc.Call(ctx, p.shim, func(shim wire.Folder) ([]*wire.Arranged, error) { return shim.Arrange(ctx, steps) })
		if err != nil {
			return nil, err
		}
		for i, result := range results[:min(len(results), len(moves))] {
			if p.conclude(moves[i], result) {
				placeholders = append(placeholders, result.Item)
			}
		}
	}
	return placeholders, p.ctx.Err()
}

// moveOf returns no step if there is nothing to do now. was is nil if the name is taken to be vacant.
func (p *plan) moveOf(s *spot, was *wire.Node) move {
	v, due := p.wish(s, p.hurry)
	m := move{spot: s, version: v}
	if p.spots[s.name] != s || due == s.placed && v == s.shown {
		return m
	}
	step := &wire.Arrangement{Name: []byte(s.name)}
	if was != nil && was.Inode != nil {
		step.Was = was
	}
	switch {
	case was != nil && !s.shows(was) && errors.Is(p.problems[s.name], cim.ErrReadOnly) && step.Was != nil:
		if stateOf(was).Form == cim.Directory && (v == nil || v.Form == cim.Directory) {
			p.place(s, nil, was.Item)
			break
		}
		step.Aside = []byte(cim.ConflictName(s.name, p.roster().Name(p.self()), time.Now().UnixNano()))
		m.step = step
		return m
	case was != nil && was.Inode != nil && (stateOf(was).Form == 0 || p.settings.Ignores(s.name, stateOf(was).Form == cim.Directory)) && !s.placed:
		p.trouble(s.name, errInWay)
		return m
	case was != nil && (!s.shows(was) || was.GetBusy()):
		p.stir(s.name)
		return m
	}
	switch {
	case !due:
		p.setLeaving(s, true)
		if content := s.shown; content != nil && p.arriving[content.Content()] && content.Form == cim.File {
			p.moved[content.Content()] = append(p.moved[content.Content()], s.item)
		}
	case v == nil && s.placed && (s.shown == nil || s.shown.Form == cim.Directory):
		p.place(s, nil, s.item)
		return m
	case v == nil:
		step.Node = nodeOf(s.name, p.revived(s.name))
	case v.Size > 0 && (s.shown == nil || !s.shown.SameBody(&v.State)) && !p.ledger.Standing(v.Content()).Grounded():
		p.trouble(s.name, errUnheld)
		p.later(s.name)
		return m
	default:
		step.Node = nodeOf(s.name, &v.State)
		if moved := p.moved[v.Content()]; len(moved) > 0 && v.Form == cim.File {
			step.Reuse, p.moved[v.Content()] = moved[len(moved)-1], moved[:len(moved)-1]
		}
	}
	m.step = step
	return m
}

// conclude records how a step has gone, and reports whether it may have made a placeholder.
func (p *plan) conclude(m move, result *wire.Arranged) bool {
	s, step := m.spot, m.step
	p.setLeaving(s, false)
	switch refusal := result.Refusal; {
	case refusal == nil && step.Aside != nil:
		p.trouble(s.name, nil)
		p.unplace(s)
		p.stir(s.name)
	case refusal == nil:
		old := s.shown
		p.trouble(s.name, nil)
		if step.Node == nil {
			p.settle(s, nil, 0, old != nil && p.arriving[old.Content()] && old.Form == cim.File)
			p.unplace(s)
			p.prune(s)
			return false
		}
		p.settle(s, m.version, result.Item, old != nil && old.Size > 0 && p.arriving[old.Content()])
		return step.Node.Size > 0 && (step.Was == nil || step.Was.Item != result.Item) && result.Item != step.Reuse
	case refusal.Reason == wire.Reason_CHANGED:
		s.crowded = true
		p.stir(s.name)
	case refusal.Reason == wire.Reason_OPEN && step.Node == nil: // what is in it is its user's
		if s.shown != nil && p.replica.Version(s.shown.Dot) == nil {
			p.place(s, nil, s.item)
		}
	case refusal.Reason == wire.Reason_OPEN:
		p.trouble(s.name, errCrowded)
		p.later(s.name)
	default:
		p.trouble(s.name, errors.New(refusal.Message))
		p.later(s.name)
	}
	return false
}

// settle records that sync has put a version, or nothing, in the place of what a name stood for. That goes in the trash,
// unless its body lives on.
func (f *Folder) settle(s *spot, v *cim.Version, item int64, moved bool) {
	if old := s.shown; old != nil && old.Form != cim.Directory && (v == nil || !old.SameBody(&v.State)) {
		if left := v == nil && s.left || f.replica.Version(old.Dot) != nil; !left && !moved {
			f.discard(old, v != nil)
		}
		if v != nil {
			f.Supply.Descends(v.Content(), old.Content())
		}
	}
	f.place(s, v, item)
}
