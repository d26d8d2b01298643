package placement

import (
	"math"
	"slices"
)

// A stopgap is a plan for rules that cannot all be met. It keeps what is held, and adds copies within every upper bound.
type stopgap struct {
	*census
	want []Set
	// budgets has one for each place, and then one for each rule.
	budgets []budget
	// used are the places whose fees have been paid.
	used Set
}

// makeDo gives each item one more copy in turn, the smallest first, so that few are left with none.
func (c *census) makeDo() []Set {
	s := &stopgap{census: c, want: make([]Set, len(c.Items))}
	for d := range c.Places {
		s.budgets = append(s.budgets, c.roomOf(d))
	}
	for r, rule := range c.Rules {
		s.budgets = append(s.budgets, c.budgetOf(One(r), rule))
	}
	for i, it := range c.Items {
		for d := range it.Held.All {
			s.give(int32(i), d)
		}
	}
	for lacking := slices.Clone(c.largestFirst()); len(lacking) > 0; {
		slices.Reverse(lacking)
		lacking = slices.DeleteFunc(lacking, func(i int32) bool { return !s.improve(i) })
		slices.Reverse(lacking)
	}
	return s.want
}

func (s *stopgap) give(i int32, d int) {
	s.want[i] |= One(d)
	s.budgets[d].limit -= float64(s.Items[i].Size)
	for r, rule := range s.Rules {
		if rule.Measure != Copies {
			s.budgets[len(s.Places)+r].limit -= s.charge(i, d, r)
		}
	}
	s.used |= One(d)
}

// charge is what a copy takes of a rule's limit.
func (s *stopgap) charge(i int32, d, r int) (charge float64) {
	if s.Items[i].Rules.Has(r) {
		charge = float64(s.Items[i].Size) * s.budgets[len(s.Places)+r].rate[d]
	}
	if s.Rules[r].Measure == Cost && s.Rules[r].Places.Has(d) && !s.used.Has(d) {
		charge += s.Places[d].Fee
	}
	return charge
}

func (s *stopgap) affords(i int32, d int) bool {
	for r := range s.Rules {
		if s.Rules[r].Measure != Copies && s.charge(i, d, r) > max(0, s.budgets[len(s.Places)+r].limit) {
			return false
		}
	}
	return float64(s.Items[i].Size) <= s.budgets[d].limit
}

// improve adds the copy that is of use to most rules, if there is any.
func (s *stopgap) improve(i int32) bool {
	it, open := &s.Items[i], s.kinds[s.kindOf[i]].usable&^s.want[i]
	var useful Set
	var uses [Most]float64
	for r := range it.Rules.All {
		switch rule, copies := s.Rules[r], (s.want[i] & s.Rules[r].Places).Len(); {
		case rule.Measure != Copies:
		case copies >= rule.Most:
			open &^= rule.Places
		case copies < rule.Least:
			useful |= rule.Places
			for d := range rule.Places.All {
				uses[d]++
			}
		}
	}
	best, least := -1, math.Inf(1)
	for d := range (open & useful).All {
		weight := s.weight(it, d) - 2*awayWeight*uses[d]
		if s.Places[d].Offer {
			weight += 4 * awayWeight * Most
		}
		if weight < least && s.affords(i, d) {
			best, least = d, weight
		}
	}
	if best >= 0 {
		s.give(i, best)
	}
	return best >= 0
}
