package pool

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	// An entry of the ledger is an object's copies, or under termPrefix and a device, when its leases end.
	termPrefix   = "term/"
	replicaBytes = 32 + 4 + 1
	flagHold     = 1
	flagBad      = 2

	namesPerCall = 4096
)

// record follows any change of an object's copies. It needs mu.
func (p *Pool) record(name string) {
	e := p.entries[name]
	if e == nil || len(e.copies) == 0 {
		p.Ledger.Delete(name)
		return
	}
	e.resize()
	var data []byte
	for _, r := range e.copies {
		var flags byte
		if r.hold {
			flags |= flagHold
		}
		if r.bad {
			flags |= flagBad
		}
		data = append(binary.LittleEndian.AppendUint32(append(data, roster.KeyOf(r.on)...), uint32(r.size)), flags)
	}
	p.Ledger.Put(name, data)
}

func (p *Pool) load() {
	for name, data := range p.Ledger.All() {
		if id, isTerm := strings.CutPrefix(name, termPrefix); isTerm && len(data) == 8 {
			p.leaseEnds[id] = time.Unix(int64(binary.LittleEndian.Uint64(data)), 0)
		} else if !isTerm && len(data)%replicaBytes == 0 {
			e := &entry{mark: lend.Mark(name), since: p.Group.Now()}
			for one := range slices.Chunk(data, replicaBytes) {
				r := replica{on: roster.IDOf(one[:32]), size: int64(binary.LittleEndian.Uint32(one[32:])), hold: one[36]&flagHold != 0, bad: one[36]&flagBad != 0}
				e.copies = append(e.copies, r)
			}
			e.resize()
			p.entries[name] = e
		}
	}
}

// leased takes note that a member's leases run for so long.
func (p *Pool) leased(id group.ID, term time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before, ends := p.leaseEnds[id], p.Group.Now().Add(term)
	if p.leaseEnds[id] = ends; term > 0 && ends.Sub(before).Abs() > time.Minute {
		p.Ledger.Put(termPrefix+id, binary.LittleEndian.AppendUint64(nil, uint64(ends.Unix())))
	}
}

// Meet greets a member, and brings the ledger level with its shelf. With thorough, it does not go by the digest.
// It renews the leases there at half their life.
func (p *Pool) Meet(ctx context.Context, id group.ID, thorough bool) error {
	before := p.Group.Standing(id)
	state, err := p.Group.Greet(ctx, id)
	if err != nil {
		return err
	}
	digest, _, _ := p.summary(id)
	changed := false
	if thorough || digest != state.Shelf {
		if changed, err = p.relist(ctx, id); err != nil {
			return err
		}
	}
	term, left := p.Terms().Lease, time.Duration(min(max(state.LeaseSeconds, 0), lend.Seconds(p.Terms().Lease)))*time.Second
	_, anyCopy, anyLease := p.summary(id)
	if anyLease && left < term/2 {
		if p.shelf(id).Call(ctx, func(c *link.Client) error { return c.Renew(ctx, lend.Seconds(term)) }) == nil {
			left = term
		}
	}
	p.leased(id, left)
	p.locked(func() { changed, p.heard[id] = changed || !p.heard[id], true })
	back := !before.Up || before.Back
	if changed || back && (anyCopy || state.Room > 0) || state.Room > before.State.Room && before.State.Room < 32<<20 {
		p.Changed()
	}
	return nil
}

// MeetAll meets every member, and this device itself.
func (p *Pool) MeetAll(ctx context.Context) { p.meetAll(ctx, false) }

// ListAll is MeetAll that has each member look at its disk.
func (p *Pool) ListAll(ctx context.Context) { p.meetAll(ctx, true) }

func (p *Pool) meetAll(ctx context.Context, thorough bool) {
	p.Prune()
	all := append(p.Group.Others(), p.Group.Self)
	p.Group.Each(len(all), func(i int) { _ = p.Meet(ctx, all[i], thorough) }) // a failure shows in the member's standing
}

// Prune forgets the copies on devices that are no longer members.
func (p *Pool) Prune() {
	gone := slices.DeleteFunc(p.Holders(), func(id group.ID) bool { return id == p.Group.Self || p.Group.Roster().Member(id) != nil })
	if len(gone) == 0 {
		return
	}
	p.locked(func() {
		for _, name := range p.names() {
			for _, id := range gone {
				p.unset(name, id)
			}
		}
	})
	p.Changed()
}

// Unheard returns the members whose shelves have not been seen since the pool was opened, or since Doubt.
func (p *Pool) Unheard() []group.ID {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(p.Group.Others(), func(id group.ID) bool { return p.heard[id] })
}

// Doubt makes every member unheard.
func (p *Pool) Doubt() { p.locked(func() { clear(p.heard) }) }

func (p *Pool) summary(id group.ID) (digest int64, anyCopy, anyLease bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, e := range p.entries {
		if i := e.find(id); i >= 0 {
			r := e.copies[i]
			digest, anyCopy, anyLease = digest^lend.Marked(e.mark, r.size, !r.hold), true, anyLease || !r.hold && !p.isDoomed(name)
		}
	}
	return digest, anyCopy, anyLease
}

func (p *Pool) relist(ctx context.Context, id group.ID) (changed bool, err error) {
	var began int64
	p.locked(func() { began = p.stamp })
	objects, err := p.shelf(id).Objects(ctx, "")
	if err != nil {
		return false, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	listed := map[string]bool{}
	for _, o := range objects {
		listed[o.Name] = true
		r, known := replica{}, false
		if e := p.entries[o.Name]; e != nil && e.find(id) >= 0 {
			r, known = e.copies[e.find(id)], true
		}
		if !known || r.stamp <= began && (r.hold == o.Lease || r.size != o.Size) {
			p.set(o.Name, replica{on: id, hold: !o.Lease, size: o.Size, bad: r.bad && r.size == o.Size})
			changed = changed || !p.isDoomed(o.Name)
		}
	}
	for _, name := range p.names() {
		if e := p.entries[name]; e.find(id) >= 0 && !listed[name] && e.copies[e.find(id)].stamp <= began {
			p.unset(name, id)
			changed = changed || !p.isDoomed(name)
		}
	}
	return changed, nil
}

// Release has the members that are up delete their copies of doomed objects.
func (p *Pool) Release(ctx context.Context) {
	due := map[group.ID][]string{}
	p.locked(func() {
		for name := range p.doomed {
			if e := p.entries[name]; e != nil {
				for _, r := range e.copies {
					due[r.on] = append(due[r.on], name)
				}
			}
		}
	})
	p.release(ctx, due, false)
}

func (p *Pool) release(ctx context.Context, due map[group.ID][]string, leasesOnly bool) {
	p.inBatches(due, func(id group.ID, names []string) {
		if p.shelf(id).Call(ctx, func(c *link.Client) error { return c.Release(ctx, names, leasesOnly) }) != nil {
			return
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, name := range names {
			if e := p.entries[name]; e != nil && e.find(id) >= 0 && (!leasesOnly || !e.copies[e.find(id)].hold) {
				p.unset(name, id)
			}
		}
	})
}

// inBatches runs do on the names of each member that is up, the members side by side.
func (p *Pool) inBatches(names map[group.ID][]string, do func(id group.ID, names []string)) {
	var ids []group.ID
	for id := range names {
		if p.Group.Standing(id).Up {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	p.Group.Each(len(ids), func(i int) {
		slices.Sort(names[ids[i]])
		for some := range slices.Chunk(names[ids[i]], namesPerCall) {
			do(ids[i], some)
		}
	})
}
