package lend

import (
	"context"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
)

// Term is how long an owner's leases still run.
func (l *Lender) Term(owner group.ID) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return max(0, l.memory.Terms[owner].Sub(l.Group.Now()))
}

// Renew sets that.
func (l *Lender) Renew(owner group.ID, term time.Duration) error {
	return l.remember(func(m *memory) { m.Terms[owner] = l.Group.Now().Add(min(term, config.MostLease)) })
}

func (l *Lender) remember(change func(*memory)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.memory)
	return l.Group.Notes.Save(noteName, &l.memory)
}

// expired returns the owners whose leases have, the longest ago first.
func (l *Lender) expired() (owners []group.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range l.Group.Roster().All() {
		if ends, leased := l.memory.Terms[d.ID]; leased && !ends.After(l.Group.Now()) {
			owners = append(owners, d.ID)
		}
	}
	slices.SortStableFunc(owners, func(a, b group.ID) int { return l.memory.Terms[a].Compare(l.memory.Terms[b]) })
	return owners
}

// evict drops expired leases until that is enough. They go only when the room is needed, so a wrong clock alone costs
// no backup, and that of a lost device stays for as long as it can. It needs writing.
func (l *Lender) evict(enough func() bool) {
	if enough() {
		return
	}
	for _, owner := range l.expired() {
		objects, _ := l.List(context.Background(), owner, "") // what cannot be listed stays
		for _, object := range objects {
			if object.Lease && !enough() {
				_ = l.remove(owner + "/" + object.Name + leaseSuffix)
				l.Recount(owner)
			}
		}
	}
}
