package pool

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
)

// Tend releases doomed objects and spare leases, and makes the copies that are lacking, those of objects that have the
// fewest first. due says whether an object that has had so many copies since some time is to get its next now.
// It returns why some copy could not be made.
func (p *Pool) Tend(ctx context.Context, due func(have, want int, since time.Time) bool) (failure error) {
	p.Release(ctx)
	type job struct {
		name         string
		copies, lack int
		hold         bool
	}
	var jobs []job
	var unheld []string
	spare, ranked := map[group.ID][]string{}, p.Rank()
	p.locked(func() {
		for name, e := range p.entries {
			copies, holds, held := p.count(e)
			want := e.want
			if held = held || p.sole[name]; held {
				want = max(want, p.Terms().Holds)
			}
			switch {
			case p.isDoomed(name):
			case held && holds < p.Terms().Holds && holds < copies:
				unheld = append(unheld, name)
			case copies < want && len(e.copies) > 0 && due(copies, want, e.since):
				jobs = append(jobs, job{name, copies, want - copies, held && holds < p.Terms().Holds})
			case copies > want && want > 0:
				if id := p.spareLease(e, want, ranked); id != "" {
					spare[id] = append(spare[id], name)
				}
			}
		}
	})
	p.upgrade(ctx, unheld)
	p.release(ctx, spare, true)
	slices.SortFunc(jobs, func(a, b job) int {
		return cmp.Or(cmp.Compare(a.copies, b.copies), cmp.Compare(b.lack, a.lack), cmp.Compare(a.name, b.name))
	})
	for i := 0; i < len(jobs) && ctx.Err() == nil; i++ {
		failure = cmp.Or(p.Copy(ctx, jobs[i].name, jobs[i].hold), failure)
	}
	return cmp.Or(ctx.Err(), failure)
}

// spareLease returns the worst member that has a lease, if enough copies are within reach without it. It needs mu.
func (p *Pool) spareLease(e *entry, want int, ranked []group.ID) (worst group.ID) {
	active := 0
	for _, r := range e.copies {
		if r.on == p.Group.Self || !p.sound(e, r) || !p.Group.Standing(r.on).Up {
			continue
		}
		if active++; !r.hold && (worst == "" || uint(slices.Index(ranked, r.on)) > uint(slices.Index(ranked, worst))) {
			worst = r.on
		}
	}
	if active <= want {
		return ""
	}
	return worst
}
