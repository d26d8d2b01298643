package cim

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// mostRuns bounds those of one writer in a lineage. A version that is older than that may seem to be in conflict.
const mostRuns = 128

// ErrReadOnly is the error of a write on a member whose versions do not count.
var ErrReadOnly = errors.New("this device is a read-only member, so its changes stay here")

// A pen numbers a replica's versions. A store cannot tell that it has been rolled back, so each process begins at a number
// that comes from the clock, and leaves a gap. The gap is declared empty, which keeps knowledge to one vector, once every
// member has shown that it knows no number in it.
type pen struct {
	Device roster.ID  `json:"device"`
	ID     int64      `json:"id"`
	Last   int64      `json:"last"`
	Gaps   []dots.Run `json:"gaps,omitempty"`
	// Checked has what Last was when each member last showed that.
	Checked map[roster.ID]int64 `json:"checked,omitempty"`
}

func (r *Replica) newPen() {
	r.header.Pen, r.inRun = pen{Device: r.self, ID: r.random()}, false
}

func (r *Replica) writer() int64 {
	return writerOf(r.Key.Public().(ed25519.PublicKey), r.header.Pen.ID)
}

func (r *Replica) nextNumber() int64 {
	p := &r.header.Pen
	if !r.inRun {
		const scatter = 1 << 24 // in case the clock has been rolled back too
		first := max(p.Last+2, min(r.Now().UnixMicro(), dots.Most/2)) + r.random()%scatter
		if p.Last == 0 {
			r.declareEmpty(dots.Run{From: 1, To: first})
		} else {
			p.Gaps = append(p.Gaps, dots.Run{From: p.Last + 1, To: first})
		}
		p.Last, r.inRun = first-1, true
	}
	p.Last++
	return p.Last
}

func (r *Replica) declareEmpty(gap dots.Run) {
	empty := dots.Set{r.writer(): {gap}}
	r.authority, r.known.star = r.authority.Union(empty), r.known.star.Union(empty)
}

// Unchecked reports whether a pull from a member would help to close a gap.
func (r *Replica) Unchecked(id roster.ID) bool {
	p := &r.header.Pen
	return len(p.Gaps) > 0 && p.Checked[id] < p.Gaps[len(p.Gaps)-1].To && r.Roster().Reads(id)
}

// check takes in the numbers of this pen that a member knows.
func (r *Replica) check(id roster.ID, theirs dots.Set) {
	p, writer := &r.header.Pen, r.writer()
	given := dots.Set{writer: {{From: 0, To: p.Last + 1}}}.Minus(dots.Set{writer: p.Gaps})
	if !given.Covers(theirs.By(writer)) {
		r.reissue()
		return
	} else if len(p.Gaps) == 0 {
		return
	}
	if p.Checked == nil {
		p.Checked = map[roster.ID]int64{}
	}
	p.Checked[id] = p.Last
	for len(p.Gaps) > 0 && !slices.ContainsFunc(r.Roster().Others(r.self), func(id roster.ID) bool { return r.Roster().Reads(id) && p.Checked[id] < p.Gaps[0].To }) {
		r.declareEmpty(p.Gaps[0])
		p.Gaps = p.Gaps[1:]
	}
	if len(p.Gaps) == 0 {
		p.Checked = nil
	}
}

// reissue follows the discovery of a rollback. Others may take what has been written since for known.
func (r *Replica) reissue() {
	var doubtful []*Version
	if gaps := r.header.Pen.Gaps; len(gaps) > 0 {
		doubtful = r.among(dots.Set{r.writer(): {{From: gaps[0].From, To: dots.Most}}})
	}
	r.newPen()
	for _, v := range doubtful {
		// Its dot may be one that the lost past has given to another version of the item, so it is not in the lineage.
		if _, err := r.write(v.Name, v.State, v.ancestry(), v.origins); err == nil && r.versions[v.Dot] != nil {
			r.drop(v, Left)
		}
	}
}

// Write makes a version. It supersedes base, which is the one that its writer saw, if any, and those that are like that.
func (r *Replica) Write(name string, state State, base *Version) (*Version, error) {
	item := ItemOf(name)
	var bases []*Version
	if base != nil {
		bases = []*Version{base}
	}
	for _, other := range r.items[item] {
		if other != base && (other.Form == Deleted || other.Alike(&state) || base != nil && other.Alike(&base.State)) {
			bases = append(bases, other)
		}
	}
	origins := map[string]dots.Dot{}
	if base != nil && state.Form != Deleted {
		now := state.fields()
		for field, value := range base.fields() {
			if kept, has := now[field]; has && kept == value {
				origins[field] = base.origin(field)
			}
		}
	}
	defer delete(r.deleted, item)
	return r.write(name, state, lineageOf(bases).Union(r.deleted[item]), origins)
}

func lineageOf(bases []*Version) dots.Set {
	lineage := dots.Set{}
	for _, base := range bases {
		lineage = lineage.Union(base.ancestry())
		lineage.Add(base.Dot)
	}
	return lineage
}

func (r *Replica) write(name string, s State, lineage dots.Set, origins map[string]dots.Dot) (*Version, error) {
	if !r.Roster().Full(r.self) {
		return nil, ErrReadOnly
	}
	w := &peerwire.Version{
		Pen: r.header.Pen.ID, Number: r.nextNumber(), Name: []byte(name), Lineage: r.tighten(ItemOf(name), lineage).Encode(), Form: s.Form, Size: s.Size, Mode: int32(s.Mode),
		MtimeSeconds: s.Mtime.Unix(), MtimeNanoseconds: int32(s.Mtime.Nanosecond()), Tags: wirePairs(s.Tags), Facts: wirePairs(s.Facts),
	}
	if s.Body != "" {
		w.Body = []byte(s.Body)
	}
	for _, field := range slices.Sorted(maps.Keys(origins)) {
		w.Origins = append(w.Origins, &peerwire.Origin{Field: []byte(field), Dot: new(peerwire.Dot(origins[field]))})
	}
	v, err := sign(r.Key, w)
	if err != nil {
		r.declareEmpty(dots.Run{From: w.Number, To: w.Number + 1})
		return nil, err
	}
	r.lone.Add(v.Dot)
	r.store(v)
	return v, nil
}

// tighten joins the runs of a lineage where no version of the item that still counts can lie between them.
// So a replica that knows everything writes version vectors.
func (r *Replica) tighten(item Item, lineage dots.Set) dots.Set {
	tight := dots.Set{}
	for writer, runs := range lineage {
		joined := []dots.Run{runs[0]}
		for _, next := range runs[1:] {
			between := dots.Set{writer: {{From: joined[len(joined)-1].To, To: next.From}}}
			unknown := between.Minus(r.known.star)
			if !r.filter.All() {
				unknown = between.Minus(r.authority).Minus(r.stored)
			}
			if len(unknown) == 0 && !slices.ContainsFunc(r.items[item], func(v *Version) bool { return between.Has(v.Dot) }) {
				joined[len(joined)-1].To = next.To
			} else {
				joined = append(joined, next)
			}
		}
		tight[writer] = joined[max(0, len(joined)-mostRuns):]
	}
	return tight
}

func (v *Version) origin(field string) dots.Dot { return cmp.Or(v.origins[field], v.Dot) }
