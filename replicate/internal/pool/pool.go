// Package pool is one owner's objects on the members of its group: where each is, reading it from the nearest holder,
// and making and releasing copies. Every planner works through it.
//
// Where an object is may be forgotten, because the members say what they keep. That it is doomed may not.
package pool

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
)

const noteName = "doomed"

// Terms are the owner's settings.
type Terms struct {
	// Holds is on how many devices an object that needs a hold is to have one.
	Holds int
	Lease time.Duration
	// Stall is how long a read of the last copy may go without progress.
	Stall time.Duration
}

// Options are what a pool works with.
type Options struct {
	Group *group.Group
	// Ledger remembers where each object is.
	Ledger object.Indexes
	Terms  func() Terms
	// Rank returns the members to put a copy on, the best first.
	Rank func() []group.ID
	// Changed is called when objects have turned up or gone missing, or are within reach again.
	Changed func()
}

// A replica is one member's copy.
type replica struct {
	on   group.ID
	hold bool
	size int64
	// bad says that it has been read, and was wrong.
	bad bool
	// stamp tells whether it was made after a listing began.
	stamp int64
}

type entry struct {
	mark, size int64
	copies     []replica
	// want is how many copies backups ask for, and since when it has had as many as it has.
	want  int
	since time.Time
}

// Pool implements objstore.Store, for one flat directory, and object.Scattered. No lock is held over a call.
type Pool struct {
	Options
	// dooming is held to change doomed.
	dooming sync.Mutex

	mu      sync.Mutex
	entries map[string]*entry
	// doomed has the names that are never to be relied on again, and since when.
	doomed map[string]time.Time
	// leaseEnds is by this device's clock.
	leaseEnds map[group.ID]time.Time
	// sole has the objects that must have a hold, whether or not they do.
	sole map[string]bool
	// heard has the members whose shelves have been compared with the ledger.
	heard map[group.ID]bool
	// reading is the bytes on their way from each member.
	reading map[group.ID]int
	stamp   int64
	// lookedAt is when every member was last asked for an object that seemed to be nowhere.
	lookedAt time.Time
}

// Open makes no call.
func Open(o Options) (*Pool, error) {
	p := &Pool{
		Options: o, entries: map[string]*entry{}, doomed: map[string]time.Time{}, leaseEnds: map[group.ID]time.Time{},
		heard: map[group.ID]bool{}, reading: map[group.ID]int{},
	}
	p.load()
	return p, o.Group.Notes.Load(noteName, &p.doomed)
}

func (p *Pool) shelf(id group.ID) lend.Shelf { return lend.Shelf{Group: p.Group, Device: id} }

// The lower-case methods from here on need mu.

func (p *Pool) isDoomed(name string) bool {
	_, doomed := p.doomed[name]
	return doomed
}

// live returns nil for an object that is unknown or doomed.
func (p *Pool) live(name string) *entry {
	if p.isDoomed(name) {
		return nil
	}
	return p.entries[name]
}

func (e *entry) find(id group.ID) int {
	return slices.IndexFunc(e.copies, func(r replica) bool { return r.on == id })
}

// resize takes the size of most copies that are not known to be wrong. In a tie the size stays, until a read tells.
func (e *entry) resize() {
	votes := map[int64]int{}
	for _, r := range e.copies {
		if !r.bad {
			votes[r.size]++
		}
	}
	for _, r := range e.copies {
		if votes[r.size] > votes[e.size] || e.size == 0 {
			e.size = r.size
		}
	}
}

// sound reports whether a copy is not known to be wrong, and is on a device of the group.
func (p *Pool) sound(e *entry, r replica) bool {
	return !r.bad && r.size == e.size && (r.on == p.Group.Self || p.Group.Roster().Member(r.on) != nil)
}

// count returns an object's copies on other devices that are not expired, how many of them are holds, and whether it
// has any hold at all.
func (p *Pool) count(e *entry) (copies, holds int, held bool) {
	for _, r := range e.copies {
		if held = held || r.hold; !p.sound(e, r) || r.on == p.Group.Self {
			continue
		}
		if r.hold {
			holds++
		}
		if r.hold || p.leaseEnds[r.on].After(p.Group.Now()) {
			copies++
		}
	}
	return copies, holds, held
}

// set records a copy.
func (p *Pool) set(name string, r replica) {
	e := p.entries[name]
	if e == nil {
		e = &entry{mark: lend.Mark(name)}
		p.entries[name] = e
	}
	p.stamp++
	r.stamp = p.stamp
	if i := e.find(r.on); i >= 0 {
		e.copies[i] = r
	} else {
		e.copies, e.since = append(e.copies, r), p.Group.Now()
	}
	p.record(name)
}

// unset forgets a copy.
func (p *Pool) unset(name string, id group.ID) {
	if e := p.entries[name]; e != nil && e.find(id) >= 0 {
		e.copies, e.since = slices.Delete(e.copies, e.find(id), e.find(id)+1), p.Group.Now()
		if len(e.copies) == 0 && (e.want == 0 || p.isDoomed(name)) {
			delete(p.entries, name)
		}
		p.record(name)
	}
}

func (p *Pool) names() []string { return slices.Sorted(maps.Keys(p.entries)) }

func (p *Pool) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

// Doom gives objects up for good. Their copies are released as their holders are met.
func (p *Pool) Doom(names []string) error {
	p.dooming.Lock()
	defer p.dooming.Unlock()
	var doomed map[string]time.Time
	p.locked(func() {
		if !slices.ContainsFunc(names, func(name string) bool { return !p.isDoomed(name) }) {
			return
		}
		// By then no release can still be on its way. A copy that turns up later is merely found to be dead.
		doomed = maps.Clone(p.doomed)
		maps.DeleteFunc(doomed, func(name string, at time.Time) bool {
			return p.entries[name] == nil && p.Group.Now().Sub(at) > config.DefaultPeer().Lease
		})
		for _, name := range names {
			doomed[name] = p.Group.Now().Truncate(time.Second)
		}
	})
	if doomed == nil {
		return nil
	} else if err := p.Group.Notes.Save(noteName, doomed); err != nil {
		return err
	}
	p.locked(func() { p.doomed = doomed })
	return nil
}

// Delete implements objstore.Store, lazily.
func (p *Pool) Delete(_ context.Context, name string) error { return p.Doom([]string{name}) }

// Purge dooms everything, and releases what it can.
func (p *Pool) Purge(ctx context.Context) error {
	var names []string
	p.locked(func() { names = p.names() })
	err := p.Doom(names)
	p.Release(ctx)
	return err
}

// Forget deletes the pool's notes.
func (p *Pool) Forget() error { return p.Group.Notes.Delete(noteName) }

// List implements objstore.Store, from the ledger.
func (p *Pool) List(context.Context, string) (infos []objstore.Info, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, e := range p.entries {
		if bytes := max(0, e.size-lend.TrailerBytes); !p.isDoomed(name) && len(e.copies) > 0 {
			infos = append(infos, objstore.Info{Name: name, Size: bytes, DiskBytes: bytes})
		}
	}
	return infos, nil
}

// MakeDir implements objstore.Store. There is nothing to make.
func (*Pool) MakeDir(context.Context, string) error { return nil }

// Close implements objstore.Store.
func (*Pool) Close() error { return nil }

// Want says how many copies backups ask for. Objects that it leaves out need none.
func (p *Pool) Want(copies map[string]int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, e := range p.entries {
		if e.want = copies[name]; e.want == 0 && len(e.copies) == 0 {
			delete(p.entries, name)
		}
	}
}

// Require says which objects have the only copy of something, so that they get a hold again if they lose their last.
func (p *Pool) Require(sole map[string]bool) { p.locked(func() { p.sole = sole }) }

// Copies returns how many other devices have a sound copy that has not expired.
func (p *Pool) Copies(name string) (copies int) {
	p.locked(func() {
		if e := p.live(name); e != nil {
			copies, _, _ = p.count(e)
		}
	})
	return copies
}

// Held reports whether an object has a hold, or is to have one.
func (p *Pool) Held(name string) (held bool) {
	p.locked(func() {
		if e := p.live(name); e != nil {
			_, _, held = p.count(e)
			held = held || p.sole[name]
		}
	})
	return held
}

// OnlyOn is the bytes of the objects that one member alone has.
func (p *Pool) OnlyOn(id group.ID) (bytes int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, e := range p.entries {
		if !p.isDoomed(name) && len(e.copies) == 1 && e.copies[0].on == id {
			bytes += e.size
		}
	}
	return bytes
}

// Whereabouts says which devices have any of some objects, and how.
func (p *Pool) Whereabouts(names []string) []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	found := map[string]bool{}
	for _, name := range names {
		for _, r := range cmp.Or(p.live(name), &entry{}).copies {
			kind := "a lease"
			if r.bad {
				kind = "a damaged copy"
			} else if r.hold {
				kind = "a hold"
			}
			found[kind+" on "+p.Group.Name(r.on)] = true
		}
	}
	return slices.Sorted(maps.Keys(found))
}

// Share is what one member keeps.
type Share struct {
	Held, Leased int64
	LeaseEnds    time.Time
}

// Shares returns those of the members that keep anything, and the bytes of all objects, each counted once.
func (p *Pool) Shares() (shares map[group.ID]Share, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	shares = map[group.ID]Share{}
	for name, e := range p.entries {
		if p.isDoomed(name) {
			continue
		}
		total += e.size
		for _, r := range e.copies {
			s := shares[r.on]
			if s.LeaseEnds = p.leaseEnds[r.on]; r.hold {
				s.Held += r.size
			} else {
				s.Leased += r.size
			}
			shares[r.on] = s
		}
	}
	return shares, total
}

// Holders returns the members that have a copy of anything, doomed or not, in order.
func (p *Pool) Holders() []group.ID {
	p.mu.Lock()
	defer p.mu.Unlock()
	holders := map[group.ID]bool{}
	for _, e := range p.entries {
		for _, r := range e.copies {
			holders[r.on] = true
		}
	}
	return slices.Sorted(maps.Keys(holders))
}
