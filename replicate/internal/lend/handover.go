package lend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

// Push puts the lender's copy of an object on another device, on its owner's behalf.
func (l *Lender) Push(ctx context.Context, owner group.ID, name string, to group.ID, term time.Duration) error {
	at, err := l.place(owner, name)
	if err != nil {
		return err
	}
	data, _, err := l.readWhole(ctx, at)
	if err != nil {
		return err
	} else if !Intact(name, data) {
		return fmt.Errorf("its copy is %w", object.ErrDamaged)
	}
	err = Shelf{Group: l.Group, Device: to, Owner: owner, Term: term}.Deliver(ctx, name, data)
	if err != nil && !errors.Is(err, objstore.ErrRefused) {
		return errors.New(err.Error()) // it says nothing of this device's copy
	}
	return err
}

// SetLeaving makes the lender take nothing more, or lets it again.
func (l *Lender) SetLeaving(leaving bool) {
	l.writing.Lock() // a put that is under way ends first
	defer l.writing.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leaving = leaving
}

// Excess is how much it keeps for others beyond what it lends.
func (l *Lender) Excess() int64 {
	lends := l.Space().Lends
	if l.Used() <= lends {
		return 0
	}
	return min(l.Kept(), l.Used()-l.Summary(l.Group.Self).Held-lends)
}

// Kept is how much it keeps for others.
func (l *Lender) Kept() (bytes int64) {
	for _, d := range l.Group.Roster().All() {
		if s := l.Summary(d.ID); d.ID != l.Group.Self {
			bytes += s.Held + s.Leased
		}
	}
	return bytes
}

// Shed hands objects on until it keeps no more than it lends, and says why if it cannot. With own, it hands on instead
// what others have handed back to this device.
func (l *Lender) Shed(ctx context.Context, own bool) error {
	enough := func() bool { return !own && l.Used()-l.Summary(l.Group.Self).Held <= l.Space().Lends }
	_ = l.change(func() error {
		l.evict(func() bool { return own || enough() })
		return nil
	})
	others := l.Group.Others()
	l.Group.Each(len(others), func(i int) { _, _ = l.Group.Greet(ctx, others[i]) }) // those who do not answer are not asked
	if err := l.Follow(ctx); err != nil {
		return err
	}
	var failure error
	for _, d := range l.Group.Roster().All() {
		if own != (d.ID == l.Group.Self) {
			continue
		}
		objects, err := l.List(ctx, d.ID, "")
		failure = cmp.Or(failure, err)
		for i := 0; i < len(objects) && !enough() && ctx.Err() == nil; i++ {
			failure = cmp.Or(failure, l.handOn(ctx, d.ID, objects[i].Name))
		}
	}
	if failure = cmp.Or(ctx.Err(), failure); failure == nil || enough() {
		return nil
	} else if own {
		return failure
	}
	return fmt.Errorf("%s that it keeps for others cannot be handed on: %w", size.Format(max(l.Excess(), 1)), failure)
}

// handOn gives one object to another device, and only then drops it.
func (l *Lender) handOn(ctx context.Context, owner group.ID, name string) error {
	at := owner + "/" + name
	l.writing.Lock()
	busy := l.giving[at]
	l.giving[at] = true
	l.writing.Unlock()
	if busy {
		return errors.New("a hand-over is under way")
	}
	handed := false
	defer l.change(func() error { //nolint:errcheck // what could not be removed is handed on again
		if delete(l.giving, at); handed {
			defer l.Recount(owner)
			return errors.Join(l.remove(at+leaseSuffix), l.remove(at))
		}
		return nil
	})
	data, lease, err := l.readWhole(ctx, at)
	if errors.Is(err, objstore.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	failure := fmt.Errorf("no other member that is within reach has room for what %s has here; bring one up, or have one lend more", l.Group.Name(owner))
	for _, taker := range l.takers(ctx, owner, name, lease) {
		shelf := Shelf{Group: l.Group, Device: taker, Owner: owner}
		if lease {
			shelf.Term = max(l.Term(owner), time.Second)
		}
		if err := shelf.Deliver(ctx, name, data); err == nil {
			handed = true
			return nil
		} else if ctx.Err() != nil {
			return err
		}
	}
	// A lease is only a backup of what its owner has, so it can go if that owner is seen to be alive.
	if lease && owner != l.Group.Self && l.Group.Call(ctx, owner, link.Stall, func(c *link.Client) error {
		_, err := c.Recommend(ctx)
		return err
	}) == nil {
		handed = true
		return nil
	}
	return failure
}

// takers returns whom to offer an object: first those who lack it, the roomiest first, so that it has as many copies as
// before. Then those who have it, and for a hold, last, its owner.
func (l *Lender) takers(ctx context.Context, owner group.ID, name string, lease bool) []group.ID {
	var lack, have []group.ID
	for _, id := range l.Group.Others() {
		if s := l.Group.Standing(id); id == owner || !s.Up || s.State.Lends == 0 {
			continue
		} else if _, err := (Shelf{Group: l.Group, Device: id, Owner: owner}).Stat(ctx, name); err == nil {
			have = append(have, id)
		} else if errors.Is(err, objstore.ErrNotFound) && s.State.Room > 0 {
			lack = append(lack, id)
		}
	}
	slices.SortStableFunc(lack, func(a, b group.ID) int {
		return cmp.Compare(l.Group.Standing(b).State.Room, l.Group.Standing(a).State.Room)
	})
	if !lease && owner != l.Group.Self && l.Group.Roster().Member(owner) != nil && l.Group.Standing(owner).Up {
		have = append(have, owner)
	}
	return append(lack, have...)
}
