package placement

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

const (
	mostMovers, mostOptions = 256, 48
	stepsPerMover           = 1500
	// A draft gets so many runs to weigh less, to come within its budgets, and to come within farOff of the floor.
	runsToImprove, runsToFit, runsToNear = 4, 10, 24
	farOff                               = 0.015
)

// An option is one set of places for an item, with what it weighs and takes of each budget.
type option struct {
	places Set
	weight float64
	use    []float64
}

// A mover is an item that a run may move.
type mover struct {
	item     int32
	options  []option
	at, best int
}

// anneal packs what rounding leaves badly packed, which matters when items are few, or large beside the budgets.
func (d *draft) anneal(best bool) {
	random := rand.New(rand.NewPCG(1, 1))
	for run := range runsToNear {
		if !within(d.left) && run >= runsToFit || within(d.left) && (!best || d.heft() <= d.floor*(1+map[bool]float64{true: closeEnough, false: farOff}[run < runsToImprove])) {
			return
		} else if len(d.Items) > sampled && within(d.left) && run >= runsToImprove { // the floor is a sample's, and each item matters little
			return
		}
		if movers := d.movers(random); len(movers) > 0 {
			d.shake(movers, random, []float64{0.5, 0.15, 1.5}[run%3])
		}
	}
}

// movers picks items that have a choice, in order of size. Up to half of them are picked for straining a budget.
func (d *draft) movers(random *rand.Rand) (movers []*mover) {
	limits, seen := d.limits(), map[int32]bool{}
	for try := 0; try < 64*mostMovers && len(movers) < mostMovers && len(seen) < len(d.Items); try++ {
		i := int32(random.IntN(len(d.Items)))
		if seen[i] || try < 32*mostMovers && len(movers) < mostMovers/2 && !within(d.left) && !d.strains(i) {
			continue
		}
		seen[i] = true
		c, it := d.class(i), &d.Items[i]
		m, size := &mover{item: i}, float64(it.Size)
		others := slices.DeleteFunc(d.options(c, it, d.prices, d.roomy(limits, c, size), mostOptions), func(places Set) bool { return places == d.want[i] })
		for _, places := range append([]Set{d.want[i]}, others...) {
			o := option{places, size * d.weightOf(it, places), make([]float64, len(d.left))}
			d.spend(o.use, c, places, -size)
			m.options = append(m.options, o)
		}
		if len(others) > 0 {
			movers = append(movers, m)
		}
	}
	slices.SortStableFunc(movers, func(a, b *mover) int { return cmp.Compare(d.Items[a.item].Size, d.Items[b.item].Size) })
	return movers
}

// shake is simulated annealing, in which exceeding a budget has a price that rises for as long as that lasts.
// The draft becomes the lightest one that it has met within the budgets or, if there was none, the last. warmth is in
// median items.
func (d *draft) shake(movers []*mover, random *rand.Rand, warmth float64) {
	left, next, prices := slices.Clone(d.left), make([]float64, len(d.left)), make([]float64, len(d.left))
	for b := range prices {
		prices[b] = d.prices[b] + 1
	}
	weight, lightest := 0.0, math.Inf(1)
	if within(left) {
		lightest = 0
	}
	steps := stepsPerMover * max(len(movers), 32)
	heat, cooling := float64(d.Items[movers[len(movers)/2].item].Size)*warmth, math.Pow(0.01, 1/float64(steps))
	for step := range steps {
		if heat *= cooling; step%256 == 0 {
			for b := range prices {
				if prices[b] = max(prices[b]*0.97, 0.02); left[b] < -slack {
					prices[b] = min(prices[b]*1.12, 1e6)
				}
			}
		}
		// Two items of about one size move at once, which is how they change places.
		i := random.IntN(len(movers))
		first, second := movers[i], movers[min(max(i+random.IntN(17)-8, 0), len(movers)-1)]
		to, secondTo := random.IntN(len(first.options)), second.at
		if second != first && step%4 != 0 {
			secondTo = random.IntN(len(second.options))
		}
		a, b, x, y := &first.options[first.at], &first.options[to], &second.options[second.at], &second.options[secondTo]
		gain := a.weight - b.weight + x.weight - y.weight
		relief := 0.0
		for n := range left {
			next[n] = left[n] + a.use[n] - b.use[n] + x.use[n] - y.use[n]
			relief += prices[n] * (min(next[n], 0) - min(left[n], 0))
		}
		if gain+relief < 0 && gain+relief < -heat*random.ExpFloat64() {
			continue
		}
		second.at = secondTo
		first.at, left, next, weight = to, next, left, weight-gain
		if weight < lightest-slack && within(left) {
			lightest = weight
			for _, m := range movers {
				m.best = m.at
			}
		}
	}
	for _, m := range movers {
		if math.IsInf(lightest, 1) {
			m.best = m.at
		}
		d.set(m.item, m.options[m.best].places)
	}
}
