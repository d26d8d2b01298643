package backup

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/newer"
)

const (
	usualCopies = 2
	// A destination is looked at so often while copies are lacking or it has failed, and otherwise.
	tendSoon, tendLate = 2 * time.Second, 10 * time.Minute
)

// remotes counts those that take backups.
func remotes(settings config.Config) int {
	return len(slices.DeleteFunc(slices.Clone(settings.Remotes), func(r config.Remote) bool {
		return r.PolicyOnly || !toRemotes(settings) && !settings.IsCloudlet(r.Name)
	}))
}

func (b *Backups) copiesAt(d *destination) int { return b.wants(d)(config.Normal) }

// wants gives the copies that an item is to have at a destination. Each remote has one, and the peers the rest, but at
// least one if any lends.
func (b *Backups) wants(d *destination) func(config.Priority) int {
	settings, lenders := b.Volume.Settings(), 0
	if d.peers != nil {
		lenders = d.peers.Lenders()
	}
	elsewhere := remotes(settings)
	return func(priority config.Priority) int {
		switch {
		case settings.IsCloudlet(d.Name):
			return 1
		case settings.Backup == nil, d.PolicyOnly, d.peers == nil && !toRemotes(settings):
			return 0
		case d.peers == nil:
			return 1
		case lenders == 0 && elsewhere >= max(1, settings.Backup.Copies):
			return 0
		}
		// Only copies that were asked for by number are wanted although there is nowhere to put them.
		return max(1, min(cmp.Or(settings.Backup.Copies, usualCopies)+int(priority)-elsewhere, max(lenders, settings.Backup.Copies-elsewhere)))
	}
}

// A survey is how well a destination has one backup.
type survey struct {
	// least is the fewest copies of anything that has too few, or a large number.
	least int
	// lacking counts the items with too few, or all if the manifest has.
	lacking int64
	// wanted is how many copies each object is to have.
	wanted map[string]int
}

func (d *destination) survey(k *kept, wants func(config.Priority) int) survey {
	s, copies := survey{least: 1 << 30, wanted: map[string]int{}}, map[string]int{"": 0}
	count := func(name string) int {
		if _, known := copies[name]; !known {
			if copies[name] = 1; d.peers != nil {
				copies[name] = d.peers.Device.Pool.Copies(name)
			}
		}
		return copies[name]
	}
	top, short := config.Normal, false
	want := func(name string, priority config.Priority) { // "" is an object that is nowhere
		if s.wanted[name] = max(s.wanted[name], wants(priority)); count(name) < wants(priority) {
			s.least, short = min(s.least, count(name)), true
		}
	}
	trace := func(n need, priority config.Priority) {
		if d.peers == nil && !d.Holds(n.content) || d.peers != nil && !d.peers.Trace(n.content, func(packs []string) {
			want(slices.MaxFunc(append(packs, ""), func(a, b string) int { return cmp.Compare(count(a), count(b)) }), priority)
		}) {
			want("", priority)
		}
	}
	for _, n := range k.needs {
		if short, top = false, max(top, n.priority); !n.list {
			if trace(n, n.priority); short {
				s.lacking++
			}
		}
	}
	if short = false; k.unreadable != nil {
		want("", top)
	}
	want(k.name, top)
	for _, n := range k.needs {
		if n.list {
			trace(n, top)
		}
	}
	if short && k.head != nil {
		s.lacking = max(s.lacking, k.head.Items, 1)
	}
	return s
}

// tend asks for the copies that the newest backup needs, and gives up the older ones that are no safer.
func (b *Backups) tend(ctx context.Context, d *destination) {
	began, wants := time.Now(), b.wants(d)
	d.stirred.Store(false)
	err := b.load(ctx, d)
	var s survey
	newest := d.newest()
	if newest != nil {
		s = d.survey(newest, wants)
	}
	if s.least == 0 { // only another round can make up for that
		d.level = level{}
	}
	if d.peers != nil {
		d.peers.Want(s.wanted)
	}
	if err == nil && newest != nil && newest.head.Author == b.memory.Author && wants(config.Normal) > 0 {
		err = b.retire(ctx, d, newest, s.least, wants)
	}
	d.calmUntil = time.Now().Add(idleness * time.Since(began))
	unsettled := (len(d.kept) > 1 || !b.knows(d)) && d.tooNew() == nil
	if d.dueAt = d.calmUntil.Add(tendLate); err != nil || s.lacking > 0 || unsettled || b.memory.Recovery.isOpen() {
		d.dueAt = d.calmUntil.Add(tendSoon)
	}
	b.publish(d, s, err)
}

func (b *Backups) retire(ctx context.Context, d *destination, newest *kept, least int, wants func(config.Priority) int) error {
	for _, k := range slices.Backward(slices.Clone(d.kept)) {
		if _, author, _ := parseHeadName(k.name); k == newest || author != b.memory.Author && b.memory.Recovery.isOpen() {
			continue
		} else if k.name > newest.name && !k.isLost() || errors.Is(k.unreadable, newer.Err) {
			continue // it is more recent and only out of reach, or a later release can read it
		}
		k.sightings = nil
		if s := d.survey(k, wants); s.least > least {
			least = s.least
		} else if err := b.drop(ctx, d, k); err != nil {
			return err
		}
	}
	return nil
}

func (b *Backups) drop(ctx context.Context, d *destination, k *kept) error {
	err := d.Objects().Delete(ctx, path.Join(d.Directory(), k.name))
	if err == nil {
		d.kept = slices.DeleteFunc(d.kept, func(other *kept) bool { return other == k })
		d.owed.Store(true)
	}
	return err
}
