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

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/backup"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
)

const (
	// A synced file is left to its writer for writerGrace, if that has a cloudlet. Otherwise the fellows take turns,
	// turnGrace apart.
	writerGrace, turnGrace = 10 * time.Minute, time.Minute
	// Content that no fellow is known to have brings on a heartbeat at most so often.
	missEvery = 2 * time.Second
	// The packs of a fellow that has been released, or has stopped, are still read for so long, to upload what is needed.
	lingering = 24 * time.Hour
)

// fellows are the other members that sync and have a cloudlet at the same place. What one of them has uploaded, the others
// read from the peers and the cloud, and need not upload. It implements replication.Holder and backup.Fellows.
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
	awaited map[object.Content]time.Time
	// dueAt is the first of those that is still to come.
	dueAt time.Time
}

// Fellows implements replication.System.
func (m *Mirror) Fellows() replication.Holder {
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

func (f *fellows) Knows(content object.Content) bool {
	if slices.ContainsFunc(f.all(), func(v *view) bool { return v.Knows(content) }) {
		return true
	}
	if now := time.Now().UnixNano(); time.Duration(now-f.missedAt.Load()).Abs() > missEvery {
		f.missedAt.Store(now)
		wake.Signal(f.mirror.beat)
	}
	return false
}

// Holds is never so, since a fellow has promised nothing.
func (*fellows) Holds(object.Content) bool { return false }

func (f *fellows) NewChecker(ctx context.Context, rigour object.Rigour) keeping.Checker {
	return checker{ctx, f, rigour}
}

type checker struct {
	ctx     context.Context
	fellows *fellows
	rigour  object.Rigour
}

func (c checker) Check(content object.Content) (copies []string, err error) {
	if c.rigour == object.Binding {
		return nil, object.ErrAbsent
	}
	end := int64(1)
	if c.rigour == object.Deep {
		end = content.Size
	}
	return []string{c.fellows.Name()}, object.ReadUpTo(c.ctx, c.fellows.Read, content, end)
}

// have reports whether a fellow that is still a member, with its cloudlet on, has some content.
func (f *fellows) have(content object.Content) bool {
	return slices.ContainsFunc(f.all(), func(v *view) bool { return v.standing.Load() && v.Holds(content) })
}

func (f *fellows) Read(ctx context.Context, reads []*object.Read) {
	for _, read := range reads {
		read.Err = object.ErrAbsent
	}
	for _, v := range f.all() {
		v.Read(ctx, slices.DeleteFunc(slices.Clone(reads), func(read *object.Read) bool { return read.Err == nil || !v.Knows(read.Content) }))
	}
}

func (f *fellows) Leave(name string, content object.Content) bool {
	folder, o := f.mirror.Folder(), f.mirror.owner()
	if folder == nil || o == nil {
		return false
	}
	writer, grace := folder.Writer(name, content), time.Duration(0)
	if writer == "" {
		return false
	} else if f.have(content) {
		return true
	}
	for _, fellow := range slices.DeleteFunc(o.fellowMembers(), func(m *cloudlet.Member) bool { return m.Removed }) {
		if fellow.ID == writer {
			grace = writerGrace
			break
		} else if fellow.ID < o.node.Self && writer != o.node.Self {
			grace += turnGrace
		}
	}
	return grace > 0 && f.await(content, grace)
}

// await reports whether the grace for some content, which begins with the first call, still lasts.
func (f *fellows) await(content object.Content, grace time.Duration) bool {
	f.waiting.Lock()
	defer f.waiting.Unlock()
	if f.awaited == nil {
		f.awaited = map[object.Content]time.Time{}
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
	down := !o.reachable()
	f.waiting.Lock()
	defer f.waiting.Unlock()
	maps.DeleteFunc(f.awaited, func(content object.Content, until time.Time) bool {
		return down || time.Since(until) > 24*time.Hour || o.remote.Holds(content) || f.have(content)
	})
}

var directoryName = lazy.Regexp(`^[0-9a-f]{24}$`)

// sharesPlace reports whether a member has its cloudlet at the owner's remote.
func (o *owner) sharesPlace(theirs *cloudlet.Member) bool {
	own := o.node.Members().Member(o.node.Self)
	return own != nil && theirs != nil && own.Cloudlet != nil && theirs.Cloudlet != nil &&
		own.Cloudlet.Place == theirs.Cloudlet.Place && directoryName().MatchString(theirs.Cloudlet.Directory)
}

// fellowMembers leaves out those whose key this device cannot have.
func (o *owner) fellowMembers() []*cloudlet.Member {
	r := o.member.Device.Group.Roster()
	return slices.DeleteFunc(o.node.Members().Owners(), func(other *cloudlet.Member) bool {
		return !o.sharesPlace(other) || other.ID == o.node.Self || !r.Full(o.node.Self) || r.Device(other.ID) == nil || !r.Device(other.ID).OnceFull
	})
}

// enrol brings the views level with the roster, and returns those of the fellows that it has. It needs following.
func (f *fellows) enrol(ctx context.Context, o *owner) (current []*view) {
	before, changed := slices.DeleteFunc(slices.Clone(f.all()), func(v *view) bool { return v.member != o.member }), false
	for _, fellow := range o.fellowMembers() {
		i := slices.IndexFunc(before, func(v *view) bool { return v.fellow == fellow.ID && v.leftAt.IsZero() })
		var v *view
		if i >= 0 {
			v = before[i]
			before = slices.Delete(before, i, i+1)
		} else if v = openView(ctx, o, fellow); v != nil {
			f.listed = [cloudlet.Groups]*int64{}
		} else {
			continue
		}
		current, changed = append(current, v), v.standing.Swap(!fellow.Removed) == fellow.Removed || changed
	}
	for _, v := range before {
		if v.leftAt.IsZero() {
			v.leftAt, changed = time.Now(), true
			v.standing.Store(false)
			v.erase()
		}
	}
	f.views.Store(new(slices.Concat(current, slices.DeleteFunc(before, func(v *view) bool { return time.Since(v.leftAt) > lingering }))))
	if changed {
		f.edition.Add(1)
	}
	return current
}

// follow brings the views level with the roster and with the masters' catalogs. o is nil while the device is no owner.
func (f *fellows) follow(ctx context.Context, o *owner) {
	f.following.Lock()
	defer f.following.Unlock()
	if o == nil || f.mirror.Folder() == nil {
		f.views.Store(nil)
		return
	}
	views := f.enrol(ctx, o)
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
