package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
)

const (
	// retryAfter is how soon a member that is down is tried again, and lookEvery how often all are asked what they have.
	retryAfter = 200 * time.Millisecond
	lookEvery  = time.Second
	// untimed is the bandwidth of a member that has not been timed. It is high, so that it will be.
	untimed = 1 << 30
)

// copyOn is a member's copy without its trailer.
type copyOn struct{ lend.Shelf }

func (c copyOn) Stat(ctx context.Context, name string) (objstore.Info, error) {
	info, err := c.Shelf.Stat(ctx, name)
	info.Size = max(0, info.Size-lend.TrailerBytes)
	info.DiskBytes = info.Size
	return info, err
}

// choose returns the holder that is likely to deliver so many bytes soonest, and whether another is up too. A bad copy
// comes after the sound ones, and a member that is down last.
func (p *Pool) choose(name string, bytes int, tried []group.ID) (best group.ID, others bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.live(name)
	if e == nil {
		return "", false
	}
	least, up := 0.0, 0
	for _, r := range e.copies {
		s := p.Group.Standing(r.on)
		if slices.Contains(tried, r.on) || !s.Up && p.Group.Now().Sub(s.TriedAt) < retryAfter {
			continue
		}
		seconds := s.Latency.Seconds() + float64(p.reading[r.on]+bytes)/cmp.Or(s.Bandwidth, untimed)
		if !s.Up {
			seconds += 2e6
		} else if up++; !p.sound(e, r) {
			seconds += 1e6
		}
		if best == "" || seconds < least {
			best, least = r.on, seconds
		}
	}
	if best != "" {
		p.reading[best] += bytes
	}
	return best, up > 1
}

// FromAny implements object.Scattered.
func (p *Pool) FromAny(ctx context.Context, name string, bytes int, read func(objstore.Store) error) error {
	var tried []group.ID
	var damage error
	for looked := false; ctx.Err() == nil; {
		id, others := p.choose(name, bytes, tried)
		if id == "" && !looked && p.mayLook() { // it may have been handed on
			looked = true
			p.MeetAll(ctx)
			continue
		} else if id == "" {
			return p.unreadable(name, damage)
		}
		shelf := lend.Shelf{Group: p.Group, Device: id, Stall: p.Terms().Stall}
		if others {
			shelf.Stall = min(shelf.Stall, p.Group.Standing(id).Hedge())
		}
		err := read(copyOn{shelf})
		p.locked(func() { p.reading[id] -= bytes })
		if tried = append(tried, id); err == nil {
			return nil
		} else if _, silent := errors.AsType[group.Unanswered](err); !silent && ctx.Err() == nil {
			damage = fmt.Errorf("on %s, %w", p.Group.Name(id), err)
			p.blame(name, id, err)
		}
	}
	return ctx.Err()
}

// FromEach implements object.Copies.
func (p *Pool) FromEach(ctx context.Context, name string, _ int64, read func(objstore.Store) error) (damage []error, sound int) {
	holders, _ := p.sources(name)
	for _, id := range holders {
		err := read(copyOn{lend.Shelf{Group: p.Group, Device: id, Stall: p.Terms().Stall}})
		if err == nil {
			sound++
		} else if errors.Is(err, object.ErrDamaged) && ctx.Err() == nil {
			damage = append(damage, fmt.Errorf("on %s, %w", p.Group.Name(id), err))
			p.blame(name, id, err)
		}
	}
	return damage, sound
}

// blame takes note of a copy that is missing or wrong.
func (p *Pool) blame(name string, id group.ID, err error) {
	missing, wrong := errors.Is(err, objstore.ErrNotFound), errors.Is(err, object.ErrDamaged) || errors.Is(err, objstore.ErrShort)
	p.locked(func() {
		if e := p.entries[name]; missing {
			p.unset(name, id)
		} else if wrong && e != nil && e.find(id) >= 0 {
			e.copies[e.find(id)].bad = true
			p.record(name)
		}
	})
	if missing || wrong {
		p.Changed()
	}
}

func (p *Pool) mayLook() (may bool) {
	p.locked(func() {
		if may = p.Group.Now().Sub(p.lookedAt).Abs() >= lookEvery; may {
			p.lookedAt = p.Group.Now()
		}
	})
	return may
}

// unreadable blames a holder that is down, if there is one, since that may pass.
func (p *Pool) unreadable(name string, damage error) error {
	var down []group.ID
	p.locked(func() {
		if e := p.live(name); e != nil {
			for _, r := range e.copies {
				if !p.Group.Standing(r.on).Up {
					down = append(down, r.on)
				}
			}
		}
	})
	if len(down) > 0 {
		return p.Unreachable(down)
	}
	return cmp.Or(damage, objstore.ErrNotFound)
}

// Unreachable is the error for members that are down.
func (p *Pool) Unreachable(down []group.ID) error {
	u := &keeping.Unreachable{}
	var causes []string
	for _, id := range down {
		s := p.Group.Standing(id)
		if s.Cause == nil {
			s.Cause, s.DownSince = errors.New("it has not answered yet"), p.Group.Now()
		}
		if until := s.DownSince.Add(p.Terms().Stall); until.After(u.Until) {
			u.Until = until
		}
		causes = append(causes, fmt.Sprintf("peer %q is unreachable (%v)", p.Group.Name(id), s.Cause))
	}
	u.Message = strings.Join(causes[:min(len(causes), 3)], ", and ") + "; check it, then retry"
	return u
}

// Reachable implements object.Scattered.
func (p *Pool) Reachable(name string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.live(name)
	return e != nil && slices.ContainsFunc(e.copies, func(r replica) bool { return p.sound(e, r) && p.Group.Standing(r.on).Up })
}

// Get implements objstore.Store.
func (p *Pool) Get(ctx context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	return p.FromAny(ctx, name, len(dst), func(from objstore.Store) error { return from.Get(ctx, name, offset, dst, pace) })
}

// Stat implements objstore.Store. It asks a holder, but waits for none that is known to be down.
func (p *Pool) Stat(ctx context.Context, name string) (info objstore.Info, err error) {
	if !p.Reachable(name) {
		if err := p.unreadable(name, nil); !errors.Is(err, objstore.ErrNotFound) {
			return info, err
		}
	}
	err = p.FromAny(ctx, name, 0, func(from objstore.Store) (err error) {
		info, err = from.Stat(ctx, name)
		return err
	})
	return info, err
}
