package mirror

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
)

// The remote is listed after so many heartbeats, since reads from peers would never show a loss there.
const auditAfter = 20

// A loss is that of a master copy.
type loss struct {
	// rotten says that it is there, with wrong bytes.
	rotten bool
}

func (r ofRemote) Lost(pack string, rotten bool) {
	known := false
	r.locked(func() {
		last := r.lost[pack]
		if known = last != nil && (last.rotten || !rotten); !known {
			r.lost[pack] = &loss{rotten}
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
	signal(r.tend)
}

func (m *Mirror) keepTending(ctx context.Context) {
	auditedAt := time.Now() // the first contact lists it
	for pause := time.Duration(0); sleep(ctx, pause, m.tend); sleep(ctx, leastRest, nil) {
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
		o.work(ctx, audit)
	}
}

// work restores master copies, and makes first copies.
func (o *owner) work(ctx context.Context, audit bool) {
	o.tending.Lock()
	defer o.tending.Unlock()
	if audit {
		o.report("listing the cloudlet's remote", o.remote.Sync(ctx, object.SyncOptions{}))
	}
	o.report("restoring a master copy", cmp.Or(o.restoreLost(ctx), o.adoptStrays(ctx)))
	o.placeAll(ctx)
}

// report leaves an outage to the remote's own health.
func (o *owner) report(kind string, err error) {
	if _, outage := errors.AsType[*motifs.Unreachable](err); outage {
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

// restore condemns a pack that no peer within reach has, so that whatever else has its content is uploaded anew.
func (o *owner) restore(ctx context.Context, e cloudlet.Entry, rotten bool) (restored bool, err error) {
	if o.remote.Health().Writing != nil {
		return false, nil
	}
	data, err := o.fetch(ctx, e, false)
	if err != nil && !rotten { // it may be back
		if info, missing := o.remote.Objects().Stat(ctx, path.Join(o.remote.Directory(), e.Name)); missing == nil && info.Size == e.Size {
			if data, err = o.fetch(ctx, e, true); errors.Is(err, object.ErrDamaged) {
				o.Of(o.Remote).Lost(e.Name, true)
			}
		}
	}
	if err == nil {
		err = o.remote.Restore(ctx, e.Name, data)
		return err == nil, err
	} else if ctx.Err() == nil && o.remote.Condemn(e.Name) {
		o.Backups().Doubt(o.Remote)
	}
	return false, nil
}

// adoptStrays is for a store that has lost its catalog along with master copies, and so knows of those only that some
// file needs what no pack has.
func (o *owner) adoptStrays(ctx context.Context) (failure error) {
	if !o.Volume.Lacks() || o.remote.Health().Writing != nil {
		return nil
	}
	adopted := false
	for _, t := range o.node.Tallies(ctx) {
		for i := 0; t != nil && i < len(t.Strays); i++ {
			e := *t.Strays[i]
			if !cloudlet.WellFormed(&e) || e.Owner != o.node.Self || o.remote.Size(e.Name) > 0 {
				continue
			}
			data, err := o.fetch(ctx, e, false)
			if err == nil {
				err, adopted = o.remote.Restore(ctx, e.Name, data), true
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
	placed := e.Size == 0 || o.spread(ctx, e, func() ([]byte, error) { return o.fetch(ctx, e, true) })
	if placed {
		o.locked(func() { delete(o.unplaced, pack) })
	}
	return placed
}
