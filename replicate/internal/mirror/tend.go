package mirror

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
)

const (
	// The remote is listed after so many heartbeats, since reads from peers would never show a loss there.
	auditAfter = 20
	// checkLasts leaves time for a repair at a low limit.
	checkLasts = 6 * time.Hour
)

// A loss is that of a master copy.
type loss struct {
	// rotten says that it is there, with wrong bytes.
	rotten bool
	// givenUp says that the backup has been told to do without it. It is under tending.
	givenUp bool
}

func (r ofRemote) Lost(pack string, rotten bool) {
	known := false
	r.locked(func() {
		last := r.lost[pack]
		if known = last != nil && (last.rotten || !rotten); !known {
			r.lost[pack] = &loss{rotten: rotten}
		}
	})
	if known {
		return
	}
	r.Log.Warn("a master copy is missing or damaged, and is to be restored from the peers", "pack", pack)
	if remote := r.remote(r.Volume.Settings()); rotten && remote != nil {
		remote.Condemn(pack)
		r.saveTally()
	}
	wake.Signal(r.tend)
}

func (m *Mirror) isLost(pack string) (lost bool) {
	m.locked(func() { lost = m.lost[pack] != nil })
	return lost
}

func (m *Mirror) keepTending(ctx context.Context) {
	auditedAt := time.Now() // the first contact lists it
	for pause := time.Duration(0); wake.Sleep(ctx, pause, m.tend); wake.Sleep(ctx, leastRest, nil) {
		o := m.owner()
		if o == nil {
			pause = idleEvery
			m.fellows.follow(ctx, nil)
			continue
		}
		audit := time.Since(auditedAt) > auditAfter*o.Heartbeat && o.reachable()
		if pause = o.Heartbeat; audit {
			auditedAt = time.Now()
		}
		m.fellows.follow(ctx, o)
		_ = o.work(ctx, audit) // it is reported
	}
}

// work restores master copies, and makes first copies. It returns why an audit has failed.
func (o *owner) work(ctx context.Context, audit bool) (listing error) {
	o.tending.Lock()
	defer o.tending.Unlock()
	if audit {
		clear(o.fetched)
		listing = o.remote.Sync(ctx, object.SyncOptions{})
		o.report("listing the cloudlet's remote", listing)
	}
	o.report("restoring a master copy", cmp.Or(o.restoreLost(ctx), o.adoptStrays(ctx)))
	o.placeAll(ctx)
	o.checkDoubted(ctx)
	return listing
}

// report leaves an outage to the remote's own health.
func (o *owner) report(kind string, err error) {
	if _, outage := errors.AsType[*keeping.Unreachable](err); outage {
		err = nil
	}
	o.trouble(kind, err)
}

func (o *owner) restoreLost(ctx context.Context) (failure error) {
	var lost map[string]*loss
	o.locked(func() { lost = maps.Clone(o.lost) })
	mended := false
	for _, pack := range slices.Sorted(maps.Keys(lost)) {
		size := o.remote.Size(pack)
		if size > 0 && lost[pack].rotten {
			o.remote.Condemn(pack) // a restart forgets that
		}
		if size > 0 {
			restored, err := o.restore(ctx, o.entry(pack, size), lost[pack].rotten)
			if failure = cmp.Or(failure, err); !restored {
				o.giveUp(ctx, pack, lost[pack])
				continue
			}
			o.Log.Info("a master copy has been restored", "pack", pack)
		}
		mended = true
		o.locked(func() { delete(o.lost, pack) })
	}
	if mended {
		o.saveTally()
		o.Backups().Doubt(o.Remote)
		o.Volume.Reconsider()
	}
	return failure
}

// giveUp has nothing rely on a pack that could not be restored, and whatever else has its content uploaded anew.
func (o *owner) giveUp(ctx context.Context, pack string, l *loss) {
	if ctx.Err() == nil && !l.givenUp {
		l.givenUp = true
		o.remote.Condemn(pack)
		o.Backups().Doubt(o.Remote)
	}
}

func (o *owner) restore(ctx context.Context, e cloudlet.Entry, rotten bool) (restored bool, err error) {
	if o.remote.Health().Writing != nil || o.fetched[e.Name] {
		return false, nil
	}
	data, spoiled, err := o.fetch(ctx, e, false)
	if err != nil && !rotten { // it may be back
		if info, missing := o.remote.Objects().Stat(ctx, path.Join(o.remote.Directory(), e.Name)); missing == nil && info.Size == e.Size {
			data, err = o.readMaster(ctx, e)
		}
	}
	if err != nil {
		o.fetched[e.Name] = spoiled
		return false, nil
	}
	err = o.remote.Restore(ctx, e.Name, data)
	return err == nil, err
}

// countMissing goes on until nothing is. What is lost after that is still in the catalog, and so stays listed.
func (o *owner) countMissing(ctx context.Context) (missing int) {
	sure, began := false, time.Now()
	if o.locked(func() { sure, missing = o.sure, o.missing }); sure || began.Before(o.countAt) {
		return missing
	}
	missing, _, err := o.Volume.Missing(ctx)
	o.countAt = time.Now().Add(10 * time.Since(began))
	o.locked(func() { o.sure, o.missing = err == nil && missing == 0, missing })
	return missing
}

// adoptStrays is for a store that has lost its catalog along with master copies, and so knows of those only that some
// file needs what no pack has.
func (o *owner) adoptStrays(ctx context.Context) (failure error) {
	if o.countMissing(ctx) == 0 || o.remote.Health().Writing != nil {
		return nil
	}
	adopted := false
	for _, t := range o.node.Tallies(ctx) {
		for i := 0; t != nil && i < len(t.Strays); i++ {
			e := *t.Strays[i]
			if !cloudlet.WellFormed(&e) || e.Owner != o.node.Self || o.remote.Size(e.Name) > 0 || o.fetched[e.Name] || o.adopted[e.Name] {
				continue
			}
			data, spoiled, err := o.fetch(ctx, e, false)
			if o.fetched[e.Name] = spoiled; err == nil {
				err = o.remote.Restore(ctx, e.Name, data)
				o.adopted[e.Name], adopted = err == nil, true
			}
			if !errors.Is(err, objstore.ErrNotFound) {
				failure = cmp.Or(failure, err)
			}
		}
	}
	if adopted {
		failure = cmp.Or(failure, o.remote.Relearn(ctx))
		o.Backups().Doubt(o.Remote)
		o.Volume.Released()
	}
	return failure
}

// placeAll stops at the first pack that gets no copy, since the next would fare no better.
func (o *owner) placeAll(ctx context.Context) {
	var unplaced []string
	o.locked(func() { unplaced = slices.Collect(maps.Keys(o.unplaced)) })
	for _, pack := range unplaced {
		if !o.place(ctx, pack) {
			return
		}
	}
}

func (o *owner) place(ctx context.Context, pack string) bool {
	e := o.entry(pack, o.remote.Size(pack))
	placed := e.Size == 0 || o.isLost(pack) || o.spread(ctx, e, func() ([]byte, error) {
		data, _, err := o.fetch(ctx, e, true)
		return data, err
	})
	if placed {
		o.locked(func() { delete(o.unplaced, pack) })
	}
	return placed
}

// checkDoubted keeps a rotten master copy from taking the place of a peer's, whose wrong bytes may be others.
func (o *owner) checkDoubted(ctx context.Context) {
	var doubted map[string]bool
	o.locked(func() {
		doubted, o.doubted = o.doubted, map[string]bool{}
		maps.DeleteFunc(o.checked, func(_ string, until time.Time) bool { return time.Now().After(until) })
	})
	for pack := range doubted {
		if e := o.entry(pack, o.remote.Size(pack)); e.Size > 0 {
			_, err := o.readMaster(ctx, e)
			o.locked(func() {
				if delete(o.doubted, pack); err == nil {
					o.checked[pack] = time.Now().Add(checkLasts)
				}
			})
		}
	}
}
