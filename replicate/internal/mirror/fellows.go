package mirror

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/replicate/internal/backup"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
)

const (
	// A synced file is left to its writer for writerGrace, if that has a cloudlet. Otherwise the fellows take turns,
	// turnGrace apart.
	writerGrace, turnGrace = 10 * time.Minute, time.Minute
	// Content that no fellow is known to have brings on a heartbeat at most so often.
	missEvery = 2 * time.Second
)

// fellows are the other members that sync and have a cloudlet at the same place. What one of them has uploaded, the others
// read from the peers and the cloud, and need not upload. It implements replication.Reader and backup.Fellows.
type fellows struct {
	mirror  *Mirror
	views   atomic.Pointer[[]*view]
	edition atomic.Int64
	// missedAt is in nanoseconds since 1970.
	missedAt atomic.Int64

	// following guards listed, which is what the views have of each group.
	following sync.Mutex
	listed    [cloudlet.Groups]*int64

	waiting sync.Mutex
	// awaited has until when each content is left to a fellow that has not uploaded it yet.
	awaited map[motifs.Content]time.Time
	// dueAt is the first of those that is still to come.
	dueAt time.Time
}

// Fellows implements replication.System.
func (m *Mirror) Fellows() replication.Reader {
	if len(m.fellows.all()) == 0 {
		return nil
	}
	return &m.fellows
}

// Sharing is for backup.Open.
func (m *Mirror) Sharing() backup.Fellows { return &m.fellows }

func (f *fellows) all() []*view {
	if views := f.views.Load(); views != nil {
		return *views
	}
	return nil
}

func (*fellows) Name() string { return "the other members' cloudlets" }

func (f *fellows) Knows(content motifs.Content) bool {
	if slices.ContainsFunc(f.all(), func(v *view) bool { return v.Knows(content) }) {
		return true
	}
	if now := time.Now().UnixNano(); time.Duration(now-f.missedAt.Load()).Abs() > missEvery {
		f.missedAt.Store(now)
		signal(f.mirror.beat)
	}
	return false
}

func (f *fellows) Read(ctx context.Context, reads []*motifs.Read) {
	for _, read := range reads {
		read.Err = motifs.ErrAbsent
	}
	for _, v := range f.all() {
		v.Read(ctx, slices.DeleteFunc(slices.Clone(reads), func(read *motifs.Read) bool { return read.Err == nil || !v.Knows(read.Content) }))
	}
}

func (f *fellows) Leave(name string, content motifs.Content) bool {
	folder, o, views := f.mirror.Folder(), f.mirror.owner(), f.all()
	if folder == nil || o == nil {
		return false
	}
	writer, grace := folder.Writer(name, content), time.Duration(0)
	if writer == "" {
		return false
	} else if slices.ContainsFunc(views, func(v *view) bool { return v.Holds(content) }) {
		return true
	}
	for _, id := range o.fellowIDs() {
		if id == writer && !o.node.Members().Member(id).Removed {
			grace = writerGrace
			break
		} else if id < o.node.Self && writer != o.node.Self {
			grace += turnGrace
		}
	}
	return grace > 0 && f.await(content, grace)
}

// await reports whether the grace for some content, which begins with the first call, still lasts.
func (f *fellows) await(content motifs.Content, grace time.Duration) bool {
	f.waiting.Lock()
	defer f.waiting.Unlock()
	if f.awaited == nil {
		f.awaited = map[motifs.Content]time.Time{}
	}
	until, known := f.awaited[content]
	if !known {
		until = time.Now().Add(grace)
		f.awaited[content] = until
	}
	if time.Now().Before(until) && (f.dueAt.IsZero() || until.Before(f.dueAt)) {
		f.dueAt = until
	}
	return time.Now().Before(until)
}

func (f *fellows) Edition() int64 {
	f.waiting.Lock()
	defer f.waiting.Unlock()
	if !f.dueAt.IsZero() && time.Now().After(f.dueAt) {
		f.dueAt = time.Time{}
		f.edition.Add(1)
	}
	return f.edition.Load()
}

// extend starts each grace anew, since nobody can upload while the cloud is down. It also forgets what has been uploaded.
func (f *fellows) extend(o *owner) {
	views, down := f.all(), !o.reachable()
	f.waiting.Lock()
	defer f.waiting.Unlock()
	maps.DeleteFunc(f.awaited, func(content motifs.Content, until time.Time) bool {
		return down || time.Since(until) > 24*time.Hour || o.remote.Knows(content) || slices.ContainsFunc(views, func(v *view) bool { return v.Knows(content) })
	})
}

// fellowIDs leaves out those whose key this device cannot have.
func (o *owner) fellowIDs() (ids []cloudlet.ID) {
	r := o.member.Device.Group.Roster()
	for _, other := range o.node.Members().Owners() {
		if _, err := o.masterCopy(cloudlet.Entry{Owner: other.ID}); err == nil && other.ID != o.node.Self && r.Full(o.node.Self) && r.Device(other.ID).OnceFull {
			ids = append(ids, other.ID)
		}
	}
	return ids
}

// follow brings the views level with the roster and with the masters' catalogs. o is nil while the device is no owner.
func (f *fellows) follow(ctx context.Context, o *owner) {
	f.following.Lock()
	defer f.following.Unlock()
	if o == nil || f.mirror.Folder() == nil {
		f.views.Store(nil)
		return
	}
	before, views := f.all(), []*view{}
	for _, id := range o.fellowIDs() {
		if i := slices.IndexFunc(before, func(v *view) bool { return v.fellow == id && v.member == o.member }); i >= 0 {
			views = append(views, before[i])
		} else if v := openView(ctx, o, id); v != nil {
			views, f.listed = append(views, v), [cloudlet.Groups]*int64{}
		}
	}
	if f.views.Store(&views); !slices.Equal(before, views) {
		f.edition.Add(1)
	}
	for _, v := range before {
		if !slices.Contains(views, v) && v.member == o.member {
			v.erase()
		}
	}
	for g, digest := range o.node.Outlook().Listed {
		if len(views) == 0 || f.listed[g] != nil && *f.listed[g] == digest {
			continue
		}
		if catalog, err := o.node.Catalog(ctx, g); err == nil {
			f.listed[g] = &digest
			for _, v := range views {
				v.list(g, catalog)
			}
		}
	}
	var failure error
	for _, v := range views {
		changed, err := v.learn(ctx)
		if changed {
			f.edition.Add(1)
		}
		if !errors.Is(err, object.ErrDamaged) {
			failure = cmp.Or(failure, err)
		}
	}
	o.report("learning what other members have uploaded", failure)
	f.extend(o)
}
