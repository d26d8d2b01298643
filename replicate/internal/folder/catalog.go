package folder

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// stowPerCall bounds the descriptors that the shim has open for that.
const stowPerCall = 256

// Replicas returns the other members that are known to sync.
func (f *Folder) Replicas() []roster.ID { return *f.replicas.Load() }

// SeesAll reports whether a replica, which may be this one, syncs without a filter and is not stopping.
func (f *Folder) SeesAll(id roster.ID) (all bool) {
	f.locked(func() {
		if p := f.replica.Partner(id); id == f.self() {
			all = f.replica.Filter().All() && !f.replica.Retiring && f.settings != nil
		} else if p != nil && !p.Retiring {
			filter, err := rule.CompileFilter(p.Filter)
			all = err == nil && filter.All()
		}
	})
	return all
}

// Edition grows with each change of the replica.
func (f *Folder) Edition() (edition int64) {
	f.locked(func() { edition = f.edition })
	return edition
}

// Publish makes versions of all that has changed in the volume.
func (f *Folder) Publish(ctx context.Context) error { return f.round(ctx, true) }

// Meet pulls from the members within reach, and so learns their filters. It reports whether all have answered.
func (f *Folder) Meet(ctx context.Context) (all bool) {
	all = true
	for _, id := range f.readers() {
		if f.up(id) {
			err := f.pullSoon(ctx, id)
			all = all && (err == nil || isAbsent(err))
		}
	}
	return all
}

// Catalog pulls from the members within reach, and returns the versions that have content. whole says that the replica
// lacks none that it has heard of.
func (f *Folder) Catalog(ctx context.Context) (files []*cim.Version, whole bool) {
	whole = f.Meet(ctx)
	f.locked(func() {
		for v := range f.replica.All() {
			if v.Content().Size > 0 {
				files = append(files, v)
			}
		}
		whole = whole && f.replica.IsLevel() && !f.receiving
	})
	slices.SortFunc(files, func(a, b *cim.Version) int { return cmp.Or(strings.Compare(a.Name, b.Name), a.Dot.Compare(b.Dot)) })
	return files, whole
}

// Contents returns all that the device has to do with.
func (f *Folder) Contents() []object.Content { return f.ledger.Contents() }

// Reconsider says that the remotes have changed, and so what the device owns.
func (f *Folder) Reconsider() {
	f.ledger.StirAll()
	wake.Signal(f.wake)
}

// InStore splits contents into those whose bytes are in the store itself, and the rest.
func (f *Folder) InStore(ctx context.Context, contents []object.Content) (in, out []object.Content, err error) {
	for some := range slices.Chunk(contents, 4*namesPerCall) {
		stocks, err := stock{f}.Stock(ctx, some)
		if err != nil {
			return nil, nil, err
		}
		for i, content := range some {
			if stocks[i] == wire.Stock_RESIDENT || stocks[i] == wire.Stock_PLACEHOLDER && f.Volume.Keeps(content) {
				in = append(in, content)
			} else {
				out = append(out, content)
			}
		}
	}
	return in, out, nil
}

// Stow gives each of some contents, which must be needed, a file if it has none.
func (f *Folder) Stow(ctx context.Context, contents []object.Content) error {
	for some := range slices.Chunk(contents, stowPerCall) {
		stocks, err := stock{f}.Stock(ctx, some)
		var fileless []object.Content
		for i := range stocks {
			if stocks[i] == wire.Stock_NONE {
				fileless = append(fileless, some[i])
			}
		}
		if len(fileless) > 0 {
			err = f.shim.Do(ctx, func(shim wire.Folder, _ []byte) error { return shim.Stow(ctx, partsOf(fileless)) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Fetch gives a place of this volume some contents, which must be needed. As for any placeholder, holds come first.
func (f *Folder) Fetch(ctx context.Context, place string, contents []object.Content) (failure error) {
	defer wake.Signal(f.wake)
	loose := func(content object.Content) bool { return !f.ledger.Standing(content).Grounded() }
	err := f.inRound(ctx, func() error { return f.tend(ctx) })
	for _, id := range f.Replicas() {
		if err == nil && f.up(id) && slices.ContainsFunc(contents, loose) {
			_ = f.ledger.Secure(ctx, id, contents) // the next may do
		}
	}
	grounded := slices.DeleteFunc(slices.Clone(contents), loose)
	if len(grounded) < len(contents) {
		failure = errUnheld
	}
	if err == nil {
		err = f.Stow(ctx, grounded)
	}
	if err == nil && place == replication.Here {
		_, grounded, err = f.InStore(ctx, grounded)
	}
	if err == nil && len(grounded) > 0 {
		err = f.Volume.Keep(ctx, place, grounded)
	}
	for _, content := range contents {
		f.ledger.Stir(content)
	}
	return cmp.Or(err, failure)
}

// Writer returns the device whose version gives a name some content, or "".
func (f *Folder) Writer(name string, content object.Content) (id roster.ID) {
	f.locked(func() {
		for _, v := range f.replica.Versions(cim.ItemOf(name)) {
			if v.Content() == content {
				id = v.Device()
			}
		}
	})
	return id
}
