package placement

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/optimize/convex/lp"
)

const (
	// excessPrice is what the relaxation pays for a byte over a budget, in bytes moved.
	excessPrice = 64
	mostColumns = 400
)

// A share is some bytes of one class that are all taken to be where item is. Without an item, no copy weighs anything.
type share struct {
	class *class
	item  *Item
	bytes float64
}

// A column is the placement of all shares that is best at some prices. Its figures are for one byte of the shares.
type column struct {
	prices []float64
	weight float64
	use    []float64
	// part is how much of each share is to be placed so.
	part float64
}

// A relaxation is the linear programme in which items may be cut up, solved by Dantzig and Wolfe's decomposition: it has
// a row for each budget, and one that makes the columns' parts add up. So its size does not depend on the shares.
type relaxation struct {
	*instance
	shares []share
	bytes  float64
	// left is what remains of each budget, for one byte of the shares.
	left    []float64
	columns []*column
	basis   []int
	// No placement weighs less than floor, as prices prove. ceiling is what the columns' parts weigh.
	floor, ceiling float64
	prices         []float64
}

func (in *instance) relax(shares []share, left []float64) *relaxation {
	r := &relaxation{instance: in, shares: shares, left: slices.Clone(left), floor: math.Inf(-1), ceiling: math.Inf(1)}
	for _, s := range shares {
		r.bytes += s.bytes
	}
	for b := range r.left {
		// A little more for each keeps the bases from being degenerate, so that a solution tells its basis.
		r.left[b] = min(max(r.left[b], 0)/r.bytes, Most) + 1e-8*math.Sqrt(float64(b+2))
	}
	return r
}

func (r *relaxation) add(prices []float64) *column {
	c := &column{prices: prices, use: make([]float64, len(r.left))}
	for _, s := range r.shares {
		places, _ := r.cheapest(s.class, s.item, prices, s.class.allowed)
		if r.spend(c.use, s.class, places, -s.bytes/r.bytes); s.item != nil {
			c.weight += r.weightOf(s.item, places) * s.bytes / r.bytes
		}
	}
	if value := r.value(c, prices); value > r.floor {
		r.floor, r.prices = value, prices
	}
	r.columns = append(r.columns, c)
	return c
}

func (r *relaxation) value(c *column, prices []float64) float64 {
	value := c.weight
	for b, price := range prices {
		value += price * (c.use[b] - r.left[b])
	}
	return value
}

// run adds columns, first for some prices that have been of use before, until done or until none would help.
func (r *relaxation) run(known [][]float64, done func() bool) {
	r.add(make([]float64, len(r.left))).part = 1
	for _, prices := range known {
		r.add(prices)
	}
	for len(r.columns) < mostColumns {
		prices := r.mix()
		if prices == nil || done() {
			return
		}
		// Prices swing less, and so settle sooner, half way to the best so far.
		damped := make([]float64, len(prices))
		for b := range damped {
			damped[b] = (prices[b] + r.prices[b]) / 2
		}
		if r.value(r.add(damped), prices) > r.ceiling-1e-10 && r.value(r.add(prices), prices) > r.ceiling-1e-10 {
			return
		}
	}
}

// mix gives the columns their parts, and returns the budgets' prices. It returns nil if the numbers are too unsteady.
func (r *relaxation) mix() (prices []float64) {
	rows := len(r.left)
	a, weights := mat.NewDense(rows+1, 2*rows+len(r.columns), nil), make([]float64, 2*rows+len(r.columns))
	fresh := []int{2 * rows}
	for b := range rows {
		a.Set(b, 2*b, 1)
		a.Set(b, 2*b+1, -1)
		if weights[2*b+1], fresh = excessPrice, append(fresh, 2*b); r.columns[0].use[b] > r.left[b] {
			fresh[b+1]++
		}
	}
	for k, c := range r.columns {
		a.SetCol(2*rows+k, append(slices.Clip(c.use), 1))
		weights[2*rows+k] = c.weight
	}
	for _, start := range [][]int{r.basis, fresh} {
		ceiling, x, basis := simplex(weights, a, append(slices.Clip(r.left), 1), start)
		if len(basis) != rows+1 {
			continue
		}
		r.ceiling, r.basis = ceiling, basis
		for k, c := range r.columns {
			c.part = x[2*rows+k]
		}
		return duals(weights, a, basis)
	}
	return nil
}

// simplex returns no basis if it fails.
func simplex(weights []float64, a *mat.Dense, right []float64, start []int) (least float64, x []float64, basis []int) {
	defer func() { _ = recover() }() // gonum's answer to a start that rounding has made infeasible
	if start == nil {
		return 0, nil, nil
	}
	least, x, err := lp.Simplex(weights, a, right, 1e-10, start)
	for j := 0; err == nil && j < len(x); j++ {
		if x[j] != 0 {
			basis = append(basis, j)
		}
	}
	return least, x, basis
}

func duals(weights []float64, a *mat.Dense, basis []int) []float64 {
	transposed, right := mat.NewDense(len(basis), len(basis), nil), mat.NewVecDense(len(basis), nil)
	for i, j := range basis {
		transposed.SetRow(i, mat.Col(nil, j, a))
		right.SetVec(i, weights[j])
	}
	var y mat.VecDense
	if y.SolveVec(transposed, right) != nil {
		return nil
	}
	prices := make([]float64, len(basis)-1)
	for b := range prices {
		prices[b] = min(max(-y.AtVec(b), 0), excessPrice)
	}
	return prices
}

// hopeless reports whether it can prove that there is no plan. That does not depend on where the items are.
func (in *instance) hopeless() bool {
	shares, limits := make([]share, len(in.kinds)), in.limits()
	for n, k := range in.kinds {
		c := &in.classes[n]
		if _, ok := in.cheapest(c, nil, nil, in.roomy(limits, c, k.largest)); !ok {
			return true
		}
		shares[n] = share{class: c, bytes: k.bytes}
	}
	if in.broke || len(in.budgets) == 0 {
		return in.broke
	}
	const noise = 1e-9
	r := in.relax(shares, limits)
	r.run(nil, func() bool { return r.floor > noise || r.ceiling < noise })
	return r.floor > noise
}
