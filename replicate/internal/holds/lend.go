package holds

import (
	"context"
	"errors"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

var errContents = errors.New("a list of contents is malformed")

// answer needs mu.
func (l *Ledger) answer(id roster.ID) *peerwire.Holds {
	return &peerwire.Holds{Digest: l.account(id).lentDigest, Ticket: l.account(id).ownTicket, Granted: []byte{}}
}

// Grant answers a borrow.
func (l *Ledger) Grant(ctx context.Context, caller roster.ID, encoded []byte, ownOnly bool) (answer *peerwire.Holds, err error) {
	contents, ok := decode(encoded)
	if !ok {
		return nil, errContents
	}
	var unsound map[object.Content]bool
	if ownOnly { // the caller may give up its own copy
		if unsound, err = l.unsound(ctx, contents); err != nil {
			return nil, err
		}
	}
	l.deciding.Lock()
	defer l.deciding.Unlock()
	if l.closed {
		return nil, errors.New("it is stopping its sync")
	}
	own, _, err := l.survey(ctx, contents)
	if err != nil {
		return nil, err
	}
	l.locked(func() {
		granted := make([]byte, len(contents))
		for i, content := range contents {
			e := l.entries[content]
			if e == nil {
				e = new(entry)
			}
			elsewhere := slices.ContainsFunc(e.held, func(id roster.ID) bool { return id != caller })
			if own[i] && !unsound[content] && e.giving == 0 && !l.leaving || !ownOnly && (own[i] || elsewhere) {
				granted[i] = 1
				l.noteLent(caller, content, true)
			}
		}
		l.account(caller).ownTicket = l.Random()
		answer = l.answer(caller)
		answer.Granted = granted
	})
	return answer, l.Journal.Commit()
}

// unsound looks at the copies of those contents that the device has only as placeholders. That may call other devices.
func (l *Ledger) unsound(ctx context.Context, contents []object.Content) (map[object.Content]bool, error) {
	stocks, err := l.Volume.Stock(ctx, contents)
	if err != nil {
		return nil, err
	}
	var placeholders []object.Content
	for i, stock := range stocks {
		if stock == wire.Stock_PLACEHOLDER {
			placeholders = append(placeholders, contents[i])
		}
	}
	return l.Volume.Unsound(ctx, placeholders), nil
}

// TakeBack answers a giveBack. It ignores one that was made before the last grant, which it might undo.
func (l *Ledger) TakeBack(caller roster.ID, encoded []byte, ticket int64) (answer *peerwire.Holds, err error) {
	contents, ok := decode(encoded)
	if !ok {
		return nil, errContents
	}
	l.deciding.Lock()
	defer l.deciding.Unlock()
	l.locked(func() {
		for i := 0; i < len(contents) && ticket == l.account(caller).ownTicket; i++ {
			l.noteLent(caller, contents[i], false)
		}
		answer = l.answer(caller)
	})
	return answer, l.Journal.Commit()
}

// Lent answers borrowed.
func (l *Ledger) Lent(caller roster.ID) (*peerwire.Holds, []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.answer(caller), encode(l.where(func(e *entry) bool { return slices.Contains(e.lent, caller) }))
}

// where needs mu.
func (l *Ledger) where(wanted func(*entry) bool) (contents []object.Content) {
	for content, e := range l.entries {
		if wanted(e) {
			contents = append(contents, content)
		}
	}
	return inOrder(contents)
}

// Release ends all that it holds for a device.
func (l *Ledger) Release(id roster.ID) {
	l.deciding.Lock()
	defer l.deciding.Unlock()
	l.locked(func() {
		for _, content := range l.where(func(e *entry) bool { return slices.Contains(e.lent, id) }) {
			l.noteLent(id, content, false)
		}
	})
}

// SetLeaving makes the device take no further holds for a contraction, and grant none for one. With closed it grants none
// for any purpose.
func (l *Ledger) SetLeaving(leaving, closed bool) {
	l.deciding.Lock()
	defer l.deciding.Unlock()
	l.locked(func() { l.leaving, l.closed = leaving, closed })
}
