package cim

import (
	"fmt"

	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// PageVersions bounds the versions and move-outs of one answer, and pageBytes their size.
const (
	PageVersions = 4096
	pageBytes    = 4 << 20
)

// An offer is push-outs and authority on their way to the parent.
type offer struct {
	to        roster.ID
	number    int64
	versions  []*Version
	authority dots.Set
}

type page struct {
	*peerwire.Answer
	bytes, most int
}

func (p *page) full() bool { return len(p.Versions)+len(p.MoveOuts) >= p.most || p.bytes >= pageBytes }

func (p *page) add(v *Version) {
	p.Versions, p.bytes = append(p.Versions, &v.signed), p.bytes+len(v.signed.Statement)
}

// Answer gives a target up to so many versions that it does not know. It keeps no state for a session, so one that is cut
// off resumes from what the target has stored.
func (r *Replica) Answer(target roster.ID, request *peerwire.Request, most int) (*peerwire.Answer, error) {
	theirs, err := knowledgeOf(request)
	if err != nil {
		return nil, err
	}
	filter, err := r.compile(request.Filter)
	if err != nil {
		return nil, fmt.Errorf("its filter is not understood: %w", err)
	}
	r.handedOver(target, request.Taken)
	for _, v := range r.among(r.pushOut.Within(r.lone).Within(theirs.star)) {
		if v.Form == Deleted { // to know of it is to have it
			r.lone.Remove(v.Dot)
		}
	}
	p, passed := &page{most: most, Answer: &peerwire.Answer{
		FilterVersion: request.FilterVersion, Filter: r.filter.String(), Retiring: r.Retiring,
		Yours: r.known.star.By(request.Writer).Union(r.heard.By(request.Writer)).Encode(),
	}}, dots.Set{}
	for d := range r.stored.Minus(theirs.star).All() {
		if p.More = p.full(); p.More {
			break
		}
		switch v := r.versions[d]; {
		case theirs.has(v):
			passed.Add(d)
		case wants(filter, v):
			p.add(v)
		case len(v.lineage) == 0:
			passed.Add(d)
		default:
			p.MoveOuts, p.bytes = append(p.MoveOuts, &peerwire.MoveOut{Item: v.Item[:], Dot: new(peerwire.Dot(d)), Lineage: v.lineage, Body: v.bodyMark()}), p.bytes+len(v.lineage)
		}
	}
	if p.Passed = passed.Encode(); p.More {
		return p.Answer, nil
	}
	child := target == r.header.Parent && request.Adopts
	if child {
		r.makeOffer(p, target)
	}
	if p.Summary = r.summary(filter, request.FilterVersion, child); p.Summary.Digest == request.Summary && p.Offer == 0 {
		p.Summary = nil
	}
	return p.Answer, nil
}

func (r *Replica) summary(target *rule.Filter, filterVersion int64, child bool) *peerwire.Summary {
	s := &peerwire.Summary{Stored: r.stored.Encode(), Authority: r.authority.Minus(r.stored).Encode(), Waiting: r.waiting.Encode(), Child: child, Heard: r.heard.Union(r.known.star).Encode()}
	if r.filter.Contains(target) {
		s.Star, s.Left = r.known.star.Encode(), r.left.Encode()
	}
	s.Digest = mark(fmt.Appendf(nil, "%v %d %d %d %d %q", child, filterVersion, len(s.Stored), len(s.Authority), len(s.Waiting), r.filter), s.Stored, s.Authority, s.Waiting, s.Star, s.Heard)
	return s
}

func (r *Replica) makeOffer(p *page, parent roster.ID) {
	r.offer = offer{to: parent, number: r.random(), authority: r.authority.Minus(r.stored)}
	p.most, p.bytes = p.most+len(p.Versions)+len(p.MoveOuts), 0
	for d := range r.pushOut.All() {
		if p.full() {
			r.offer.authority = nil // the rest of the push-outs may be what it rests on
			break
		}
		p.add(r.versions[d])
		r.offer.versions = append(r.offer.versions, r.versions[d])
	}
	if len(r.offer.versions) > 0 {
		p.Offer = r.offer.number
	}
}

// handedOver discards what the parent has durably taken. With that goes the authority for what it had superseded.
func (r *Replica) handedOver(parent roster.ID, taken int64) {
	if r.offer.to != parent || r.offer.number != taken || !r.Roster().Full(parent) {
		return
	}
	for _, v := range r.offer.versions {
		if r.versions[v.Dot] == v {
			r.drop(v, Left)
		}
	}
	if !r.filter.All() {
		r.authority = r.authority.Minus(r.offer.authority)
	}
	r.offer = offer{}
}
