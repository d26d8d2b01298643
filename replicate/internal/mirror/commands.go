package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wake"
)

// stuckAfter is how long a command waits for the next copy that is on its way.
const stuckAfter = time.Minute

// settle has heartbeats go out until done, or until patience ends.
func (o *owner) settle(ctx context.Context, done func() bool) {
	for until := time.Now().Add(statusPatience); !o.Passive && time.Now().Before(until); {
		if o.heartbeat(ctx, o.node); done() || !wake.Sleep(ctx, lookEvery, nil) {
			return
		}
	}
}

// Begin follows a start. It returns when the lenders that are up have been heard from, so that new packs get their copies.
func (m *Mirror) Begin(ctx context.Context) error {
	o := m.owner()
	if o == nil {
		return errors.New("the cloudlet's remote or the network cannot be opened; see harmonium status")
	} else if err := o.member.Announce(); err != nil {
		return err
	}
	g, lenders := o.member.Device.Group, 0
	g.Announce(ctx)
	o.member.Probe(ctx)
	for _, id := range g.Others() {
		if s := g.Standing(id); s.Up && s.State.Lends > 0 && o.node.Members().Member(id) != nil && !o.node.Members().Member(id).Barred {
			lenders++
		}
	}
	o.declare()
	o.locked(func() { o.tally.Sizer.Wanted = 0 }) // the target may be another
	o.settle(ctx, func() bool { return o.node.Outlook().Lenders >= lenders })
	m.saveTally()
	return nil
}

// CheckStop fails if the peers' copies may be the only ones. It reads every master copy, since no other read may have.
func (m *Mirror) CheckStop(ctx context.Context) error {
	o := m.owner()
	if o == nil {
		return errors.New("the cloudlet's remote or the network cannot be opened")
	}
	if o.remote.Probe(ctx); !o.reachable() {
		return cmp.Or(o.remote.Health().Writing, ctx.Err())
	} else if err := o.work(ctx, true); err != nil {
		return err
	}
	for pack := range o.remote.Packs() {
		if e := o.entry(pack, o.remote.Size(pack)); e.Size > 0 && !o.isLost(pack) {
			if _, err := o.readMaster(ctx, e); err != nil && !o.isLost(pack) && o.remote.Size(pack) > 0 {
				return err
			}
		}
	}
	_ = o.work(ctx, false) // only an audit fails
	var problems []string
	if m.locked(func() { problems = m.problems() }); len(problems) > 0 {
		return errors.New(problems[0])
	}
	if o.fellows.follow(ctx, o); m.Fellows() != nil && !o.Passive {
		if err := o.Backups().Upload(ctx, o.Remote); err != nil {
			return err
		}
	}
	missing, stranded, err := o.Volume.Missing(ctx)
	if missing > 0 {
		return fmt.Errorf("the remote lacks what %d contracted items need; harmonium fsck names them", missing)
	} else if stranded > 0 {
		return fmt.Errorf("%d files are read from the cloudlets of members that are away; wait for those, or remove them with --lost", stranded)
	}
	return cmp.Or(err, ctx.Err())
}

// End follows a stop.
func (m *Mirror) End(ctx context.Context) error {
	m.listing.Lock()
	m.locked(func() {
		m.tally, m.sure, m.missing = tally{}, false, 0
		clear(m.lost)
		clear(m.unplaced)
		clear(m.troubles)
	})
	m.listing.Unlock()
	if member := m.Member(); member != nil && member.Announce() == nil {
		member.Device.Group.Announce(ctx)
	}
	return m.notes.Delete(tallyNote)
}

// now does at once what would be done in time. Its copies are first copies, which no repair limit holds back.
func (o *owner) now(ctx context.Context) error {
	if o.Passive {
		return errors.New("a cloudlet works only while its volume is mounted")
	}
	o.remote.Probe(ctx)
	o.heartbeat(ctx, o.node)
	o.fellows.follow(ctx, o)
	_ = o.work(ctx, o.reachable()) // the status has its trouble
	if err := o.Backups().Upload(ctx, o.Remote); err != nil {
		return err
	}
	reported := func() bool { return o.census(ctx).pending == 0 }
	if o.settle(ctx, reported); o.census(ctx).lacking(o.possible()) > 0 {
		for pack := range o.remote.Packs() {
			o.place(ctx, pack)
		}
		o.settle(ctx, reported)
		o.awaitRepairs(ctx)
	}
	return ctx.Err()
}

// awaitRepairs waits for the copies that lenders had been told to fetch, for as long as those keep coming.
func (o *owner) awaitRepairs(ctx context.Context) {
	var last census
	for movedAt := time.Now(); time.Since(movedAt) < stuckAfter; {
		c := o.census(ctx)
		if c.pending == 0 || c.lacking(o.possible()) == 0 || !wake.Sleep(ctx, 10*lookEvery, nil) {
			return
		} else if !slices.Equal(c.remaining, last.remaining) {
			last, movedAt = c, time.Now()
		}
	}
}
