package folder

import (
	"encoding/binary"
	"errors"
	"path"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
)

const (
	spotPrefix = "spot/"
	// A saved spot is flags, its item and its version's dot, and then that version unless the replica has it.
	spotBytes                       = 1 + 8 + 16
	flagLeft, flagKept, flagLeaving = 1, 2, 4

	// linger is how long a file that was written here stays, although the filter does not want it. Its user may be
	// about to tag it, or to move it.
	linger = 15 * time.Second
)

// A spot is a name that has versions, or that sync has in the volume, or that is above one. It is under Folder.mu.
type spot struct {
	name     string
	parent   *spot
	children map[*spot]struct{}

	// placed says that the name stands for item, which was last seen to be as shown says. A directory that is there only
	// for what is in it has no version.
	placed bool
	item   int64
	shown  *cim.Version
	// left says that the body of shown lives on elsewhere, and kept that its user is working in the directory.
	left, kept bool
	// leaving says that sync may have taken the name away, so that its absence is no delete.
	leaving bool
	// crowded says that something else has been found to have the name.
	crowded   bool
	writtenAt time.Time

	// due says that the name is to be in the volume, and below counts the children that are.
	due   bool
	below int
	// order is set once a name has been found to be sequential.
	order *agreement
}

// spot makes one if there is none.
func (f *Folder) spot(name string) *spot {
	s := f.spots[name]
	if s == nil {
		s = &spot{name: name, parent: f.spot(path.Dir(name))}
		if s.parent.children == nil {
			s.parent.children = map[*spot]struct{}{}
		}
		f.spots[name], s.parent.children[s] = s, struct{}{}
	}
	return s
}

func (s *spot) versions(r *cim.Replica) []*cim.Version { return r.Versions(cim.ItemOf(s.name)) }

// prune forgets a spot that has no purpose.
func (f *Folder) prune(s *spot) {
	for ; s.parent != nil && f.spots[s.name] == s && !s.placed && !s.due && len(s.children) == 0 && !s.order.isPending() && len(s.versions(f.replica)) == 0; s = s.parent {
		delete(f.spots, s.name)
		delete(s.parent.children, s)
		delete(f.dirty, s)
		delete(f.contested, s)
	}
}

// each visits a spot and all below it.
func (s *spot) each(visit func(*spot)) {
	visit(s)
	for child := range s.children {
		child.each(visit)
	}
}

func (f *Folder) stored(v *cim.Version) {
	s := f.spot(v.Name)
	f.ledger.Need(v.Content(), 1)
	f.newcomers = append(f.newcomers, v)
	f.dirty[s], f.contested[s] = struct{}{}, struct{}{}
}

func (f *Folder) dropped(v *cim.Version, fate cim.Fate) {
	if fate == cim.Superseded {
		f.bury(v)
	}
	s := f.spot(v.Name)
	f.released, f.dirty[s] = append(f.released, v.Content()), struct{}{}
	if s.shown != nil && s.shown.SameBody(&v.State) {
		s.left, f.unsaved[s] = fate == cim.Left, struct{}{}
	}
}

// place records what a name stands for now.
func (f *Folder) place(s *spot, v *cim.Version, item int64) {
	if s.placed && s.shown == v && s.item == item {
		return
	}
	if f.unplace(s); v != nil {
		f.ledger.Need(v.Content(), 1)
	}
	s.placed, s.shown, s.item = true, v, item
}

// unplace records that it stands for nothing of sync's.
func (f *Folder) unplace(s *spot) {
	if s.shown != nil {
		f.released = append(f.released, s.shown.Content())
	}
	s.placed, s.shown, s.item, s.left, s.leaving, s.crowded, f.unsaved[s] = false, nil, 0, false, false, false, struct{}{}
}

func (f *Folder) setLeaving(s *spot, leaving bool) {
	if s.leaving != leaving {
		s.leaving, f.unsaved[s] = leaving, struct{}{}
	}
}

func (f *Folder) saveSpots() {
	for s := range f.unsaved {
		var data []byte
		if s.placed {
			var dot dots.Dot
			if s.shown != nil {
				dot = s.shown.Dot
			}
			data = []byte{0}
			for flag, set := range [...]bool{flagLeft: s.left, flagKept: s.kept, flagLeaving: s.leaving} {
				if set {
					data[0] |= byte(flag)
				}
			}
			data, _ = binary.Append(data, binary.LittleEndian, []int64{s.item, dot.Writer, dot.Number}) // that cannot fail
			if s.shown != nil && f.replica.Version(dot) == nil {
				data = append(data, s.shown.Encode()...)
			}
		}
		f.batch.Put(spotPrefix+s.name, data)
	}
	f.unsaved = map[*spot]struct{}{}
}

func (f *Folder) loadSpots() (err error) {
	for name, data := range f.batch.All(spotPrefix) {
		var numbers [3]int64
		if len(data) < spotBytes || !cim.ValidName(name) {
			return errors.New("a name's entry is malformed")
		}
		_, _ = binary.Decode(data[1:], binary.LittleEndian, numbers[:]) // it is long enough
		v := f.replica.Version(dots.Dot{Writer: numbers[1], Number: numbers[2]})
		if v == nil && numbers[2] != 0 {
			if v, err = cim.Decode(data[spotBytes:]); err != nil {
				return err
			}
		}
		s := f.spot(name)
		f.place(s, v, numbers[0])
		s.left, s.kept, s.leaving, f.dirty[s] = data[0]&flagLeft != 0, data[0]&flagKept != 0, data[0]&flagLeaving != 0, struct{}{}
	}
	clear(f.unsaved)
	return nil
}

// wish returns the version that a name is to stand for, if any. Where due is set without one, that is a directory.
func (f *Folder) wish(s *spot, hurry bool) (v *cim.Version, due bool) {
	live := f.replica.Live(cim.ItemOf(s.name))
	if f.isSequential(s, live) && !f.settings.Ignores(s.name, false) {
		agreed, stands := f.agreed(s, live)
		if !stands {
			return s.shown, s.placed
		}
		live = agreed
	}
	// What was written here stays in sight until another replica has it.
	if i := slices.IndexFunc(live, func(v *cim.Version) bool { return f.replica.Wanted(v) || v == s.shown && f.replica.IsLone(v) }); i >= 0 {
		v = live[i]
	} else if s.shown != nil && !hurry && time.Since(s.writtenAt) < linger && (s.left || slices.Contains(live, s.shown)) {
		v = s.shown
		f.later(s.name)
	}
	isDir := v != nil && v.Form == cim.Directory
	switch {
	case f.settings.Ignores(s.name, isDir || s.below > 0):
		return nil, false
	case s.below > 0 && !isDir:
		return nil, true
	case isDir && s.below == 0 && !s.kept && !f.replica.Filter().Selects(v.Subject()):
		return nil, false
	}
	return v, v != nil
}

// review follows a change of what a name is to stand for, up to the directories above it.
func (f *Folder) review(s *spot, hurry bool) {
	for ; s.parent != nil; s = s.parent {
		_, due := f.wish(s, hurry)
		if due == s.due {
			return
		}
		if s.due, s.parent.below = due, s.parent.below+1; !due {
			s.parent.below -= 2
		}
		if s.parent.parent != nil && s.parent.below <= 1 {
			f.dirty[s.parent], f.contested[s.parent] = struct{}{}, struct{}{}
		}
	}
}
