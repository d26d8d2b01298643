package placement

import (
	"math"
	"slices"
)

const (
	// sampled is about how many shares stand for the items in a relaxation.
	sampled = 512
	// mostStages bounds how often the relaxation is solved anew for the items that are left.
	mostStages = 10
	// closeEnough is the share by which a plan may weigh more than the relaxation's floor, and not be worked on.
	closeEnough = 0.002
)

// A draft gives each item places that meet its class's bounds. It may exceed budgets.
type draft struct {
	*instance
	want []Set
	left []float64
	// prices and floor are those of the relaxation of all the items.
	prices []float64
	floor  float64
}

func (in *instance) newDraft() *draft {
	return &draft{instance: in, want: make([]Set, len(in.Items)), left: in.limits()}
}

func (in *instance) class(i int32) *class { return &in.classes[in.kindOf[i]] }

func (d *draft) set(i int32, places Set) {
	c, size := d.class(i), float64(d.Items[i].Size)
	d.spend(d.left, c, d.want[i], -size)
	d.spend(d.left, c, places, size)
	d.want[i] = places
}

func (d *draft) heft() (sum float64) {
	for i := range d.Items {
		sum += float64(d.Items[i].Size) * d.weightOf(&d.Items[i], d.want[i])
	}
	return sum
}

// solve returns nil if it finds no plan. Without best, any will do.
func (in *instance) solve(best bool) []Set {
	if in.hopeless() {
		return nil
	}
	d := in.greedy(func(*Item) Set { return ^Set(0) })
	if d != nil {
		return d.want
	}
	d = in.newDraft()
	d.round()
	d.relieve()
	d.anneal(best)
	// So a plan that has been carried out is the next plan too.
	if still := in.greedy(func(it *Item) Set { return it.Held }); still != nil && (!within(d.left) || still.heft() <= d.heft()*(1+closeEnough)) {
		return still.want
	} else if !within(d.left) {
		return nil
	}
	return d.want
}

type alike struct {
	kind, column int32
	have, held   Set
}

// A memo saves searching again for an item that is like an earlier one.
type memo map[alike]Set

func (m memo) of(in *instance, i int32, column int, prices []float64, open Set) (Set, bool) {
	it := &in.Items[i]
	key := alike{in.kindOf[i], int32(column), it.Have, it.Held}
	places, ok := m[key]
	if !ok {
		if places, ok = in.cheapest(in.class(i), it, prices, open); ok && len(m) < 1<<18 {
			m[key] = places
		}
	}
	return places, ok
}

// greedy gives each item its best among some places. It returns nil if that exceeds a budget.
func (in *instance) greedy(among func(*Item) Set) *draft {
	d, known := in.newDraft(), memo{}
	for i := range int32(len(in.Items)) {
		places, ok := known.of(in, i, 0, nil, among(&in.Items[i]))
		if d.set(i, places); !ok || i%1024 == 0 && !within(d.left) {
			return nil
		}
	}
	if !within(d.left) {
		return nil
	}
	return d
}

// sample returns shares that stand for some items: all the bytes of each class, where a few of its items are.
func (d *draft) sample(items []int32, bytes float64) (shares []share) {
	step, pending := bytes/sampled, make([]share, len(d.kinds))
	if len(items) <= sampled {
		step = 0
	}
	for _, i := range items {
		s := &pending[d.kindOf[i]]
		if s.class, s.item, s.bytes = d.class(i), &d.Items[i], s.bytes+float64(d.Items[i].Size); s.bytes >= step {
			shares, *s = append(shares, *s), share{}
		}
	}
	return append(shares, slices.DeleteFunc(pending, func(s share) bool { return s.class == nil })...)
}

// round deals the items out among the relaxation's columns, the largest first, which is how a class comes to be split.
// Each time that half of the bytes have been dealt, the smaller items make up for what has gone amiss.
func (d *draft) round() {
	var known [][]float64
	items, bytes := d.largestFirst(), d.total
	for stage := 1; len(items) > 0; stage++ {
		r := d.relax(d.sample(items, bytes), d.left)
		r.run(known, func() bool {
			return r.ceiling-r.floor <= closeEnough/4*max(r.ceiling*bytes, costWeight*d.total)/bytes*float64(stage)
		})
		if stage == 1 {
			d.prices, d.floor = r.prices, r.floor*bytes
		}
		columns := slices.DeleteFunc(r.columns, func(c *column) bool { return c.part <= 0 })
		known = [][]float64{r.prices}
		for _, c := range columns {
			known = append(known, c.prices)
		}
		owed, memo := make([]float64, len(d.kinds)*len(columns)), memo{}
		for half := bytes / 2; len(items) > 0 && (bytes > half || stage == mostStages); items = items[1:] {
			i := items[0]
			c, size := d.class(i), float64(d.Items[i].Size)
			k := deal(owed[int(d.kindOf[i])*len(columns):][:len(columns)], columns, size)
			places, _ := memo.of(d.instance, i, k, columns[k].prices, c.allowed)
			if !d.fits(d.left, c, places, size) {
				if other, ok := d.cheapest(c, &d.Items[i], r.prices, d.roomy(d.left, c, size)); ok {
					places = other
				}
			}
			d.set(i, places)
			bytes -= size
		}
	}
}

// deal picks the column that is owed most.
func deal(owed []float64, columns []*column, size float64) (most int) {
	for k, c := range columns {
		if owed[k] += c.part * size; owed[k] > owed[most] {
			most = k
		}
	}
	owed[most] -= size
	return most
}

// strains reports whether an item takes from a budget that is exceeded.
func (d *draft) strains(i int32) bool {
	return slices.ContainsFunc(d.class(i).budgets, func(b int) bool { return d.left[b] < -slack && d.want[i]&d.budgets[b].places != 0 })
}

// relieve moves items off the budgets that are exceeded, first those for which that costs least.
func (d *draft) relieve() {
	for _, regret := range []float64{0.5, 1.5, math.Inf(1)} {
		for _, i := range slices.Backward(d.largestFirst()) {
			if within(d.left) {
				return
			} else if !d.strains(i) {
				continue
			}
			c, it, places := d.class(i), &d.Items[i], d.want[i]
			d.set(i, 0)
			other, ok := d.cheapest(c, it, nil, d.roomy(d.left, c, float64(it.Size)))
			if ok && d.fits(d.left, c, other, float64(it.Size)) && d.weightOf(it, other)-d.weightOf(it, places) < regret {
				places = other
			}
			d.set(i, places)
		}
	}
}
