package folder

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/power"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	// Without news a device still pulls so often, on mains power and on a budget.
	pullOnMains, pullOnBudget = 30 * time.Second, 5 * time.Minute
	// mostOthers bounds the partners of one look besides those that the tree, or news, calls for.
	mostOthers = 6
	// waitStall is how long another replica may take to get level.
	waitStall = 24 * time.Hour
)

// A partner is what this process knows of another member. It is under Folder.mu.
type partner struct {
	// up is as of the last look, and asked says that it, or a change here, has asked for a session.
	up, asked bool
	// child says that it has named this replica as its parent.
	child bool
	// told is the edition of which it has been told.
	told              int64
	triedAt, syncedAt time.Time
	// bytes is what the last session took, and failure why it has not ended well.
	bytes   int64
	failure error
	// settled says that the holds have been compared since it came up.
	settled bool
}

func (f *Folder) partner(id roster.ID) *partner {
	if f.partners[id] == nil {
		f.partners[id] = &partner{told: -1}
	}
	return f.partners[id]
}

// askAll needs mu.
func (f *Folder) askAll() {
	for _, p := range f.partners {
		p.asked = true
	}
	wake.Signal(f.talk)
}

// readers returns the other members that may sync.
func (f *Folder) readers() []roster.ID {
	r := f.roster()
	return slices.DeleteFunc(r.Others(f.self()), func(id roster.ID) bool { return !r.Reads(id) })
}

func (f *Folder) up(id roster.ID) bool { return f.Device().Group.Standing(id).Up }

// noteReplicas needs mu.
func (f *Folder) noteReplicas() {
	f.replicas.Store(new(slices.DeleteFunc(f.readers(), func(id roster.ID) bool { return f.replica.Partner(id) == nil })))
}

func (f *Folder) keepTalking(ctx context.Context) {
	select {
	case <-f.begun:
	case <-ctx.Done():
	}
	var followed *roster.Roster
	for wake.Sleep(ctx, time.Second, f.talk) {
		if r := f.roster(); r != followed && f.followRoster(r) == nil {
			followed = r
		}
		pulls, nudges := f.due()
		f.Device().Each(len(nudges), func(i int) { _ = f.nudge(ctx, nudges[i], false) }) // it pulls by itself a little later
		for _, id := range pulls {
			_ = f.pull(ctx, id) // it shows in the status
		}
		for _, id := range *f.replicas.Load() {
			if f.up(id) && (slices.Contains(pulls, id) || f.ledger.Owes(id)) {
				f.settleHolds(ctx, id, slices.Contains(pulls, id))
			}
		}
		wake.Sleep(ctx, 20*time.Millisecond, nil)
	}
}

// followRoster forgets the holds at devices that are no longer members, and those for devices that need none.
func (f *Folder) followRoster(r *roster.Roster) (err error) {
	for _, d := range r.All() {
		if d.Removed && d.ID != f.self() && !slices.Contains(r.Forebears(f.self()), d.ID) || d.Released {
			err = cmp.Or(err, f.ledger.Lose(d.ID))
		}
		if d.Released {
			f.ledger.Release(d.ID)
		}
	}
	wake.Signal(f.wake)
	return err
}

// due returns whom to pull from, and whom to tell of news.
func (f *Folder) due() (pulls, nudges []roster.ID) {
	every := pullOnBudget
	if f.Device().Meter.Left() == power.Mains {
		every = pullOnMains
	}
	ids, others := f.readers(), 0
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, id := range ids {
		p, up, syncs := f.partner(id), f.up(id), f.replica.Partner(id) != nil
		back := up && !p.up
		if p.up, p.asked, p.settled = up, p.asked || back, p.settled && !back; !up || f.settings == nil {
			continue
		}
		near := p.child || id == f.replica.Parent()
		if !near && syncs {
			others++
		}
		chosen := near || others <= mostOthers || !syncs || f.replica.Unchecked(id)
		if since := time.Since(p.triedAt); p.asked || chosen && (since >= every || p.failure != nil && since >= every/6) {
			pulls, p.asked = append(pulls, id), false
		}
		if p.told != f.edition && syncs {
			if p.told = f.edition; chosen {
				nudges = append(nudges, id)
			}
		}
	}
	return pulls, nudges
}

func (f *Folder) nudge(ctx context.Context, id roster.ID, wait bool) error {
	stall := 5 * time.Second
	if wait {
		stall = waitStall
	}
	return f.Device().Group.Call(ctx, id, stall, func(c *link.Client) error { return c.Nudge(ctx, wait) })
}

// Nudge implements device.Syncer.
func (f *Folder) Nudge(ctx context.Context, caller group.ID, wait bool) error {
	if !wait {
		f.locked(func() { f.partner(caller).asked = true })
		wake.Signal(f.talk)
		return nil
	}
	err := f.round(ctx, true)
	if err == nil {
		err = f.pull(ctx, caller)
	}
	return cmp.Or(err, f.finish(ctx, []roster.ID{caller}))
}

// finish brings in what has arrived from some replicas, with its content, and gives back the holds that were for that.
func (f *Folder) finish(ctx context.Context, ids []roster.ID) error {
	for _, id := range ids {
		f.settleHolds(ctx, id, true)
	}
	for tries := 0; tries < 3; tries++ { // a name that was in use is tried again
		if err := f.round(ctx, true); err != nil {
			return err
		}
		if f.Volume.Prefetched(ctx); tries > 0 && f.isLevel(ctx) {
			break
		}
	}
	for _, id := range ids {
		f.settleHolds(ctx, id, false)
	}
	return ctx.Err()
}

func (f *Folder) isLevel(ctx context.Context) bool {
	if f.rounds.Acquire(ctx, 1) != nil {
		return true
	}
	defer f.rounds.Release(1)
	return len(f.stirred)+len(f.unread)+len(f.fresh) == 0
}

// settleHolds gives a replica back what is not needed. With mend it first asks for the holds that are lacking.
func (f *Folder) settleHolds(ctx context.Context, id roster.ID, mend bool) {
	var settled, retiring bool
	f.locked(func() {
		p := f.replica.Partner(id)
		settled, retiring = f.partner(id).settled || p == nil, p != nil && p.Retiring
		mend = mend && p != nil
	})
	var err error
	if !settled || f.ledger.Owes(id) {
		if err = f.ledger.Settle(ctx, id, false); err == nil {
			f.locked(func() { f.partner(id).settled = true })
		}
		wake.Signal(f.wake)
	}
	if unheld := f.ledger.Unheld(); err == nil && mend && len(unheld) > 0 {
		err = f.ledger.Secure(ctx, id, unheld)
		wake.Signal(f.wake)
	}
	if err == nil && mend && retiring {
		err = f.moveHolds(ctx, id)
	}
	if err != nil && ctx.Err() == nil {
		f.locked(func() { f.partner(id).failure = err })
		wake.Sleep(ctx, leastPause, nil)
	}
}

// moveHolds takes the holds off a replica that is retiring: to other owners, or else by owning the content.
func (f *Folder) moveHolds(ctx context.Context, from roster.ID) error {
	err := f.round(ctx, true)
	for _, id := range *f.replicas.Load() {
		if id != from && f.up(id) && err == nil {
			_ = f.ledger.Secure(ctx, id, f.ledger.Unheld()) // the next may do
			err = f.round(ctx, true)
		}
	}
	if unheld := f.ledger.Unheld(); err == nil && len(unheld) > 0 {
		err = f.Volume.Own(ctx, func(content object.Content) bool {
			return slices.Equal(f.ledger.Standing(content).Holders, []roster.ID{from})
		}, true)
		for _, content := range unheld {
			f.ledger.Stir(content)
		}
	}
	return cmp.Or(err, f.round(ctx, true), f.ledger.Settle(ctx, from, false))
}

func isAbsent(err error) bool { return errors.Is(err, objstore.ErrNotFound) }

// Now gets level with the replicas within reach, both ways. It returns why it could not with some.
func (f *Folder) Now(ctx context.Context) (failure error) {
	if f.Passive {
		return errors.New("a volume syncs only while it is mounted")
	}
	f.Probe(ctx)
	if err := f.round(ctx, true); err != nil {
		return err
	}
	// What one replica sends may be news to another, and a conflict's resolution to all.
	for pass, before := 0, int64(-1); pass < 5; pass++ {
		var synced []roster.ID
		var edition int64
		if f.locked(func() { edition = f.edition }); edition == before {
			break
		}
		before, failure = edition, nil
		for _, id := range slices.DeleteFunc(f.readers(), func(id roster.ID) bool { return !f.up(id) }) {
			err := f.pull(ctx, id) // so each knows the other's filter, and which is the parent
			if err == nil {
				err = f.nudge(ctx, id, true)
			}
			if err == nil {
				err = f.pull(ctx, id)
			}
			if _, silent := errors.AsType[group.Unanswered](err); err == nil {
				synced = append(synced, id)
			} else if !isAbsent(err) && !silent {
				failure = cmp.Or(failure, f.about(id, err))
			}
		}
		if err := f.finish(ctx, synced); err != nil {
			return err
		}
	}
	return failure
}
