package runtime

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A census is the content that keepers may hold.
type census struct {
	// placeholders are those now, or after a power cut. Of the other items, leaning need no copy in the store.
	placeholders, copies, leaning []counted
	// guarded are the copies that stand in for parity, or that a damaged item is still to be repaired from.
	guarded []counted
}

type counted struct {
	id      int64
	content object.Content
}

// awaitScan returns when the shim has reported all that it can, and says what it could not.
func (v *volume) awaitScan(ctx context.Context) (unreadable *string, err error) {
	for complete := false; err == nil && !complete; {
		err = v.flush(ctx, false)
		v.mu.Lock()
		complete, unreadable = v.complete, v.unreadable
		if v.mu.Unlock(); err == nil && !complete && !wake.Sleep(ctx, pause, nil) {
			err = ctx.Err()
		}
	}
	return unreadable, err
}

// census needs work, so that there are no new placeholders. With settle, expansions are first made final.
func (v *volume) census(ctx context.Context, settle bool) (c census, err error) {
	if err := v.flush(ctx, settle); err != nil {
		return c, err
	}
	v.mu.Lock()
	attachments := v.attachments
	switch {
	case !v.complete:
		err = errors.New("the shim has not reported every item yet")
	case v.unreadable != nil:
		err = errors.New("no objects are given up while " + *v.unreadable)
	case v.items.missing() > 0:
		err = errHeld
	}
	c.placeholders = make([]counted, 0, v.items.placeholders+v.items.states[stateRetained].Items)
	for it := range v.items.byID.All() {
		switch entry := (counted{it.ID, it.content}); {
		case it.damaged:
			err = errors.New("no objects are given up while a file's record is damaged; harmonium fsck names it")
		case it.placeholder:
			c.placeholders = append(c.placeholders, entry)
		case it.hashed && it.leaning:
			c.leaning = append(c.leaning, entry)
		case it.hashed:
			if !it.is(noted) {
				c.copies = append(c.copies, entry)
			}
			if it.content.Size <= smallItem && v.guard.setting.Load() != 0 || it.setback != nil && it.setback.reason == wire.Reason_DAMAGED {
				c.guarded = append(c.guarded, entry)
			}
		}
	}
	v.mu.Unlock()
	if err != nil {
		return census{}, err
	}
	// A deletion that is not yet durable could be undone by a power cut, and bring its placeholder back.
	err = v.flush(ctx, true)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil && attachments != v.attachments {
		err = errors.New("the shim started anew meanwhile")
	}
	// The retained copy of a placeholder can be reported after the news that the original was overwritten.
	for it := range v.items.byID.All() {
		if it.retained && it.placeholder {
			c.placeholders = append(c.placeholders, counted{it.ID, it.content})
		}
	}
	return c, err
}

// live tells, of the placeholders that have not moved, whether a keeper may be all that there is of each.
func (v *volume) live(k keeping.Keeper, placeholders []counted, moved map[int64]bool, copies ...iter.Seq[object.Content]) object.Live {
	keepers := v.holders()
	// A remote that is out of reach may claim to know anything.
	certain := slices.DeleteFunc(slices.Clone(keepers), func(other holder) bool {
		r, isRemote := other.(*remote)
		return isRemote && r.Health().Writing != nil
	})
	needed := func(content object.Content) bool {
		return !slices.ContainsFunc(keepers, func(other holder) bool { return other.Holds(content) }) &&
			(k.Knows(content) || !slices.ContainsFunc(certain, func(other holder) bool { return other.Knows(content) }))
	}
	return func(yield func(object.Content, bool) bool) {
		for _, c := range placeholders {
			if !moved[c.id] && !yield(c.content, needed(c.content)) {
				return
			}
		}
		for _, some := range copies {
			for content := range some {
				if !yield(content, false) {
					return
				}
			}
		}
	}
}
