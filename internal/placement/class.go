package placement

import (
	"math"
	"slices"
)

// mostSteps bounds one search for places. Only many overlapping rules on dozens of places come near it.
const mostSteps = 50_000

type bound struct {
	places      Set
	least, most int
}

// A class is what the rules ask of each item of one kind.
type class struct {
	// allowed are the places that could be of use.
	allowed Set
	bounds  []bound
	budgets []int
}

func (c *census) classOf(k kind, rules, open Set) (cl class) {
	open &= k.usable
	for r := range (k.rules & rules).All {
		if rule := c.Rules[r]; rule.Measure == Copies && rule.Most == 0 {
			open &^= rule.Places
		}
	}
	for r := range (k.rules & rules).All {
		rule := c.Rules[r]
		b := bound{rule.Places & open, rule.Least, rule.Most}
		if rule.Measure != Copies || b.least == 0 && b.most >= b.places.Len() || slices.Contains(cl.bounds, b) {
			continue
		}
		if cl.bounds = append(cl.bounds, b); b.least > 0 {
			cl.allowed |= b.places
		}
	}
	return cl
}

// A search finds the lightest set of places that meets a class's bounds.
type search struct {
	bounds []bound
	weight [Most]float64
	// order has the first n places, the lightest first.
	order [Most]uint8
	n     int
	steps int
	best  Set
	least float64
	// With gather, it collects the first so many sets that it finds.
	gather int
	found  []Set
}

// begin weighs the open places for an item, or with nil only by the prices of the budgets.
func (s *search) begin(in *instance, c *class, it *Item, prices []float64, open Set) {
	s.bounds, s.n, s.steps, s.best, s.least = c.bounds, 0, 0, 0, math.Inf(1)
	for d := range open.All {
		if s.weight[d] = 0; it != nil {
			s.weight[d] = in.weight(it, d)
		}
	}
	for i := 0; prices != nil && i < len(c.budgets); i++ {
		if b := c.budgets[i]; prices[b] > 0 {
			for d := range (in.budgets[b].places & open).All {
				s.weight[d] += prices[b] * in.budgets[b].rate[d]
			}
		}
	}
	for d := range open.All {
		i := s.n
		for ; i > 0 && s.weight[s.order[i-1]] > s.weight[d]; i-- {
			s.order[i] = s.order[i-1]
		}
		s.order[i], s.n = uint8(d), s.n+1
	}
}

// lightest adds up the weights of so many of some places, and returns the first.
func (s *search) lightest(among Set, count int) (first int, sum float64) {
	for i := 0; count > 0; i++ {
		if d := int(s.order[i]); among.Has(d) {
			if sum == 0 {
				first = d
			}
			sum, count = sum+s.weight[d]+math.SmallestNonzeroFloat64, count-1
		}
	}
	return first, sum
}

func (s *search) extend(chosen, open Set, sum float64) {
	if s.steps++; s.steps > mostSteps || s.gather > 0 && len(s.found) == s.gather {
		return
	}
	for _, b := range s.bounds {
		if (chosen & b.places).Len() >= b.most {
			open &^= b.places
		}
	}
	// Bounds that share no place each add to what is still to come.
	var counted Set
	next, fewest, heaviest, apart := -1, Most, 0.0, 0.0
	for _, b := range s.bounds {
		need, options := b.least-(chosen&b.places).Len(), open&b.places
		if need <= 0 {
			continue
		} else if options.Len() < need {
			return
		}
		first, weight := s.lightest(options, need)
		if heaviest = max(heaviest, weight); options&counted == 0 {
			counted, apart = counted|options, apart+weight
		}
		if spare := options.Len() - need; spare < fewest {
			next, fewest = first, spare
		}
	}
	switch {
	case sum+max(heaviest, apart) >= s.least-1e-12:
	case next >= 0:
		s.extend(chosen|One(next), open&^One(next), sum+s.weight[next])
		s.extend(chosen, open&^One(next), sum)
	case s.gather > 0:
		s.found = append(s.found, chosen)
	default:
		s.best, s.least = chosen, sum
	}
}

// cheapest returns the best places for an item among those that are open, given a price for each budget.
func (in *instance) cheapest(c *class, it *Item, prices []float64, open Set) (places Set, ok bool) {
	var s search
	s.begin(in, c, it, prices, open&c.allowed)
	s.extend(0, open&c.allowed, 0)
	return s.best, !math.IsInf(s.least, 1)
}

// options returns up to so many sets of places that would do, the cheap ones early.
func (in *instance) options(c *class, it *Item, prices []float64, open Set, most int) []Set {
	s := search{gather: most}
	s.begin(in, c, it, prices, open&c.allowed)
	s.extend(0, open&c.allowed, 0)
	return s.found
}
