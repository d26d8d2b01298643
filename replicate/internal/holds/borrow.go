package holds

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// calling runs calls to a device, and what follows from their answers, while no other does.
func (l *Ledger) calling(id roster.ID, do func(a *account) error) error {
	var a *account
	l.locked(func() { a = l.account(id) })
	a.calling.Lock()
	defer a.calling.Unlock()
	return do(a)
}

// noting runs do under both locks, and makes what it notes durable.
func (l *Ledger) noting(do func()) error {
	l.deciding.Lock()
	defer l.deciding.Unlock()
	l.locked(do)
	return l.Journal.Commit()
}

// borrow returns the content on which a device has granted a hold.
func (l *Ledger) borrow(ctx context.Context, id roster.ID, contents []object.Content, ownOnly bool) (granted []object.Content, err error) {
	for some := range slices.Chunk(contents, perCall) {
		err := l.calling(id, func(a *account) error {
			answer, err := l.Lenders.Borrow(ctx, id, encode(some), ownOnly)
			if err != nil {
				return err
			} else if len(answer.Granted) != len(some) {
				return errContents
			}
			return l.noting(func() {
				a.theirTicket = answer.Ticket
				for i, content := range some {
					if answer.Granted[i] == 1 {
						granted, l.dirty[content] = append(granted, content), struct{}{}
						l.noteBorrowed(id, content, held)
					}
				}
			})
		})
		if err != nil {
			return nil, err
		}
	}
	return granted, nil
}

// Secure asks a device for holds on those of some contents that are not grounded. They must be needed.
func (l *Ledger) Secure(ctx context.Context, id roster.ID, contents []object.Content) error {
	var leaves, relied []object.Content
	l.deciding.Lock()
	l.locked(func() {
		contents = inOrder(slices.DeleteFunc(slices.Clone(contents), func(c object.Content) bool { return l.lasting(l.entry(c)) }))
	})
	own, _, err := l.survey(ctx, contents)
	l.locked(func() {
		for i := 0; err == nil && i < len(contents); i++ {
			e := l.entry(contents[i])
			switch e.own = own[i]; {
			case e.own || slices.Contains(e.held, id):
			case len(e.lent)+len(e.held) == 0:
				leaves = append(leaves, contents[i])
			default:
				relied = append(relied, contents[i])
			}
		}
	})
	if l.deciding.Unlock(); err == nil {
		_, err = l.borrow(ctx, id, leaves, false)
	}
	if err == nil {
		relied, err = l.borrow(ctx, id, relied, true)
	}
	if err == nil && len(relied) > 0 {
		err = l.noting(func() {
			for _, content := range relied {
				l.relyOnly(content, []roster.ID{id})
			}
		})
	}
	return err
}

// relyOnly voids the holds that are not at some owners, since the others may since have come to rely on this device.
// It needs both locks.
func (l *Ledger) relyOnly(content object.Content, owners []roster.ID) {
	for _, id := range slices.Clone(l.entry(content).held) {
		if !slices.Contains(owners, id) {
			l.noteBorrowed(id, content, void)
		}
	}
}

// Give asks some devices, in turn, for up to so many holds on content that this one owns. Until done, which comes after
// its own copies have gone or have been kept, it is an owner of none of that.
func (l *Ledger) Give(ctx context.Context, contents []object.Content, owners []roster.ID, holds int) (given map[object.Content][]roster.ID, done func()) {
	contents, given = inOrder(slices.Clone(contents)), map[object.Content][]roster.ID{}
	count := func(change int32) {
		l.deciding.Lock()
		defer l.deciding.Unlock()
		l.locked(func() {
			for _, content := range contents {
				l.entry(content).giving += change
				l.dirty[content] = struct{}{}
			}
		})
	}
	if l.locked(func() {
		owners = slices.DeleteFunc(slices.Clone(owners), func(id roster.ID) bool { return l.leaving || l.account(id).leaving })
	}); len(owners) == 0 || len(contents) == 0 {
		return nil, func() {}
	}
	count(1)
	for _, id := range owners {
		granted, _ := l.borrow(ctx, id, slices.DeleteFunc(slices.Clone(contents), func(c object.Content) bool { return len(given[c]) >= holds }), true) // the next may do
		for _, content := range granted {
			given[content] = append(given[content], id)
		}
	}
	if l.noting(func() {
		for content, owners := range given {
			l.relyOnly(content, owners)
		}
	}) != nil {
		given = nil
	}
	return given, func() { count(-1) }
}

// SetLender says whether the holds at a device are to go elsewhere.
func (l *Ledger) SetLender(id roster.ID, leaving bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if a := l.account(id); a.leaving != leaving {
		a.leaving = leaving
		for _, content := range l.where(func(e *entry) bool { return slices.Contains(e.held, id) }) {
			l.dirty[content] = struct{}{}
		}
	}
}

// Lose forgets the holds at a device that keeps none any more.
func (l *Ledger) Lose(id roster.ID) error {
	return l.calling(id, func(a *account) error { return l.level(id, a, &peerwire.Holds{}, nil) })
}

// level takes a device's word for which holds there are. One that is new to the ledger is not relied on.
func (l *Ledger) level(id roster.ID, a *account, answer *peerwire.Holds, theirs []object.Content) error {
	return l.noting(func() {
		if a.theirTicket = answer.Ticket; a.borrowedDigest == answer.Digest {
			return
		}
		listed := map[object.Content]bool{}
		for _, content := range theirs {
			if listed[content] = true; !slices.Contains(l.entry(content).held, id) {
				l.dirty[content] = struct{}{}
				l.noteBorrowed(id, content, void)
			}
		}
		for _, content := range l.where(func(e *entry) bool { return slices.Contains(e.held, id) || slices.Contains(e.void, id) }) {
			if !listed[content] {
				l.dirty[content] = struct{}{}
				l.noteBorrowed(id, content, gone)
			}
		}
	})
}

// releasable returns the void holds at a device whose content has been seen to do without. With all, it is every hold.
func (l *Ledger) releasable(id roster.ID, all bool) (contents []object.Content) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if all {
		return l.where(func(e *entry) bool { return slices.Contains(e.held, id) || slices.Contains(e.void, id) })
	}
	return inOrder(slices.DeleteFunc(slices.Collect(maps.Keys(l.account(id).void)), func(content object.Content) bool {
		_, dirty := l.dirty[content]
		_, unheld := l.unheld[content]
		return dirty || unheld
	}))
}

// Owes reports whether there are holds to give back to a device.
func (l *Ledger) Owes(id roster.ID) bool { return len(l.releasable(id, false)) > 0 }

// Settle gives back the holds at a device that are not needed, or all, and makes sure that the two agree on the rest.
func (l *Ledger) Settle(ctx context.Context, id roster.ID, all bool) error {
	return l.calling(id, func(a *account) error {
		for refusals := 0; refusals < 3; {
			var ticket int64
			if err := l.noting(func() { ticket = a.theirTicket }); err != nil { // that they are void must be durable
				return err
			}
			contents := l.releasable(id, all)
			some, agreed := contents[:min(len(contents), perCall)], false
			answer, err := l.Lenders.GiveBack(ctx, id, encode(some), ticket)
			if err != nil {
				return err
			} else if answer.Ticket != ticket {
				refusals++
			}
			if err = l.noting(func() {
				for i := 0; answer.Ticket == ticket && i < len(some); i++ {
					l.dirty[some[i]] = struct{}{}
					l.noteBorrowed(id, some[i], gone)
				}
				a.theirTicket, agreed = answer.Ticket, a.borrowedDigest == answer.Digest
			}); err == nil && !agreed {
				err = l.relist(ctx, id, a)
			}
			if err != nil || len(contents) == 0 || len(some) == len(contents) && answer.Ticket == ticket {
				return err
			}
		}
		return errors.New("it does not take its holds back")
	})
}

func (l *Ledger) relist(ctx context.Context, id roster.ID, a *account) error {
	answer, encoded, err := l.Lenders.Borrowed(ctx, id)
	if err != nil {
		return err
	}
	theirs, ok := decode(encoded)
	if !ok {
		return errContents
	}
	return l.level(id, a, answer, theirs)
}
