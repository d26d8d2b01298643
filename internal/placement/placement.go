// Package placement chooses the places that are to hold each item, so that rules are met with the fewest bytes moved,
// and then at the least cost. It has no I/O and no clock, and one problem always gives one plan.
// docs/anzere.md has the method.
package placement

import (
	"math/bits"
	"slices"
)

// Most bounds the places, and the rules, of a problem. MostOffers bounds the offers that are considered.
const Most, MostOffers = 64, 6

// A Set has a bit for each of some places, or rules.
type Set uint64

// One returns the set of one member.
func One(i int) Set { return 1 << i }

// Has reports whether i is a member.
func (s Set) Has(i int) bool { return s>>i&1 != 0 }

// Len counts the members.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// All gives the members in order.
func (s Set) All(yield func(int) bool) {
	for ; s != 0 && yield(bits.TrailingZeros64(uint64(s))); s &= s - 1 {
	}
}

// A Place is a device, a remote or an offer.
type Place struct {
	// Room is for all that is held there, and Price is that of a byte for a month.
	Room  int64
	Price float64
	// Away says that a new copy would have to wait.
	Away bool
	// An Offer is used only if the other places will not do, and only for items whose cost there a rule limits.
	// Its Fee is for a month.
	Offer, Acquired bool
	Fee             float64
}

// A Measure is what a rule bounds.
type Measure int

// Copies are those of each item. Bytes and Cost are of all the rule's items together.
const (
	Copies Measure = iota
	Bytes
	Cost
)

// A Rule bounds what some places hold of the items that it selects.
type Rule struct {
	Places  Set
	Measure Measure
	// Least and Most are for Copies, and Limit is for the others.
	Least, Most int
	Limit       float64
}

// An Item is some content.
type Item struct {
	Size  int64
	Rules Set
	// Have are the places that have it, and Held those of them that have promised to keep it.
	Have, Held Set
}

// A Problem is not changed by solving it.
type Problem struct {
	Places []Place
	Rules  []Rule
	Items  []Item
}

// A Plan is the answer to a problem.
type Plan struct {
	// Want has the places that are to hold each item.
	Want []Set
	// Conflict is empty if the plan meets every rule. Otherwise it is rules that cannot be met together, and the plan
	// only adds copies, within every upper bound.
	Conflict Set
}

// Solve plans.
func Solve(p *Problem) Plan {
	c := classify(p)
	every := Set(1)<<len(p.Rules) - 1
	var best []Set
	var bestScore [2]float64
	choices := c.choices()
	for i, open := range choices {
		if best != nil && open.Len() > choices[i-1].Len() {
			break
		}
		if want := c.instance(every, open).solve(true); want != nil {
			if score := c.score(want); best == nil || slices.Compare(score[:], bestScore[:]) < 0 {
				best, bestScore = want, score
			}
		}
	}
	if best != nil {
		return Plan{Want: best}
	}
	return Plan{Want: c.makeDo(), Conflict: c.conflict(every)}
}

// choices returns the sets of places to try: those that are no offers, and then with ever more offers.
func (c *census) choices() []Set {
	choices := []Set{(Set(1)<<len(c.Places) - 1) &^ c.offers}
	for _, acquired := range []bool{true, false} {
		for d := range c.offers.All {
			if len(choices) < 1<<MostOffers && c.Places[d].Acquired == acquired && slices.ContainsFunc(c.kinds, func(k kind) bool { return k.usable.Has(d) }) {
				for _, open := range choices {
					choices = append(choices, open|One(d))
				}
			}
		}
	}
	slices.SortStableFunc(choices, func(a, b Set) int { return a.Len() - b.Len() })
	return choices
}

// score is the bytes that a plan moves, and what it costs a month.
func (c *census) score(want []Set) (score [2]float64) {
	var used Set
	for i, it := range c.Items {
		score[0], used = score[0]+float64(it.Size)*float64((want[i]&^it.Have).Len()), used|want[i]
		for d := range want[i].All {
			score[1] += float64(it.Size) * c.Places[d].Price
		}
	}
	for d := range used.All {
		score[1] += c.Places[d].Fee
	}
	return score
}
