package sim

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

// An item's topic is below topics. Each middle replica has a third of them, and each of its two children a third of those.
const topics = 9

// A Phase is how the replicas stand after one of the Cimbiosys paper's five, in its section 8.1.
type Phase struct {
	Name string
	// Syncs is how many it has, and Consistent and Singular after how many each property held for good.
	Syncs, Consistent, Singular int
	// Inconsistent is the sum over the replicas at its end, and Fragments the most that any has then. The peaks are of the same.
	Inconsistent, PeakInconsistent, Fragments, PeakFragments int
}

// File returns a state with some content, and tags given as keys and values.
func (c *Collection) File(tags ...string) cim.State {
	c.Now = c.Now.Add(time.Second)
	hash := object.Sum(fmt.Append(nil, c.Random.Uint64()))
	s := cim.State{Form: cim.File, Body: string(hash[:]), Size: 1, Mode: 0o644, Mtime: c.Now}
	for pair := range slices.Chunk(tags, 2) {
		s.Tags = append(s.Tags, rule.Pair{Key: pair[0], Value: pair[1]})
	}
	return s
}

// Any returns a random replica.
func (c *Collection) Any() *Replica { return c.Replicas[c.Random.IntN(len(c.Replicas))] }

// topic returns a random one that a replica wants, or does not.
func (c *Collection) topic(r *Replica, wanted bool) string {
	for {
		topic := strconv.Itoa(c.Random.IntN(topics))
		if r.Filter().Selects(&rule.Subject{Tags: []rule.Pair{{Key: "topic", Value: topic}}}) == wanted {
			return topic
		}
	}
}

// update has a random replica, of those from first on, change one of its items.
func (c *Collection) update(first int, topic func(r *Replica, old string) string) error {
	for {
		r := c.Replicas[first+c.Random.IntN(len(c.Replicas)-first)]
		if names := r.Names(); len(names) > 0 {
			name := names[c.Random.IntN(len(names))]
			return r.Edit(name, c.File("topic", topic(r, r.Shown(name).Tags[0].Value)))
		}
	}
}

// FivePhases runs the experiment: ten replicas in three levels, which sync with random partners.
func FivePhases(seed uint64) ([]Phase, error) {
	filters := []string{"", "topic < 3", "topic >= 3 && topic < 6", "topic >= 6", "topic == 0", "topic == 1", "topic == 3", "topic == 4", "topic == 6", "topic == 7"}
	c, err := NewCollection(seed, filters...)
	if err != nil {
		return nil, err
	}
	inserted, changing := 0, c.Random.Perm(len(filters)-1)
	var phases []Phase
	for _, p := range []struct {
		name                  string
		changes, apart, syncs int
		change                func() error
	}{
		{"insert", 1000, 1000, 600, func() error {
			r := c.Any()
			inserted++
			return r.Edit(strconv.Itoa(inserted), c.File("topic", c.topic(r, true)))
		}},
		{"update", 1000, 10, 600, func() error { return c.update(0, func(_ *Replica, old string) string { return old }) }},
		{"move-out", 100, 100, 600, func() error { return c.update(0, func(r *Replica, _ string) string { return c.topic(r, true) }) }},
		{"push-out", 50, 50, 600, func() error { return c.update(1, func(r *Replica, _ string) string { return c.topic(r, false) }) }},
		{"filter change", 3, 3, 300, func() error {
			r := c.Replicas[1+changing[0]]
			changing = changing[1:]
			return r.Refilter("topic == " + c.topic(r, false))
		}},
	} {
		phase := Phase{Name: p.name, Syncs: p.syncs}
		for done := 1; done <= p.syncs && err == nil; done++ {
			for n := 0; n < p.apart && p.changes > 0 && err == nil; n, p.changes = n+1, p.changes-1 {
				err = p.change()
			}
			if pair := c.Random.Perm(len(filters)); err == nil {
				err = c.Replicas[pair[0]].Pull(c.Replicas[pair[1]])
			}
			c.observe(&phase, done)
		}
		if err != nil {
			return nil, err
		}
		phases = append(phases, phase)
	}
	return phases, nil
}

// observe looks after the first sync, and every tenth.
func (c *Collection) observe(p *Phase, done int) {
	const every = 10
	if done%every != 0 && done > 1 {
		return
	}
	p.Inconsistent, p.Fragments = 0, 0
	for _, r := range c.Replicas {
		p.Inconsistent, p.Fragments = p.Inconsistent+len(r.Inconsistencies()), max(p.Fragments, r.Fragments())
	}
	if p.PeakInconsistent, p.PeakFragments = max(p.PeakInconsistent, p.Inconsistent), max(p.PeakFragments, p.Fragments); p.Inconsistent > 0 {
		p.Consistent = (done/every + 1) * every
	}
	if p.Fragments > 1 {
		p.Singular = (done/every + 1) * every
	}
}
