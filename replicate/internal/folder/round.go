package folder

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

const (
	// leastPause lies between a failure and the next try.
	leastPause = 200 * time.Millisecond
	// What has to wait is tried again after retrySoon, and ever more rarely up to retryLate.
	retrySoon, retryLate = time.Second, time.Minute
	// reviewEvery is how often all that is held is looked at again.
	reviewEvery = time.Hour
)

var errPaused = errors.New("sync is paused, because harmonium.toml has no [sync]; run harmonium sync start, or sync stop")

// roundState is under Folder.rounds, apart from retries.
type roundState struct {
	// informed says that the shim has given every name.
	informed bool
	// stirred are the names that may have changed in the volume, and is true where that was seen to happen.
	stirred map[string]bool
	// unread are files whose content has to be hashed.
	unread map[string]struct{}
	// renamed has the last versions of the placeholders among them, by item. Their facts stand in if the content is out of
	// reach, since the old name is gone already.
	renamed    map[int64]*cim.Version
	reviewedAt time.Time
	// fresh are the placeholders that have yet to be given to the runtime to fetch.
	fresh []int64

	retries *retries
}

// retries are the names to try again.
type retries struct {
	sync.Mutex
	names map[string]struct{}
	at    time.Time
	pause time.Duration
}

func newRoundState() roundState {
	return roundState{
		stirred: map[string]bool{}, unread: map[string]struct{}{}, renamed: map[int64]*cim.Version{},
		retries: &retries{names: map[string]struct{}{}, pause: retrySoon},
	}
}

func (f *Folder) later(name string) {
	r := f.retries
	r.Lock()
	defer r.Unlock()
	if len(r.names) == 0 {
		r.at = time.Now().Add(r.pause)
	}
	r.names[name] = struct{}{}
}

// takeRetries returns those that are due.
func (f *Folder) takeRetries(now bool) (names map[string]struct{}) {
	r := f.retries
	r.Lock()
	defer r.Unlock()
	switch {
	case len(r.names) == 0:
		r.pause = retrySoon
	case now || time.Now().After(r.at):
		names, r.names, r.pause = r.names, map[string]struct{}{}, min(r.pause*3/2, retryLate)
	}
	return names
}

// keepWatching wakes the rounds when the volume changes.
func (f *Folder) keepWatching(ctx context.Context) {
	for ctx.Err() == nil {
		if changed, err := rpc.Call(ctx, f.shim, func(shim wire.Folder) (bool, error) { return shim.AwaitChanges(ctx) }); changed || err != nil && wake.Sleep(ctx, leastPause, nil) {
			wake.Signal(f.wake)
		}
	}
}

func (f *Folder) keepLevel(ctx context.Context) {
	for wake.Sleep(ctx, 2*retrySoon, f.wake) {
		if err := f.round(ctx, false); err != nil {
			wake.Sleep(ctx, leastPause, nil)
		}
	}
}

// round takes in what has changed in the volume, and brings in what has arrived. With hurry it leaves nothing for later
// that can be done now.
func (f *Folder) round(ctx context.Context, hurry bool) (err error) {
	if err := f.rounds.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.rounds.Release(1)
	if f.retired.Load() {
		return nil
	}
	for _, step := range []func() error{
		f.followSettings,
		func() error { return f.gather(ctx) },
		func() error {
			f.retry(hurry)
			return f.publishStirred(ctx)
		},
		func() error { return f.publishUnread(ctx, hurry) },
		func() error { return f.arrangeDirty(ctx, hurry) },
		func() error { return f.tend(ctx) },
	} {
		if err == nil {
			err = step()
		}
	}
	if err == nil && !f.hasBegun() {
		close(f.begun)
		wake.Signal(f.talk)
	}
	if len(f.unread)+len(f.stirred) > 0 && err == nil {
		wake.Signal(f.wake)
	}
	f.locked(func() {
		f.pending = int64(len(f.unread) + len(f.stirred))
		f.trouble("", err)
	})
	return err
}

// inRound runs a part of a round out of turn.
func (f *Folder) inRound(ctx context.Context, do func() error) error {
	select {
	case <-f.begun:
	case <-ctx.Done():
	}
	if err := f.rounds.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.rounds.Release(1)
	if f.retired.Load() {
		return errors.New("sync is stopping")
	}
	return do()
}

// Refresh takes in what has just changed in the volume, if that is soon done.
func (f *Folder) Refresh(ctx context.Context) {
	patience, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if !f.Passive && f.rounds.Acquire(patience, 1) == nil {
		f.rounds.Release(1)
		_ = f.round(ctx, false) // it shows in the status
	}
}

func (f *Folder) followSettings() error {
	settings := f.Volume.Settings().Sync
	return f.change(func() error {
		before := f.settings
		if f.settings = settings; settings == nil {
			return errPaused
		}
		refiltered := settings.Filter.String() != f.replica.Filter().String()
		if before == nil || refiltered || !slices.Equal(before.Ignore, settings.Ignore) {
			f.replica.SetFilter(settings.Filter)
			f.informed = f.informed && before != nil && slices.Equal(before.Ignore, settings.Ignore)
			f.spots["."].each(func(s *spot) {
				if refiltered && s.kept {
					s.kept, f.unsaved[s] = false, struct{}{}
				}
				f.dirty[s] = struct{}{}
			})
			delete(f.dirty, f.spots["."])
			f.askAll()
		}
		return nil
	})
}

// gather takes the shim's news.
func (f *Folder) gather(ctx context.Context) error {
	for more := true; more; {
		anew := !f.informed
		news, err := rpc.Call(ctx, f.shim, func(shim wire.Folder) (*wire.Changes, error) { return shim.Changes(ctx, anew) })
		if f.informed = err == nil; err != nil {
			return err
		}
		f.locked(func() {
			if anew {
				f.stirBelow(".", false)
			}
			for _, name := range news.Trees {
				f.stirBelow(string(name), true)
			}
		})
		for _, name := range news.Names {
			f.stirred[string(name)] = true
		}
		for _, part := range news.Contents {
			f.ledger.Stir(object.ContentOf(part.Hash, part.Size))
		}
		more = news.More
	}
	return nil
}

func (f *Folder) stir(name string) {
	if _, already := f.stirred[name]; !already {
		f.stirred[name] = false
	}
}

// stirBelow needs mu.
func (f *Folder) stirBelow(name string, seen bool) {
	if top := f.spots[name]; top != nil {
		top.each(func(s *spot) {
			if s.placed {
				f.stirred[s.name] = f.stirred[s.name] || seen
			}
		})
	}
}

func (f *Folder) retry(hurry bool) {
	for name := range f.takeRetries(hurry) {
		f.stir(name)
	}
}

// tend sees to the content: what is no longer needed, what has arrived, and what has not.
func (f *Folder) tend(ctx context.Context) error {
	if time.Since(f.reviewedAt) > reviewEvery {
		f.reviewedAt = time.Now()
		f.ledger.StirAll()
		if err := f.change(f.expireTrash); err != nil {
			return err
		}
	}
	var unsure []*cim.Version
	f.locked(func() { unsure, f.newcomers = f.newcomers, nil })
	unheld := len(f.ledger.Unheld())
	gained, err := f.ledger.Tend(ctx, time.Now().After(f.note.SpareUntil))
	if len(f.ledger.Unheld()) > unheld {
		f.locked(f.askAll)
	}
	var lacking []int64
	refetch := f.refetch.Swap(false)
	if wake.Signal(f.talk); err != nil || !gained && !refetch && len(unsure) == 0 {
		return err
	}
	err = f.change(func() error {
		if gained || refetch {
			unsure = f.replica.Waiting()
		}
		for _, v := range unsure {
			if s := f.spots[v.Name]; f.ledger.Standing(v.Content()).Own {
				f.replica.Fetched(v)
			} else if refetch && s.shown != nil && s.shown.Form == cim.File && s.shown.SameBody(&v.State) {
				lacking = append(lacking, s.item)
			}
		}
		return nil
	})
	f.fresh = append(f.fresh, lacking...)
	f.fetchFresh(ctx)
	return err
}

// fetchFresh lets every name of a session come before any content.
func (f *Folder) fetchFresh(ctx context.Context) {
	var calm bool
	if f.locked(func() { calm = !f.receiving && len(f.dirty) == 0 }); calm {
		f.Volume.Prefetch(ctx, f.fresh)
		f.fresh = nil
	}
}
