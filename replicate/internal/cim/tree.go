package cim

import (
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// Partner is what is remembered of another replica.
type Partner struct {
	Filter   string `json:"filter"`
	Retiring bool   `json:"retiring,omitempty"`
	// Summary is the digest of the last one that it gave, and Taken its last offer.
	Summary int64 `json:"summary,omitempty"`
	Taken   int64 `json:"taken,omitempty"`
}

// Partner returns nil for a member that is not known to sync.
func (r *Replica) Partner(id roster.ID) *Partner { return r.header.Partners[id] }

// Absent says that a member has no replica.
func (r *Replica) Absent(id roster.ID) {
	delete(r.header.Partners, id)
	r.check(id, nil)
}

// Parent is empty for the reference replica, and while no replica's filter is known to contain this one's.
func (r *Replica) Parent() roster.ID { return r.header.Parent }

// IsReference reports whether it is at the root of the tree.
func (r *Replica) IsReference() bool {
	return r.filter.All() && r.header.Parent == "" && !r.Retiring && r.Roster().Full(r.self)
}

func (r *Replica) compile(text string) (*rule.Filter, error) {
	if len(r.filters) > 2*roster.MostMembers {
		clear(r.filters)
	}
	var err error
	if r.filters[text] == nil {
		r.filters[text], err = rule.CompileFilter(text)
	}
	return r.filters[text], err
}

// above returns a member's filter if that may be this replica's parent. Of two equal filters the lower ID is above, so
// parents form no circle.
func (r *Replica) above(id roster.ID) *rule.Filter {
	p := r.header.Partners[id]
	if p == nil || p.Retiring || !r.Roster().Full(id) {
		return nil
	}
	theirs, err := r.compile(p.Filter)
	if err != nil || !theirs.Contains(r.filter) || r.filter.Contains(theirs) && id > r.self && !r.Retiring && r.Roster().Full(r.self) {
		return nil
	}
	return theirs
}

// ChooseParent keeps the present one while that will do and is within reach. Otherwise it takes the narrowest that is.
// Without up, all are taken to be.
func (r *Replica) ChooseParent(up func(roster.ID) bool) {
	maps.DeleteFunc(r.header.Partners, func(id roster.ID, _ *Partner) bool { return !r.Roster().Reads(id) })
	away := func(id roster.ID) bool { return up != nil && !up(id) }
	best, narrowest := r.header.Parent, r.above(r.header.Parent)
	if narrowest != nil && !away(best) {
		return
	} else if narrowest == nil {
		best = ""
	}
	for _, id := range slices.Sorted(maps.Keys(r.header.Partners)) {
		if theirs := r.above(id); theirs != nil && (best == "" || !away(id) && (away(best) || !theirs.Contains(narrowest) && narrowest.Contains(theirs))) {
			best, narrowest = id, theirs
		}
	}
	r.header.Parent = best
}

// Settle has the reference replica discard its deletes, which from then on its knowledge alone tells of. And a full
// replica that lacks nothing drops what is obsolete, since whatever superseded that has been deleted.
func (r *Replica) Settle() {
	if r.filter.All() && r.known.star.Covers(r.heard) {
		for _, v := range r.among(r.authority) {
			r.drop(v, Superseded)
		}
	}
	if !r.IsReference() {
		return
	}
	for _, v := range r.among(r.pushOut.Minus(r.lone)) {
		r.authority.Add(v.Dot)
		r.drop(v, Superseded)
	}
}
