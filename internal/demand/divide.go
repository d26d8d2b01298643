package demand

// Claim is what one volume asks of a budget. Sizes are shares of that, in bytes.
type Claim struct {
	Owner int
	// Floor is the share that it cannot shrink below, and Held that in which it could keep all that it has now.
	Floor, Held int64
	// Minimum, Maximum and Weight are its owner's choice. The weight is above 0.
	Minimum, Maximum int64
	Weight           float64
	// Gains are in rising order of size.
	Gains []Gain
}

// Gain is the waiting that a share would save, in seconds a second.
type Gain struct {
	Share int64
	Saves float64
}

// tenure is the discount on bytes that a volume has already, so that noise does not move them to and fro.
const tenure = 1.0 / 3

type member struct {
	Claim
	share int64
	// next is the best step up from share, at so much saving a byte. It is 0 until it has been sought.
	next  int64
	slope float64
}

// Divide returns each claim's share. They add up to no more than the budget.
//
// Every owner's volumes first divide an equal part, as far as they have a use for it. What they get there is assured:
// nothing that another owner claims can lessen it. For the rest, weights count only among one owner's volumes.
func Divide(budget int64, claims []Claim) (shares, assured []int64) {
	all, byOwner, heaviest := make([]*member, len(claims)), map[int][]*member{}, map[int]float64{}
	for i, c := range claims {
		all[i] = &member{Claim: c}
		byOwner[c.Owner], heaviest[c.Owner] = append(byOwner[c.Owner], all[i]), max(heaviest[c.Owner], c.Weight)
	}
	pool := budget
	for owner, own := range byOwner {
		for _, m := range own {
			m.Weight /= heaviest[owner]
		}
		part := budget / int64(len(byOwner))
		pool -= part - meetNeeds(own, part)
	}
	for _, m := range all {
		assured = append(assured, m.share)
	}
	pool = meetNeeds(all, pool)
	// Nothing is contracted for room that nobody needs, and all get some of that to grow into.
	pool = raise(all, pool, func(m *member) (int64, float64, int64) { return 0, m.Weight, m.Held })
	raise(all, pool, func(m *member) (int64, float64, int64) { return m.share, m.Weight, m.Maximum })
	for _, m := range all {
		shares = append(shares, m.share)
	}
	return shares, assured
}

// meetNeeds returns what is left of the pool.
func meetNeeds(members []*member, pool int64) int64 {
	pool = raise(members, pool, func(m *member) (int64, float64, int64) { return 0, float64(m.Minimum), m.Minimum })
	pool = raise(members, pool, func(m *member) (int64, float64, int64) { return 0, 1, m.Floor }) // the smallest are met first
	for _, m := range members {
		m.next = 0
	}
	for pool > 0 {
		best := &member{}
		for _, m := range members {
			if m.next == 0 || m.next-m.share > pool {
				m.lookAhead(min(m.Maximum, m.share+pool))
			}
			if m.slope > best.slope {
				best = m
			}
		}
		if best.slope == 0 {
			break
		}
		pool, best.share, best.next = pool-(best.next-best.share), best.next, 0
	}
	return pool
}

// lookAhead tries every step within reach, because a loop over some files gains nothing until they all fit.
func (m *member) lookAhead(reach int64) {
	m.next, m.slope = m.share, 0
	now := m.saves(m.share)
	for _, g := range m.Gains {
		if g.Share > reach {
			g = Gain{reach, m.saves(reach)}
		}
		bytes := float64(g.Share-m.share) - tenure*float64(max(0, min(g.Share, m.Held)-m.share))
		if slope := m.Weight * (g.Saves - now) / bytes; g.Share > m.share && slope > m.slope {
			m.next, m.slope = g.Share, slope
		}
		if g.Share == reach {
			return
		}
	}
}

// saves draws a line between the two nearest gains.
func (m *member) saves(share int64) float64 {
	var last Gain
	for i, g := range m.Gains {
		if g.Share > share && i > 0 {
			return last.Saves + (g.Saves-last.Saves)*float64(share-last.Share)/float64(g.Share-last.Share)
		} else if g.Share > share {
			break
		}
		last = g
	}
	return last.Saves
}

// raise lifts shares together, each from a base and at its own rate, until each is at its end or the pool is used up.
// It returns what is left of that.
func raise(members []*member, pool int64, terms func(*member) (base int64, rate float64, end int64)) int64 {
	at := func(m *member, level float64) int64 {
		base, rate, end := terms(m)
		return max(m.share, min(base+int64(min(level*rate, 1<<61)), end, m.Maximum))
	}
	fits := func(level float64) bool {
		left := pool
		for _, m := range members {
			if left -= at(m, level) - m.share; left < 0 {
				return false
			}
		}
		return true
	}
	level := 0.0
	for step := float64(1 << 80); step > level/(1<<50) && step > 1e-20; step /= 2 {
		if fits(level + step) {
			level += step
		}
	}
	for _, m := range members {
		share := at(m, level)
		pool, m.share = pool-(share-m.share), share
	}
	return pool
}
