package placement

import (
	"cmp"
	"math"
	"slices"
)

// The weight of a byte at a place is 1 if it has to move there. The rest only decides between plans that move alike.
const (
	awayWeight   = 3
	costWeight   = 1e-3
	unheldWeight = 1e-5
	copyWeight   = 1e-6
)

// A kind is the items that the same rules select: the paper's equivalence class.
type kind struct {
	rules Set
	// usable leaves out the offers whose cost no rule limits for these items.
	usable         Set
	bytes, largest float64
}

// A census is what all the tries at one problem share.
type census struct {
	*Problem
	kinds  []kind
	kindOf []int32
	offers Set
	total  float64
	// base is the weight of a byte that is held at each place.
	base []float64
	// bySize has the items, the largest first, once that has been needed.
	bySize []int32
}

func classify(p *Problem) *census {
	c := &census{Problem: p, kindOf: make([]int32, len(p.Items)), base: make([]float64, len(p.Places))}
	dearest, roomiest := math.SmallestNonzeroFloat64, 1.0
	for d, place := range p.Places {
		if dearest, roomiest = max(dearest, place.Price), max(roomiest, float64(place.Room)); place.Offer {
			c.offers |= One(d)
		}
	}
	for d, place := range p.Places {
		c.base[d] = costWeight*(place.Price/dearest) + copyWeight*(2-math.Log1p(float64(max(place.Room, 0)))/math.Log1p(roomiest))
	}
	known := map[Set]int32{}
	for i, it := range p.Items {
		n, is := known[it.Rules]
		if !is {
			k := kind{rules: it.Rules, usable: ^c.offers}
			for r := range it.Rules.All {
				if p.Rules[r].Measure == Cost {
					k.usable |= p.Rules[r].Places
				}
			}
			n, c.kinds = int32(len(c.kinds)), append(c.kinds, k)
			known[it.Rules] = n
		}
		k, size := &c.kinds[n], float64(it.Size)
		c.kindOf[i], k.bytes, k.largest, c.total = n, k.bytes+size, max(k.largest, size), c.total+size
	}
	return c
}

func (c *census) largestFirst() []int32 {
	if c.bySize == nil {
		pairs := make([][2]int64, len(c.Items)) // which sort without a cache miss for each comparison
		for i, it := range c.Items {
			pairs[i] = [2]int64{it.Size, int64(i)}
		}
		slices.SortFunc(pairs, func(a, b [2]int64) int { return cmp.Compare(cmp.Or(b[0]-a[0], a[1]-b[1]), 0) })
		c.bySize = make([]int32, len(pairs))
		for n, pair := range pairs {
			c.bySize[n] = int32(pair[1])
		}
	}
	return c.bySize
}

// A budget is a place's room, or a rule on bytes or cost. Its limit is in bytes at the dearest of its places.
type budget struct {
	// rule is empty for one that counts every item.
	rule, places Set
	rate         []float64
	limit        float64
}

// of is what one byte takes of the budget, with a copy at each of some places.
func (b *budget) of(places Set) (sum float64) {
	for d := range (places & b.places).All {
		sum += b.rate[d]
	}
	return sum
}

func (c *census) budgetOf(rule Set, r Rule) budget {
	b := budget{rule: rule, rate: make([]float64, len(c.Places)), limit: r.Limit}
	for d := range r.Places.All {
		if b.rate[d] = 1; r.Measure == Cost {
			b.rate[d] = c.Places[d].Price
		}
		if b.rate[d] > 0 {
			b.places |= One(d)
		}
	}
	return b
}

func (c *census) roomOf(d int) budget {
	return c.budgetOf(0, Rule{Places: One(d), Measure: Bytes, Limit: float64(max(0, c.Places[d].Room))})
}

// An instance is a problem with only some of its rules and places.
type instance struct {
	*census
	classes []class
	// budgets are those that could be exceeded.
	budgets []budget
	// broke says that fees alone exceed a limit.
	broke bool
}

func (c *census) instance(rules, open Set) *instance {
	in := &instance{census: c, classes: make([]class, len(c.kinds))}
	for n, k := range c.kinds {
		in.classes[n] = c.classOf(k, rules, open)
	}
	for d := range open.All {
		in.add(c.roomOf(d))
	}
	for r := range rules.All {
		rule := c.Rules[r]
		for d := range (rule.Places & open).All {
			if rule.Measure == Cost {
				rule.Limit -= c.Places[d].Fee
			}
		}
		if in.broke = in.broke || rule.Limit < 0; rule.Measure != Copies {
			in.add(c.budgetOf(One(r), rule))
		}
	}
	return in
}

func (in *instance) add(b budget) {
	most := 0.0
	for n, k := range in.kinds {
		if k.rules&b.rule == b.rule {
			most += k.bytes * b.of(in.classes[n].allowed)
		}
	}
	if most == 0 || most <= b.limit {
		return
	}
	dearest := slices.Max(b.rate)
	for d := range b.rate {
		b.rate[d] /= dearest
	}
	b.limit /= dearest
	for n, k := range in.kinds {
		if c := &in.classes[n]; k.rules&b.rule == b.rule && c.allowed&b.places != 0 {
			c.budgets = append(c.budgets, len(in.budgets))
		}
	}
	in.budgets = append(in.budgets, b)
}

func (in *instance) limits() []float64 {
	left := make([]float64, len(in.budgets))
	for b := range left {
		left[b] = in.budgets[b].limit
	}
	return left
}

// spend takes from what is left of the budgets, or with a negative size gives back.
func (in *instance) spend(left []float64, c *class, places Set, size float64) {
	for _, b := range c.budgets {
		left[b] -= size * in.budgets[b].of(places)
	}
}

// slack absorbs the error of adding up rates. It is less than a byte.
const slack = 1e-3

func within(left []float64) bool {
	return !slices.ContainsFunc(left, func(rest float64) bool { return rest < -slack })
}

func (in *instance) fits(left []float64, c *class, places Set, size float64) bool {
	return !slices.ContainsFunc(c.budgets, func(b int) bool {
		need := size * in.budgets[b].of(places)
		return need > 0 && need > left[b]+slack
	})
}

// roomy returns the places at which one copy fits.
func (in *instance) roomy(left []float64, c *class, size float64) Set {
	open := c.allowed
	for _, b := range c.budgets {
		if budget := &in.budgets[b]; left[b]+slack < size {
			for d := range (budget.places & open).All {
				if size*budget.rate[d] > left[b]+slack {
					open &^= One(d)
				}
			}
		}
	}
	return open
}

// weight is that of one byte of an item at a place.
func (c *census) weight(it *Item, d int) float64 {
	w := c.base[d]
	if !it.Held.Has(d) {
		if w += unheldWeight; c.Places[d].Away {
			w += awayWeight
		}
	}
	if !it.Have.Has(d) {
		w++
	}
	return w
}

func (c *census) weightOf(it *Item, places Set) (sum float64) {
	for d := range places.All {
		sum += c.weight(it, d)
	}
	return sum
}
