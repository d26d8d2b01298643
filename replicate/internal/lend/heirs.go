package lend

import (
	"context"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// Follow acts on the roster: it gives each heir its holds, and then clears the shelves that are released.
func (l *Lender) Follow(ctx context.Context) error {
	if l.followed.Load() == l.Group.Roster() {
		return nil
	}
	return l.change(func() error { return l.follow(ctx, l.Group.Roster()) })
}

func (l *Lender) follow(ctx context.Context, r *roster.Roster) error {
	for _, recovery := range r.Recoveries() {
		l.mu.Lock()
		served := slices.Contains(l.memory.Served, recovery)
		l.mu.Unlock()
		if served {
			continue
		}
		objects, err := l.List(ctx, recovery.Lost, "")
		if err == nil {
			err = l.bequeath(ctx, recovery.Lost, recovery.Heir, objects...)
		}
		if err != nil {
			return fmt.Errorf("%s cannot be given what %s had here: %w", r.Name(recovery.Heir), r.Name(recovery.Lost), err)
		} else if err := l.remember(func(m *memory) { m.Served = append(m.Served, recovery) }); err != nil {
			return err
		}
	}
	for _, d := range r.All() {
		if d.Released && !l.released[d.ID] {
			if err := l.Disk.RemoveDir(d.ID); err != nil {
				return err
			}
			l.used.Store(l.Disk.Usage())
			l.Recount(d.ID)
		}
		l.released[d.ID] = d.Released
	}
	l.followed.Store(r)
	return nil
}

// bequeath takes no disk, and leaves the lost device's own shelf as it is, in case that device is not lost after all.
func (l *Lender) bequeath(ctx context.Context, lost, heir group.ID, objects ...*peerwire.Object) error {
	if len(objects) == 0 {
		return nil
	}
	links := map[string]string{}
	for _, o := range objects {
		links[heir+"/"+o.Name] = spelled(lost+"/"+o.Name, o.Lease)
	}
	defer l.Recount(heir)
	if err := l.makeDir(ctx, heir); err != nil {
		return err
	}
	return l.Disk.Link(heir, links)
}

// passToHeirs is for an object that is handed over by a lender that may not have heard of a recovery. It needs writing.
func (l *Lender) passToHeirs(ctx context.Context, owner group.ID, name string) error {
	r := l.Group.Roster()
	if !slices.ContainsFunc(r.Recoveries(), func(one roster.Recovery) bool { return one.Lost == owner }) {
		return nil
	}
	for _, d := range r.All() {
		if d.ID == owner || d.Released || !slices.Contains(r.Forebears(d.ID), owner) {
			continue
		}
		object, err := l.Stat(ctx, owner, name)
		if err == nil {
			err = l.bequeath(ctx, owner, d.ID, object)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
