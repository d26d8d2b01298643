package placement

import "slices"

// mostTrials bounds the search for a conflict that is smaller than a minimal one.
const mostTrials = 1500

// A trial says which sets of rules can be met.
type trial struct {
	*census
	// packs says that it takes a plan to tell, and not just the relaxation.
	packs bool
	known map[Set]bool
}

func (t *trial) possible(rules Set) bool {
	possible, known := t.known[rules]
	if !known {
		possible = slices.ContainsFunc(t.choices(), func(open Set) bool {
			in := t.instance(rules, open)
			return t.packs && in.solve(false) != nil || !t.packs && !in.hopeless()
		})
		t.known[rules] = possible
	}
	return possible
}

// conflict returns a smallest part of some rules that cannot be met, as they all cannot.
func (c *census) conflict(every Set) Set {
	t := &trial{census: c, known: map[Set]bool{}}
	trials := mostTrials
	if t.packs = len(c.Items) <= mostMovers || t.possible(every); t.packs {
		trials = min(trials, 200_000/len(c.Items))
		clear(t.known)
	}
	minimal := every
	for r := range every.All {
		if !t.possible(minimal &^ One(r)) {
			minimal &^= One(r)
		}
	}
	// Every conflict has a rule from outside each set that can be met. So the smallest set that does is the next to try.
	var outside []Set
	for r := range minimal.All {
		outside = append(outside, every&^t.grow(minimal&^One(r), every))
	}
	for size := 1; size < minimal.Len() && len(t.known) < trials; {
		switch rules, found := hit(outside, 0, size); {
		case !found:
			size++
		case !t.possible(rules):
			return rules
		default:
			outside = append(outside, every&^t.grow(rules, every))
		}
	}
	return minimal
}

// grow adds to rules that can be met as many of some others as it can, by halves.
func (t *trial) grow(rules, others Set) Set {
	if others &^= rules; t.possible(rules | others) {
		return rules | others
	} else if others.Len() == 1 {
		return rules
	}
	half := others
	for range others.Len() / 2 {
		half &= half - 1
	}
	return t.grow(t.grow(rules, half), others&^half)
}

// hit adds up to so many members to chosen, so that it meets each of some sets.
func hit(sets []Set, chosen Set, more int) (Set, bool) {
	var narrowest Set
	for _, s := range sets {
		if s&chosen == 0 && (narrowest == 0 || s.Len() < narrowest.Len()) {
			narrowest = s
		}
	}
	for r := range narrowest.All {
		if more == 0 {
			break
		} else if all, found := hit(sets, chosen|One(r), more-1); found {
			return all, true
		}
	}
	return chosen, narrowest == 0
}
