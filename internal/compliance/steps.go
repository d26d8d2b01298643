package compliance

import "github.com/harmonium-fs/harmonium/internal/placement"

// Steps are what one place can do now, by the marks of contents.
type Steps struct {
	// Keep is to be held, what has the fewest copies first. Release need not be held, and Evict must leave.
	Keep, Release, Evict []uint64
	// Wanted says that the place is to hold anything, now or later.
	Wanted bool
}

// leaving returns the places that are to give an item up. While policies conflict, none is.
func (o *Outlook) leaving(i int) placement.Set {
	if it := o.problem.Items[i]; o.Conflict == 0 {
		return (o.promised[i] | it.Have&o.forbidden(it)) &^ o.Want[i]
	}
	return 0
}

// mayLeave returns those of them that need not wait for a copy. They wait for every copy that can be made now, and for
// one at a place that is away if they count toward the same policy.
func (o *Outlook) mayLeave(i int) placement.Set {
	it, places := o.problem.Items[i], o.leaving(i)
	if places == 0 || o.Want[i]&^it.Held&^o.away != 0 || o.Want[i] != 0 && o.Want[i]&it.Held == 0 {
		return 0
	}
	for r := range it.Rules.All {
		if rule := o.problem.Rules[r]; (o.Want[i] & it.Held & rule.Places).Len() < rule.Least {
			places &^= rule.Places
		}
	}
	return places
}

// Steps returns those of each place. With strays, what no file has any more is released, even in a conflict.
func (o *Outlook) Steps(strays bool) []Steps {
	steps, later := make([]Steps, len(o.places)), make([][]uint64, len(o.places))
	for i, it := range o.problem.Items {
		for d := range o.Want[i].All {
			switch steps[d].Wanted = true; {
			case it.Held.Has(d) || it.Have&^o.away == 0:
			case it.Have.Len() == 1:
				steps[d].Keep = append(steps[d].Keep, o.marks[i])
			default:
				later[d] = append(later[d], o.marks[i])
			}
		}
		for d := range o.mayLeave(i).All {
			if o.forbidden(it).Has(d) {
				steps[d].Evict = append(steps[d].Evict, o.marks[i])
			} else {
				steps[d].Release = append(steps[d].Release, o.marks[i])
			}
		}
	}
	for d := range steps {
		if steps[d].Keep = append(steps[d].Keep, later[d]...); strays {
			steps[d].Release = append(steps[d].Release, o.strays[d]...)
		}
	}
	return steps
}
