package mirror

import (
	"context"
	"maps"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
)

// A view is the packs of one fellow, to read.
type view struct {
	*object.Repo
	mirror *Mirror
	member *member.Member
	fellow cloudlet.ID
	// directory is the fellow's at the remote.
	directory string
	// standing says that the fellow is a member with a cloudlet. leftAt is when it ceased to be a fellow at all.
	standing atomic.Bool
	leftAt   time.Time

	mu sync.Mutex
	// sizes has the packs that the fellow is last known to have listed, and behind says that the repo has yet to follow.
	sizes  map[string]int64
	behind bool
}

// openView returns nil while the fellow's key is not to be had.
func openView(ctx context.Context, o *owner, fellow *cloudlet.Member) *view {
	key := o.member.Device.Group.FindKey(ctx, fellow.ID)
	if key == nil {
		return nil
	}
	v := &view{mirror: o.Mirror, member: o.member, fellow: fellow.ID, directory: fellow.Cloudlet.Directory, sizes: map[string]int64{}}
	repo, err := object.Open(object.Options{Store: listing{view: v}, Indexes: o.member.Indexes("fellow/" + fellow.ID + "/"), Key: key, Far: true, Scattered: listing{view: v}})
	if err != nil {
		return nil
	}
	v.Repo = repo
	for pack := range repo.Packs() {
		v.sizes[pack] = repo.Size(pack)
	}
	return v
}

func (v *view) erase() {
	for pack := range v.Packs() {
		v.Indexes.Delete(pack)
	}
}

// list takes in one group's catalog. A master that has just taken over knows nothing of a fellow that is away.
func (v *view) list(group int, catalog map[cloudlet.ID][]cloudlet.Entry) {
	entries, known := catalog[v.fellow]
	if !known {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	sizes := maps.Clone(v.sizes)
	maps.DeleteFunc(sizes, func(pack string, _ int64) bool { return cloudlet.GroupOf(cloudlet.Entry{Name: pack}) == group })
	for _, e := range entries {
		sizes[e.Name] = e.Size
	}
	v.sizes, v.behind = sizes, v.behind || !maps.Equal(sizes, v.sizes)
}

// learn reads the indexes of new packs, and forgets those that have gone.
func (v *view) learn(ctx context.Context) (changed bool, err error) {
	if !v.setBehind(false) {
		return false, nil
	}
	before := slices.Sorted(maps.Keys(v.Packs()))
	if err = v.Sync(ctx, object.SyncOptions{}); err != nil || len(v.Problems()) > 0 {
		v.setBehind(true)
	}
	return !slices.Equal(before, slices.Sorted(maps.Keys(v.Packs()))), err
}

func (v *view) setBehind(behind bool) (was bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	was, v.behind = v.behind, behind
	return was
}

// listing is the view's store. A repo that only reads asks nothing else of that, or of object.Scattered.
type listing struct {
	objstore.Store
	object.Scattered
	view *view
}

func (l listing) List(context.Context, string) (infos []objstore.Info, err error) {
	l.view.mu.Lock()
	defer l.view.mu.Unlock()
	for pack, size := range l.view.sizes {
		infos = append(infos, objstore.Info{Name: pack, Size: size, DiskBytes: size})
	}
	return infos, nil
}

func (l listing) Stat(_ context.Context, pack string) (objstore.Info, error) {
	l.view.mu.Lock()
	defer l.view.mu.Unlock()
	if size := l.view.sizes[pack]; size > 0 {
		return objstore.Info{Name: pack, Size: size, DiskBytes: size}, nil
	}
	return objstore.Info{}, objstore.ErrNotFound
}

func (l listing) FromAny(ctx context.Context, pack string, bytes int, read func(objstore.Store) error) error {
	o := l.view.mirror.owner()
	info, err := l.Stat(ctx, pack)
	if err != nil || o == nil {
		return objstore.ErrNotFound
	}
	e := cloudlet.Entry{Owner: l.view.fellow, Name: pack, Size: info.Size}
	return o.read(ctx, e, bytes, read, func() error { return read(renamed{o.remote.Objects(), path.Join(l.view.directory, pack)}) })
}

// renamed is one object, whatever name it is asked for.
type renamed struct {
	objstore.Store
	name string
}

func (r renamed) Get(ctx context.Context, _ string, offset int64, dst []byte, pace objstore.Pace) error {
	return r.Store.Get(ctx, r.name, offset, dst, pace)
}

func (r renamed) Stat(ctx context.Context, _ string) (objstore.Info, error) {
	return r.Store.Stat(ctx, r.name)
}
