// Package compliance holds a group's files against its policies: what is wanting, and which steps would mend that.
// It has no I/O.
package compliance

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/placement"
	"github.com/harmonium-fs/harmonium/internal/rule"
)

// A Place is a device, a remote or an offer, with the marks of some contents.
type Place struct {
	placement.Place
	Name string
	// Attributes are each KEY=VALUE, and the last of a key counts.
	Attributes []string
	// PolicyOnly says that what is not held there does not stay.
	PolicyOnly bool
	// Incidental says that no policy selects it. It only shows that some content has a copy.
	Incidental bool
	// It has Have, and has promised to keep Promised, which it may not have yet.
	Have, Promised []uint64
}

// Selects evaluates a policy's expression for devices.
func Selects(devices *rule.Filter, attributes []string) bool {
	var s rule.Subject
	for _, attribute := range slices.Backward(attributes) {
		key, value, _ := strings.Cut(attribute, "=")
		s.Tags = append(s.Tags, rule.Pair{Key: key, Value: value})
	}
	return devices.Selects(&s)
}

// An Outlook is the state of things, and a plan. An item is one content, whatever its names.
type Outlook struct {
	placement.Plan
	policies *config.Policies
	places   []Place
	problem  placement.Problem
	// These are by item.
	marks    []uint64
	names    []string
	promised []placement.Set
	// strays are by place, and are promises of content that no file has any more.
	strays [][]uint64
	// Missing are the contents that no place has.
	Missing      []uint64
	missingNames []string
	// away and fleeting are sets of places, and forbidding one of policies.
	away, fleeting, forbidding placement.Set
}

// Survey plans for files, each with the mark of its content. It does not keep the subjects.
func Survey(policies *config.Policies, places []Place, files iter.Seq2[uint64, *rule.Subject]) (*Outlook, error) {
	if len(places) > placement.Most {
		return nil, fmt.Errorf("policies can choose among at most %d devices, remotes and offers, and the group has %d", placement.Most-1, len(places)-1)
	}
	o := &Outlook{policies: policies, places: places, strays: make([][]uint64, len(places))}
	sieve, err := rule.NewSieve(o.frame())
	if err != nil {
		return nil, err
	}
	index := map[uint64]int32{}
	for mark, subject := range files {
		i, known := index[mark]
		if !known {
			i = int32(len(o.marks))
			index[mark], o.marks, o.names = i, append(o.marks, mark), append(o.names, subject.Path)
			o.problem.Items = append(o.problem.Items, placement.Item{Size: subject.Size})
		}
		o.problem.Items[i].Rules |= placement.Set(sieve.Sift(subject))
	}
	o.locate(index)
	o.Plan = placement.Solve(&o.problem)
	return o, nil
}

// frame makes the solver's places and rules, and returns each policy's expression for items.
func (o *Outlook) frame() (filters []*rule.Filter) {
	var offers placement.Set
	for d, p := range o.places {
		p.Room, p.Price = min(p.Room, config.CapacityOf(p.Attributes)), config.PriceOf(p.Attributes)/1e9
		o.problem.Places = append(o.problem.Places, p.Place)
		for set, is := range map[*placement.Set]bool{&offers: p.Offer, &o.away: p.Away, &o.fleeting: p.PolicyOnly} {
			if is {
				*set |= placement.One(d)
			}
		}
	}
	for n, policy := range o.policies.Placements {
		r := placement.Rule{Least: policy.Least, Most: policy.Most}
		for d, p := range o.places {
			if !p.Incidental && Selects(policy.Devices, p.Attributes) {
				r.Places |= placement.One(d)
			}
		}
		switch {
		case policy.MaxSize != nil:
			r.Measure, r.Limit = placement.Bytes, float64(*policy.MaxSize)
		case policy.MaxCost != nil:
			r.Measure, r.Limit = placement.Cost, *policy.MaxCost
		case policy.Least == config.Unbounded: // which is no reason to acquire anything
			r.Places &^= offers
			r.Least = r.Places.Len()
		case policy.Forbids():
			o.forbidding |= placement.One(n)
		}
		o.problem.Rules, filters = append(o.problem.Rules, r), append(filters, policy.Items)
	}
	// The last rule is for an item that has to leave every place where it would stay.
	o.problem.Rules = append(o.problem.Rules, placement.Rule{Places: placement.One(len(o.places)) - 1, Least: 1, Most: config.Unbounded})
	return filters
}

// locate notes where each item is, and sets aside those that are nowhere.
func (o *Outlook) locate(index map[uint64]int32) {
	items := o.problem.Items
	o.promised = make([]placement.Set, len(items))
	for d, p := range o.places {
		for _, mark := range p.Have {
			if i, known := index[mark]; known {
				items[i].Have |= placement.One(d)
			}
		}
		for _, mark := range p.Promised {
			if i, known := index[mark]; known {
				o.promised[i] |= placement.One(d)
			} else {
				o.strays[d] = append(o.strays[d], mark)
			}
		}
	}
	n := 0
	for i, it := range items {
		if it.Have == 0 {
			o.Missing, o.missingNames = append(o.Missing, o.marks[i]), append(o.missingNames, o.names[i])
			continue
		}
		if forbidden := o.forbidden(it); forbidden != 0 && it.Have&^forbidden&^o.fleeting == 0 {
			it.Rules |= placement.One(len(o.policies.Placements))
		}
		it.Held = it.Have & o.promised[i]
		items[n], o.marks[n], o.names[n], o.promised[n] = it, o.marks[i], o.names[i], o.promised[i]
		n++
	}
	o.problem.Items = items[:n]
}

func (o *Outlook) forbidden(it placement.Item) (places placement.Set) {
	for r := range (it.Rules & o.forbidding).All {
		places |= o.problem.Rules[r].Places
	}
	return places
}
