package compliance

import (
	"cmp"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/placement"
)

// A ClassReport says where the items are that the same policies select.
type ClassReport struct {
	Policies []string `json:"policies"`
	Items    int      `json:"items"`
	Bytes    int64    `json:"bytes"`
	Example  string   `json:"example"`
	// Now counts the items that each place has, and Planned those that it has once the plan is carried out.
	Now     map[string]int `json:"now"`
	Planned map[string]int `json:"planned"`
}

func (o *Outlook) reportClasses() []ClassReport {
	type tally struct {
		ClassReport
		now, planned [placement.Most]int
	}
	tallies, mask := map[placement.Set]*tally{}, placement.One(len(o.policies.Placements))-1
	for i, it := range o.problem.Items {
		t := tallies[it.Rules&mask]
		if t == nil {
			t = &tally{ClassReport: ClassReport{Policies: []string{}, Example: o.names[i], Now: map[string]int{}, Planned: map[string]int{}}}
			tallies[it.Rules&mask] = t
		}
		t.Items, t.Bytes = t.Items+1, t.Bytes+it.Size
		for d := range it.Have.All {
			t.now[d]++
		}
		for d := range o.staying(i).All {
			t.planned[d]++
		}
	}
	classes := []ClassReport{}
	for class, t := range tallies {
		for n := range class.All {
			t.Policies = append(t.Policies, o.policies.Placements[n].Name)
		}
		for d, place := range o.places {
			if !place.Incidental && t.now[d]+t.planned[d] > 0 {
				t.Now[place.Name], t.Planned[place.Name] = t.now[d], t.planned[d]
			}
		}
		classes = append(classes, t.ClassReport)
	}
	slices.SortFunc(classes, func(a, b ClassReport) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), slices.Compare(a.Policies, b.Policies))
	})
	return classes[:min(len(classes), mostNames)]
}

// staying is the places that have an item once the plan is carried out.
func (o *Outlook) staying(i int) placement.Set {
	it := o.problem.Items[i]
	return o.Want[i] | it.Have&^(o.leaving(i)&(o.forbidden(it)|o.fleeting))
}
