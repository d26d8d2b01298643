package runtime

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Capacity implements replication.Keeping.
func (v replica) Capacity(have int64) int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.measureFree()
	_, low := v.marks()
	return max(0, min(low-v.overhead()-v.replication.LentBytes(), v.diskFree-lendingFree+have))
}

func setOf(contents []object.Content) map[object.Content]bool {
	set := make(map[object.Content]bool, len(contents))
	for _, content := range contents {
		set[content] = true
	}
	return set
}

// Keep implements replication.Keeping. In the store, that is a resident file, which the quota may then compress.
func (v replica) Keep(ctx context.Context, place string, contents []object.Content) error {
	ctx, end := v.begin(ctx, false)
	defer end()
	allowed, err := v.allowedAt(ctx, place, contents)
	if err == nil {
		err = v.keep(ctx, place, allowed)
	}
	if err == nil && len(allowed) < len(contents) {
		return errors.New("a policy forbids some of those files there, as they are now")
	}
	return err
}

// allowedAt leaves out the contents of files that a veto bars, since a tag may be newer than the plan.
func (v *volume) allowedAt(ctx context.Context, place string, contents []object.Content) ([]object.Content, error) {
	if vetoes := v.replication.Vetoes(); vetoes == nil || !slices.Contains(vetoes.Places(), place) {
		return contents, nil
	} else if err := v.flush(ctx, false); err != nil {
		return nil, err
	}
	allowed := setOf(contents)
	items := slices.DeleteFunc(v.having(func(content object.Content) bool { return allowed[content] }), func(it item) bool { return it.retained })
	routes, err := v.routes(ctx, items)
	for i, r := range routes {
		if slices.Contains(r.barred, place) {
			delete(allowed, items[i].content)
		}
	}
	return slices.DeleteFunc(slices.Clone(contents), func(content object.Content) bool { return !allowed[content] }), err
}

func (v *volume) keep(ctx context.Context, place string, contents []object.Content) error {
	if place != replication.Here {
		r, err := v.findRemote(place)
		if err == nil {
			err = r.unusable()
		}
		if err != nil {
			return err
		}
		return v.storeAll(ctx, r, contents, v.read)
	}
	if err := v.flush(ctx, false); err != nil {
		return err
	}
	lacking := setOf(contents)
	ids, _ := v.away(func(content object.Content) bool {
		defer delete(lacking, content)
		return lacking[content]
	})
	refusals, err := rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Expand(ctx, ids, false) })
	if wake.Signal(v.urge); len(refusals) > 0 {
		err = errors.New(refusals[0].Message)
	}
	return cmp.Or(v.flush(ctx, true), err)
}

// storeAll gives a keeper those of some contents that it lacks, and goes on past one that cannot be read. It needs work.
func (v *volume) storeAll(ctx context.Context, k keeping.Keeper, contents []object.Content, read func(context.Context, []*object.Read)) (failure error) {
	p, buffer := v.newPlacing(ctx), make([]byte, copyBuffer)
	defer p.abort()
	for i := 0; i < len(contents) && ctx.Err() == nil; i++ {
		_, err := spread(p, []keeping.Keeper{k}, true, object.ReadThrough(ctx, read, contents[i], buffer), &contents[i])
		failure = cmp.Or(failure, err)
	}
	p.commit()
	return cmp.Or(p.failed[k], failure, ctx.Err())
}

// Reroute implements replication.Keeping.
func (v replica) Reroute() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.items.reconsider(len(v.remotes) > 0)
	v.reconsider()
}

// welcome leaves out the items that a policy forbids in this store.
func (v *volume) welcome(ctx context.Context, ids []int64) (welcome []int64) {
	if vetoes := v.replication.Vetoes(); vetoes == nil || !slices.Contains(vetoes.Places(), replication.Here) {
		return ids
	}
	items := v.snapshot(ids...)
	routes, _ := v.routes(ctx, items) // without them, none is
	for i, r := range routes {
		if !slices.Contains(r.barred, replication.Here) {
			welcome = append(welcome, items[i].ID)
		}
	}
	return welcome
}

// Salvage implements replication.Keeping.
func (v replica) Salvage(ctx context.Context, theirs keeping.RemoteOptions, contents []object.Content) error {
	theirs.Store, theirs.Stall = string(v.store), v.readTimeout()
	return v.remoteTemplate.Visit(ctx, theirs, func(objects objstore.Store, dir string) error {
		o := object.Options{Store: objects, Dir: dir, Indexes: noIndexes{}, Far: true}
		if theirs.Remote.Encrypt {
			o.Key = theirs.Key
		}
		repo, err := object.Open(o)
		if err == nil {
			err = repo.Sync(ctx, object.SyncOptions{})
		}
		if err != nil {
			return err
		}
		for there := slices.DeleteFunc(slices.Clone(contents), func(content object.Content) bool { return !repo.Holds(content) }); len(there) > 0; {
			n := 0
			for bytes := int64(0); n < len(there) && bytes < batchBytes; n++ {
				bytes += there[n].Size
			}
			ctx, end := v.begin(ctx, false)
			err, there = cmp.Or(err, v.storeAll(ctx, v.local, there[:n], repo.Read)), there[n:]
			end()
			wake.Signal(v.urge)
		}
		return err
	})
}

// noIndexes implements object.Indexes, which may forget anything.
type noIndexes struct{}

func (noIndexes) All() iter.Seq2[string, []byte] { return func(func(string, []byte) bool) {} }
func (noIndexes) Put(string, []byte)             {}
func (noIndexes) Delete(string)                  {}
