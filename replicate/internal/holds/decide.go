package holds

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

func inOrder(contents []object.Content) []object.Content {
	slices.SortFunc(contents, func(a, b object.Content) int { return bytes.Compare(a.Hash[:], b.Hash[:]) })
	return slices.Compact(contents)
}

// survey says which contents the device owns, and of which it has a file at all. It needs deciding.
func (l *Ledger) survey(ctx context.Context, contents []object.Content) (own, present []bool, err error) {
	if len(contents) == 0 {
		return nil, nil, nil
	}
	stocks, err := l.Volume.Stock(ctx, contents)
	for i := 0; err == nil && i < len(contents); i++ {
		own = append(own, stocks[i] == wire.Stock_RESIDENT || stocks[i] == wire.Stock_PLACEHOLDER && l.Volume.Keeps(contents[i]))
		present = append(present, stocks[i] != wire.Stock_NONE)
	}
	return own, present, err
}

// Tend decides what follows from the changes so far: what leaves the cellar, which holds are not needed, and which are
// lacking. It reports whether the device has come to own anything. With discard unset, all stays in the cellar.
func (l *Ledger) Tend(ctx context.Context, discard bool) (gained bool, err error) {
	var dirty []object.Content
	l.locked(func() { dirty = inOrder(slices.Collect(maps.Keys(l.dirty))) })
	for contents := range slices.Chunk(dirty, perCall) {
		more, err := l.decide(ctx, contents, discard)
		if gained = gained || more; err != nil {
			return gained, err
		}
	}
	return gained, nil
}

func (l *Ledger) decide(ctx context.Context, contents []object.Content, discard bool) (gained bool, err error) {
	l.deciding.Lock()
	defer l.deciding.Unlock()
	if err := l.Journal.Commit(); err != nil { // a hold that has ended must stay so
		return false, err
	}
	var unneeded, needed, forgotten []object.Content
	l.locked(func() {
		for _, content := range contents {
			if delete(l.dirty, content); l.entry(content).needed() || !discard {
				needed = append(needed, content)
			} else {
				unneeded = append(unneeded, content)
			}
		}
	})
	err = l.Volume.Discard(ctx, unneeded, needed)
	own, present, failure := l.survey(ctx, contents)
	l.mu.Lock()
	for i, content := range contents {
		if err != nil || failure != nil {
			l.dirty[content] = struct{}{}
			continue
		}
		e := l.entry(content)
		gained, e.own = gained || own[i] && !e.own, own[i]
		switch delete(l.unheld, content); {
		case e.giving > 0:
		case e.own || !e.needed() && !present[i] || content.Size == 0:
			for _, id := range slices.Clone(e.held) {
				l.noteBorrowed(id, content, void)
			}
			if !e.needed() && !present[i] && len(e.void) == 0 {
				delete(l.entries, content)
				forgotten = append(forgotten, content)
			}
		case !l.lasting(e):
			l.unheld[content] = struct{}{}
		default:
			l.relyOnly(content, slices.DeleteFunc(slices.Clone(e.held), func(id roster.ID) bool { return l.account(id).leaving }))
		}
	}
	l.mu.Unlock()
	if l.Forgotten != nil && len(forgotten) > 0 {
		l.Forgotten(forgotten)
	}
	return gained, errors.Join(err, failure, l.Journal.Commit())
}

// Unheld returns the content that it needs, does not own, and has no lasting hold on.
func (l *Ledger) Unheld() (contents []object.Content) {
	l.locked(func() { contents = inOrder(slices.Collect(maps.Keys(l.unheld))) })
	return contents
}
