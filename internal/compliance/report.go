package compliance

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/placement"
)

// mostNames bounds each list of files in a report.
const mostNames = 100

// A Report is what policy plan and policy status print. Costs are for a month.
type Report struct {
	Coordinator string `json:"coordinator"`
	Items       int    `json:"items"`
	Classes     int    `json:"classes"`
	// Compliant says that every policy is met now, and Settled that nothing is left to do either.
	Compliant bool           `json:"compliant"`
	Settled   bool           `json:"settled"`
	Conflict  []string       `json:"conflict"`
	Policies  []PolicyReport `json:"policies"`
	Places    []PlaceReport  `json:"places"`
	// ByClass has the largest classes.
	ByClass []ClassReport `json:"by_class"`
	Work
	Cost        float64 `json:"cost"`
	PlannedCost float64 `json:"planned_cost"`
	// Vulnerable files lack a copy that a policy asks for. Single ones have one copy once the plan is carried out.
	Vulnerable Files    `json:"vulnerable"`
	Single     Files    `json:"single_copy"`
	Missing    Files    `json:"missing"`
	Problems   []string `json:"problems"`
}

// Work is what a plan has left to do. Holds are on copies that are there already.
type Work struct {
	Copies    int   `json:"copies"`
	CopyBytes int64 `json:"copy_bytes"`
	Holds     int   `json:"holds"`
	Drops     int   `json:"drops"`
	DropBytes int64 `json:"drop_bytes"`
}

// Files is a count, and the first names.
type Files struct {
	Count int      `json:"count"`
	Paths []string `json:"paths"`
}

func (f *Files) add(name string) {
	if f.Count++; len(f.Paths) < mostNames {
		f.Paths = append(f.Paths, name)
	}
}

// A PolicyReport says how one policy stands now.
type PolicyReport struct {
	Name     string `json:"name"`
	Relation string `json:"relation"`
	Forbids  bool   `json:"forbids"`
	Met      bool   `json:"met"`
	Items    int    `json:"items"`
	// Violations is for a count of copies, and Bytes and Cost are what its places hold of its items.
	Violations int      `json:"violations"`
	Bytes      int64    `json:"bytes"`
	Cost       float64  `json:"cost"`
	Places     []string `json:"places"`
}

// A PlaceReport says what one place holds, and is to do.
type PlaceReport struct {
	Name string `json:"name"`
	// State is up, away or offered. Action is acquire, release or empty.
	State      string   `json:"state"`
	Action     string   `json:"action"`
	Attributes []string `json:"attributes"`
	// RoomBytes is nil if there is no limit.
	RoomBytes *int64 `json:"room_bytes"`
	HeldItems int    `json:"held_items"`
	HeldBytes int64  `json:"held_bytes"`
	Work
}

// Report leaves the coordinator and the problems to the caller.
func (o *Outlook) Report() *Report {
	r := &Report{
		Items: len(o.problem.Items) + len(o.Missing), Conflict: []string{}, Policies: []PolicyReport{}, Problems: []string{},
		Places: make([]PlaceReport, len(o.places)), Vulnerable: Files{Paths: []string{}}, Single: Files{Paths: []string{}}, Missing: Files{Paths: []string{}},
	}
	for _, name := range o.missingNames {
		r.Missing.add(name)
	}
	for n := range o.Conflict.All {
		if n < len(o.policies.Placements) {
			r.Conflict = append(r.Conflict, o.policies.Placements[n].Name)
		} else if len(r.Conflict) == 0 { // otherwise that goes without saying
			r.Conflict = append(r.Conflict, "every file has a copy somewhere")
		}
	}
	o.reportPolicies(r)
	r.ByClass = o.reportClasses()
	acting := o.reportPlaces(r)
	r.Compliant = r.Missing.Count == 0 && !slices.ContainsFunc(r.Policies, func(p PolicyReport) bool { return !p.Met })
	r.Settled = r.Compliant && o.Conflict == 0 && r.Work == Work{} && !acting
	return r
}

func (o *Outlook) reportPolicies(r *Report) {
	for n, policy := range o.policies.Placements {
		r.Policies = append(r.Policies, PolicyReport{Name: policy.Name, Relation: policy.Relation, Forbids: policy.Forbids(), Places: []string{}})
		for d := range o.problem.Rules[n].Places.All {
			if r.Policies[n].Places = append(r.Policies[n].Places, o.places[d].Name); o.places[d].Acquired {
				r.Policies[n].Cost += o.places[d].Fee
			}
		}
	}
	classes := map[placement.Set]bool{}
	for i, it := range o.problem.Items {
		class, short := it.Rules&(placement.One(len(r.Policies))-1), false
		classes[class] = true
		for n := range class.All {
			p, rule := &r.Policies[n], o.problem.Rules[n]
			copies := it.Held & rule.Places
			if p.Items++; o.forbidding.Has(n) {
				copies = it.Have & rule.Places
			}
			if short = short || copies.Len() < rule.Least; copies.Len() < rule.Least || copies.Len() > rule.Most {
				p.Violations++
			}
			for d := range copies.All {
				p.Bytes, p.Cost = p.Bytes+it.Size, p.Cost+float64(it.Size)*o.problem.Places[d].Price
			}
		}
		if short {
			r.Vulnerable.add(o.names[i])
		}
	}
	r.Classes = len(classes)
	for n := range r.Policies {
		p, rule := &r.Policies[n], o.problem.Rules[n]
		p.Met = p.Violations == 0 && map[placement.Measure]float64{placement.Bytes: float64(p.Bytes), placement.Cost: p.Cost * (1 - 1e-9)}[rule.Measure] <= rule.Limit
	}
}

// reportPlaces reports whether any is to be acquired or released.
func (o *Outlook) reportPlaces(r *Report) (acting bool) {
	var wanted placement.Set
	for i, it := range o.problem.Items {
		leaving := o.leaving(i)
		if wanted |= o.Want[i]; o.staying(i).Len() == 1 {
			r.Single.add(o.names[i])
		}
		for d := range (o.Want[i] | it.Held | leaving).All {
			p, cost := &r.Places[d], float64(it.Size)*o.problem.Places[d].Price
			if it.Held.Has(d) {
				p.HeldItems, p.HeldBytes, r.Cost = p.HeldItems+1, p.HeldBytes+it.Size, r.Cost+cost
			}
			if o.Want[i].Has(d) {
				r.PlannedCost += cost
			}
			switch {
			case leaving.Has(d):
				p.Drops, p.DropBytes = p.Drops+1, p.DropBytes+it.Size
			case !it.Have.Has(d):
				p.Copies, p.CopyBytes = p.Copies+1, p.CopyBytes+it.Size
			case !it.Held.Has(d):
				p.Holds++
			}
		}
	}
	for d, place := range o.places {
		p := &r.Places[d]
		if p.Name, p.Attributes, p.State = place.Name, append([]string{}, place.Attributes...), "up"; o.problem.Places[d].Room < 1<<60 {
			p.RoomBytes = &o.problem.Places[d].Room
		}
		if place.Acquired {
			r.Cost += place.Fee
		}
		if wanted.Has(d) {
			r.PlannedCost += place.Fee
		}
		if place.Offer && !place.Acquired {
			p.State = "offered"
		} else if place.Away {
			p.State = "away"
		}
		if place.Offer && place.Acquired != wanted.Has(d) {
			p.Action, acting = map[bool]string{true: "release", false: "acquire"}[place.Acquired], true
		}
		p.Drops += len(o.strays[d])
		r.Work = Work{r.Copies + p.Copies, r.CopyBytes + p.CopyBytes, r.Holds + p.Holds, r.Drops + p.Drops, r.DropBytes + p.DropBytes}
	}
	for d, place := range slices.Backward(o.places) {
		if place.Incidental {
			r.Places = slices.Delete(r.Places, d, d+1)
		}
	}
	return acting
}

// Impasse words the conflict.
func (r *Report) Impasse() string {
	if len(r.Conflict) == 1 {
		return fmt.Sprintf("the policy %q cannot be met with the places and the room that there are, so nothing is dropped%s", r.Conflict[0], r.forbiddenLeft())
	}
	quoted := make([]string, len(r.Conflict))
	for i, name := range r.Conflict {
		quoted[i] = strconv.Quote(name)
	}
	return fmt.Sprintf("the policies %s cannot be met together, so nothing is dropped%s", strings.Join(quoted, " and "), r.forbiddenLeft())
}

func (r *Report) forbiddenLeft() string {
	if i := slices.IndexFunc(r.Policies, func(p PolicyReport) bool { return p.Forbids && !p.Met }); i >= 0 {
		return fmt.Sprintf(", not even the copies that %q forbids", r.Policies[i].Name)
	}
	return ""
}
