package cim

import (
	"errors"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// Request begins a session with a source, or goes on with it. A replica has one session at a time.
func (r *Replica) Request(source roster.ID) *peerwire.Request {
	request := &peerwire.Request{
		Filter: r.filter.String(), FilterVersion: r.header.FilterVersion, Star: r.known.star.Encode(), Fragments: r.known.fragments(),
		Writer: r.writer(), Adopts: !r.Retiring && r.Roster().Full(r.self),
	}
	if p := r.header.Partners[source]; p != nil {
		request.Summary, request.Taken = p.Summary, p.Taken
	}
	return request
}

// A Delivery is an answer that has been checked.
type Delivery struct {
	// Versions are those that count. Rejected says why some other does not.
	Versions []*Version
	Rejected error

	source roster.ID
	answer *peerwire.Answer
	// trusted says that the source may write, and so may be believed about what it does not show.
	trusted                                                      bool
	lineages                                                     []dots.Set
	passed, yours, stored, authority, waiting, star, left, heard dots.Set
}

// Concludes reports whether it has a summary, so that something has changed at the source.
func (d *Delivery) Concludes() bool { return d.answer.Summary != nil }

// Child reports whether the source takes this replica for its parent, given what it last said.
func (d *Delivery) Child(before bool) bool {
	return d.Concludes() && d.answer.Summary.Child || !d.Concludes() && before
}

// Check needs no replica, so that signatures can be verified beside other work. each runs do for 0 to n-1.
func Check(members *roster.Roster, source roster.ID, answer *peerwire.Answer, each func(n int, do func(i int))) (*Delivery, error) {
	var sets dots.Decoder
	d := &Delivery{source: source, answer: answer, trusted: members.Full(source), passed: sets.Set(answer.Passed), yours: sets.Set(answer.Yours)}
	if s := answer.Summary; s != nil {
		d.stored, d.authority, d.waiting, d.star, d.left = sets.Set(s.Stored), sets.Set(s.Authority), sets.Set(s.Waiting), sets.Set(s.Star), sets.Set(s.Left)
		d.heard = sets.Set(s.Heard)
	}
	for _, m := range answer.MoveOuts {
		if d.lineages = append(d.lineages, sets.Set(m.Lineage)); len(m.Item) != len(Item{}) || m.Dot == nil || m.Dot.Number < 1 || m.Dot.Number >= dots.Most {
			return nil, errors.New("a move-out is malformed")
		}
	}
	if len(answer.Versions)+len(answer.MoveOuts) > 2*PageVersions {
		return nil, fmt.Errorf("an answer has over %d versions", 2*PageVersions)
	} else if sets.Err != nil {
		return nil, sets.Err
	}
	const lanes = 8
	versions, failures := make([]*Version, len(answer.Versions)), make([]error, len(answer.Versions))
	each(min(lanes, len(versions)), func(lane int) {
		for i := lane; i < len(versions); i += lanes {
			versions[i], failures[i] = d.open(members, answer.Versions[i])
		}
	})
	for i, v := range versions {
		if failures[i] != nil {
			d.Rejected = failures[i]
		} else {
			d.Versions = append(d.Versions, v)
		}
	}
	return d, nil
}

// open takes a full member's word that a version was written while its device was one.
func (d *Delivery) open(members *roster.Roster, signed *peerwire.Signed) (*Version, error) {
	v, err := parse(signed)
	if err != nil {
		return nil, err
	}
	switch writer := members.Device(v.Device()); {
	case !v.authentic():
		return nil, fmt.Errorf("a version of %.80q has a wrong signature", v.Name)
	case writer == nil || !members.Full(writer.ID) && (!writer.OnceFull || !d.trusted):
		return nil, fmt.Errorf("a version of %.80q is by %s, which may not write", v.Name, members.Name(v.Device()))
	}
	return v, nil
}

// Absorb takes in a delivery, and reports whether the session goes on.
func (r *Replica) Absorb(d *Delivery) (more bool) {
	a, p := d.answer, r.header.Partners[d.source]
	if p == nil {
		p = &Partner{}
		r.header.Partners[d.source] = p
	}
	p.Filter, p.Retiring = a.Filter, a.Retiring
	if r.check(d.source, d.yours); a.FilterVersion != r.header.FilterVersion {
		return true // what it has left out, and what it moves out, is for a filter that is gone
	}
	offered := a.Offer != 0 && !r.Retiring && d.Rejected == nil
	if offered {
		r.offer, p.Taken = offer{}, a.Offer // or two replicas could each discard what the other has just taken
	}
	for _, v := range d.Versions {
		if wanted := wants(r.filter, v); wanted && !r.known.has(v) || !wanted && offered && !r.authority.Has(v.Dot) {
			more = more || r.versions[v.Dot] == nil
			r.store(v)
		} else if r.known.has(v) {
			r.known.star.Add(v.Dot)
		}
	}
	if !d.trusted {
		return offered || more && a.More
	}
	r.known.star = r.known.star.Union(d.passed)
	for i, m := range a.MoveOuts {
		r.moveOut(m, d.lineages[i])
	}
	if a.Summary != nil && d.Rejected == nil {
		r.conclude(d)
		p.Summary = a.Summary.Digest
	}
	for _, item := range r.known.compact() {
		r.saveKnown(item)
	}
	return offered || a.More && (more || d.Rejected == nil)
}

// moveOut is the first kind: the source has a later version, which this replica does not want.
func (r *Replica) moveOut(m *peerwire.MoveOut, lineage dots.Set) {
	r.known.star.Add(dots.Dot(*m.Dot))
	r.learnObsolete(Item(m.Item), lineage)
	for _, old := range r.items[Item(m.Item)] {
		if lineage.Has(old.Dot) {
			if r.drop(old, fateAfter(old, m.Body)); m.Body == (&State{Form: Deleted}).bodyMark() {
				r.noteDeleted(Item(m.Item), lineage)
			}
		}
	}
}

// conclude ends a session, in which the source has sent all that it stores and that this replica wants.
func (r *Replica) conclude(d *Delivery) {
	r.lone = r.lone.Minus(d.stored.Minus(d.waiting))
	if r.filter.All() || d.answer.Summary.Child {
		r.authority = r.authority.Union(d.authority)
	}
	// A lineage can lack a version: it may be cut short, or a name may have been deleted and made anew.
	for _, v := range r.among(d.authority) {
		if slices.ContainsFunc(r.items[v.Item], func(other *Version) bool { return !d.authority.Has(other.Dot) }) {
			r.drop(v, Superseded)
		}
	}
	// The second kind of move-out: the source would store these versions if they still counted.
	for _, v := range r.among(d.star.Minus(d.stored).Minus(r.pushOut)) {
		if d.left.Has(v.Dot) {
			r.drop(v, Left)
		} else {
			r.drop(v, Superseded)
		}
	}
	r.known.star = r.known.star.Union(d.star, d.stored, d.authority)
	r.heard = r.heard.Union(d.heard).Minus(r.known.star)
}
