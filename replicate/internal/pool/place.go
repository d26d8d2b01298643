package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

// pushStall is how long a member may take to put its copy on another.
const pushStall = 10 * time.Minute

type holdsKey struct{}

// WithHolds makes what is put under a context holds. Otherwise it is one lease.
func WithHolds(ctx context.Context) context.Context { return context.WithValue(ctx, holdsKey{}, true) }

// candidates returns the members that could take a copy, the best first.
func (p *Pool) candidates(name string, size int64) []group.ID {
	ranked := p.Rank()
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.entries[name]
	return slices.DeleteFunc(ranked, func(id group.ID) bool {
		s := p.Group.Standing(id)
		if e == nil || e.find(id) < 0 {
			return !s.Up || s.State.Room < size
		}
		return !s.Up || s.State.Lends == 0 || p.sound(e, e.copies[e.find(id)])
	})
}

func (p *Pool) term(hold bool) time.Duration {
	if hold {
		return 0
	}
	return p.Terms().Lease
}

// placed records a new copy.
func (p *Pool) placed(name string, r replica) {
	var left time.Duration
	p.locked(func() {
		p.set(name, r)
		p.entries[name].size, left = r.size, p.leaseEnds[r.on].Sub(p.Group.Now())
	})
	if term := p.term(r.hold); left < term/2 && !r.hold {
		p.leased(r.on, term)
	}
}

// Put implements objstore.Store. It succeeds if any member has taken the object.
func (p *Pool) Put(ctx context.Context, name string, data []byte, _ objstore.Pace) error {
	hold, _ := ctx.Value(holdsKey{}).(bool)
	want, have := 1, 0
	if hold {
		want = p.Terms().Holds
	}
	data = lend.WithTrailer(name, data)
	candidates, failure := p.candidates(name, int64(len(data))), error(nil)
	if len(candidates) == 0 && p.mayLook() {
		p.MeetAll(ctx)
		candidates = p.candidates(name, int64(len(data)))
	}
	for have < want && len(candidates) > 0 {
		wave := candidates[:min(want-have, len(candidates))]
		errs := make([]error, len(wave))
		p.Group.Each(len(wave), func(i int) {
			errs[i] = lend.Shelf{Group: p.Group, Device: wave[i], Term: p.term(hold)}.Deliver(ctx, name, data)
		})
		for i, err := range errs {
			if err == nil {
				have++
				p.placed(name, replica{on: wave[i], hold: hold, size: int64(len(data))})
			} else {
				failure = p.about(wave[i], err)
			}
		}
		candidates = candidates[len(wave):]
	}
	if have > 0 {
		return nil
	}
	return cmp.Or(ctx.Err(), p.NoTaker(failure))
}

func (p *Pool) about(id group.ID, err error) error {
	if _, named := errors.AsType[group.Unanswered](err); named || err == nil {
		return err
	}
	return fmt.Errorf("%s: %w", p.Group.Name(id), err)
}

// NoTaker is the error for a copy that no member takes.
func (p *Pool) NoTaker(cause error) error {
	lends := false
	for _, id := range p.Group.Others() {
		if s := p.Group.Standing(id); s.Up {
			lends = lends || s.State.Lends > 0
		} else if cause == nil && s.Cause != nil && (s.State.Lends > 0 || s.HeardAt.IsZero()) {
			cause = group.Unanswered{Name: p.Group.Name(id), Cause: s.Cause}
		}
	}
	switch {
	case cause != nil:
		return &keeping.Unreachable{Message: fmt.Sprintf("no further peer takes a copy: %v; see harmonium peer list", cause)}
	case lends:
		return &keeping.Unreachable{Message: "no further peer has room for a copy; invite another, or have one lend more with harmonium peer start --lend"}
	}
	return &keeping.Unreachable{Message: "no peer lends disk; invite one, and run harmonium peer start --lend there"}
}

// Hold returns when each object has a hold that its holder has just confirmed.
func (p *Pool) Hold(ctx context.Context, names []string) error {
	held := p.upgrade(ctx, names)
	for _, name := range names {
		if held[name] {
			continue
		}
		if err := p.Copy(ctx, name, true); err != nil {
			return err
		}
	}
	return nil
}

// upgrade asks for holds on the copies that there are, up to as many as the terms say. It returns the names that have one.
func (p *Pool) upgrade(ctx context.Context, names []string) map[string]bool {
	asked, held := map[group.ID][]string{}, map[string]bool{}
	p.locked(func() {
		for _, name := range names {
			e := p.live(name)
			if e == nil {
				continue
			}
			_, holds, _ := p.count(e)
			confirmable := false
			for _, leases := range []bool{false, true} {
				for _, r := range e.copies {
					if r.hold != leases && p.sound(e, r) && p.Group.Standing(r.on).Up && (r.hold || holds < p.Terms().Holds || !confirmable) {
						if asked[r.on], confirmable = append(asked[r.on], name), true; !r.hold {
							holds++
						}
					}
				}
			}
		}
	})
	p.inBatches(asked, func(id group.ID, names []string) {
		var lacking []string
		if p.shelf(id).Call(ctx, func(c *link.Client) (err error) {
			lacking, err = c.Hold(ctx, names)
			return err
		}) != nil {
			return
		}
		slices.Sort(lacking)
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, name := range names {
			if _, lacks := slices.BinarySearch(lacking, name); lacks {
				continue
			}
			if e := p.entries[name]; e != nil && e.find(id) >= 0 && !e.copies[e.find(id)].hold {
				p.set(name, replica{on: id, hold: true, size: e.size})
			}
			held[name] = true
		}
	})
	return held
}

// sources returns the holders that are up, those on mains power first, and then those with the most power.
func (p *Pool) sources(name string) (ids []group.ID, size int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.live(name)
	if e == nil {
		return nil, 0
	}
	for _, r := range e.copies {
		if p.sound(e, r) && p.Group.Standing(r.on).Up {
			ids = append(ids, r.on)
		}
	}
	slices.SortStableFunc(ids, func(a, b group.ID) int { // mains power is -1
		return cmp.Compare(uint64(p.Group.Standing(b).State.Power), uint64(p.Group.Standing(a).State.Power))
	})
	return ids, e.size
}

// Copy makes one more copy. A holder pushes it, which costs this device nothing. Only if none can reach the taker does
// the object pass through here.
func (p *Pool) Copy(ctx context.Context, name string, hold bool) error {
	sources, size := p.sources(name)
	if len(sources) == 0 {
		return p.unreadable(name, fmt.Errorf("no peer has a sound copy of %s, which is %w", name, object.ErrDamaged))
	}
	var failure error
	for _, taker := range p.candidates(name, size) {
		err := p.push(ctx, name, taker, hold)
		if _, now := p.sources(name); now != size { // the source had a wrong copy
			return cmp.Or(p.about(sources[0], err), p.NoTaker(nil))
		}
		if err != nil && !errors.Is(err, objstore.ErrRefused) && ctx.Err() == nil {
			err = p.pass(ctx, name, lend.Shelf{Group: p.Group, Device: taker, Term: p.term(hold)}, size)
		}
		if err == nil {
			p.placed(name, replica{on: taker, hold: hold, size: size})
			return nil
		}
		failure = p.about(taker, err)
	}
	return cmp.Or(ctx.Err(), p.NoTaker(failure))
}

func (p *Pool) push(ctx context.Context, name string, taker group.ID, hold bool) error {
	sources, _ := p.sources(name)
	if len(sources) == 0 {
		return objstore.ErrNotFound
	}
	err := p.Group.Call(ctx, sources[0], pushStall, func(c *link.Client) error { return c.Push(ctx, name, taker, lend.Seconds(p.term(hold))) })
	if err != nil {
		p.blame(name, sources[0], err)
		return err
	}
	// The pusher's word is not enough, since a hold may ground a contraction.
	if hold {
		var lacking []string
		if err = p.shelf(taker).Call(ctx, func(c *link.Client) (err error) {
			lacking, err = c.Hold(ctx, []string{name})
			return err
		}); len(lacking) > 0 {
			err = objstore.ErrNotFound
		}
	}
	return err
}

func (p *Pool) pass(ctx context.Context, name string, to lend.Shelf, size int64) error {
	data := make([]byte, size)
	err := p.FromAny(ctx, name, len(data), func(from objstore.Store) error {
		err := from.Get(ctx, name, 0, data, nil)
		if err == nil && !lend.Intact(name, data) {
			return fmt.Errorf("%s is %w", name, object.ErrDamaged)
		}
		return err
	})
	if err != nil {
		return err
	}
	return to.Deliver(ctx, name, data)
}

// Succeed makes the heirs of an object as safe as it is. With hold, they need one.
func (p *Pool) Succeed(ctx context.Context, name string, heirs []string, hold bool) error {
	if hold {
		if err := p.Hold(ctx, heirs); err != nil {
			return err
		}
	}
	copies := p.Copies(name)
	for _, heir := range heirs {
		p.locked(func() {
			if old, e := p.entries[name], p.entries[heir]; old != nil && e != nil {
				e.want = max(e.want, old.want)
				if p.sole[name] {
					p.sole[heir] = true
				}
			}
		})
		for n := p.Copies(heir); n < copies; n++ {
			if err := p.Copy(ctx, heir, hold); err != nil && n == 0 {
				return err
			} else if err != nil {
				break // too few takers are at hand; Tend makes up for it, and waiting could keep them all full
			}
		}
	}
	return ctx.Err()
}
