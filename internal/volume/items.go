package volume

import (
	"context"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// One call covers at most so many items and bytes, so that progress shows and other work gets its turn.
const (
	itemsPerCall = 4096
	bytesPerCall = 64 << 20
)

// Progress is told how many of a job's bytes are done.
type Progress func(done, total int64)

// Refused is a file for which a job was not done.
type Refused struct {
	Name string
	*wire.Refusal
}

// Cause says why, and what to do.
func (r Refused) Cause() string {
	return r.Message + map[wire.Reason]string{
		wire.Reason_OPEN: "; close it, then retry", wire.Reason_CHANGED: "; retry", wire.Reason_PINNED: "; unpin it first",
		wire.Reason_NO_ROOM: "; raise the quota or free some disk",
	}[r.Reason]
}

// LeftOnPurpose takes out and counts the files below a directory that are meant to stay resident, which are no failure.
func LeftOnPurpose(refused []Refused, name string) (failures []Refused, left map[wire.Reason]int64) {
	left = map[wire.Reason]int64{}
	for _, r := range refused {
		if r.Name != name && (r.Reason == wire.Reason_PINNED || r.Reason == wire.Reason_NO_GAIN || r.Reason == wire.Reason_RULE) {
			left[r.Reason]++
		} else {
			failures = append(failures, r)
		}
	}
	return failures, left
}

// Files returns the files at or below a name that want accepts, each under one of its names.
func (c *Conn) Files(ctx context.Context, name string, want func(*wire.Item) bool) ([]*wire.Entry, error) {
	var files []*wire.Entry
	seen := map[int64]bool{}
	err := c.Browse(ctx, name, true, func(entry *wire.Entry) {
		if entry.Item != nil && want(entry.Item) && !seen[entry.Item.ID] {
			files, seen[entry.Item.ID] = append(files, entry), true
		}
	})
	return files, err
}

// Absent reports whether an item lacks some of its bytes.
func Absent(item *wire.Item) bool { return item.State != wire.State_RESIDENT }

// inBatches runs call on all the files.
func (c *Conn) inBatches(ctx context.Context, files []*wire.Entry, progress Progress, call func(ids []int64) ([]*wire.Refusal, error)) ([]Refused, error) {
	var done, total int64
	for _, file := range files {
		total += file.Item.ResidentBytes
	}
	var refused []Refused
	for len(files) > 0 {
		progress(done, total)
		var ids []int64
		names := map[int64]string{}
		start := done
		for ; len(files) > 0 && len(ids) < itemsPerCall && done-start < bytesPerCall; files = files[1:] {
			item := files[0].Item
			ids, names[item.ID], done = append(ids, item.ID), string(files[0].Name), done+item.ResidentBytes
		}
		stop := c.Watch(ctx, func(moved int64) { progress(min(start+moved, done), total) })
		refusals, err := call(ids)
		stop()
		if err != nil {
			return refused, err
		}
		for _, r := range refusals {
			if r.Reason != wire.Reason_GONE {
				refused = append(refused, Refused{Name: names[r.Item], Refusal: r})
			}
		}
	}
	progress(total, total)
	return refused, nil
}

// Watch tells now and then how many bytes the runtime has moved since the first look, until stop.
func (c *Conn) Watch(ctx context.Context, tell func(moved int64)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		for first := int64(-1); ctx.Err() == nil; {
			if moved, err := rpc.Call(ctx, c.runtime, func(r wire.Runtime) (int64, error) { return r.Moved(ctx) }); err == nil && first < 0 {
				first = moved
			} else if err == nil {
				tell(max(0, moved-first))
			}
			wake.Sleep(ctx, 150*time.Millisecond, nil)
		}
	})
	return func() {
		cancel()
		watching.Wait()
	}
}

// Contract contracts files now.
func (c *Conn) Contract(ctx context.Context, files []*wire.Entry, progress Progress) ([]Refused, error) {
	return c.inBatches(ctx, files, progress, func(ids []int64) ([]*wire.Refusal, error) {
		return Ask(ctx, c, func(r wire.Runtime) ([]*wire.Refusal, error) { return r.Contract(ctx, ids) })
	})
}

// Expand expands files now.
func (c *Conn) Expand(ctx context.Context, files []*wire.Entry, progress Progress) ([]Refused, error) {
	return c.inBatches(ctx, files, progress, func(ids []int64) ([]*wire.Refusal, error) {
		return AskShim(ctx, c, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Expand(ctx, ids, true) })
	})
}

// Check returns the files that cannot come back, and those with a flawed copy. With deep it regenerates every byte to find out.
func (c *Conn) Check(ctx context.Context, files []*wire.Entry, deep bool, progress Progress) ([]Refused, error) {
	return c.inBatches(ctx, files, progress, func(ids []int64) ([]*wire.Refusal, error) {
		return Ask(ctx, c, func(r wire.Runtime) ([]*wire.Refusal, error) { return r.Check(ctx, ids, deep) })
	})
}
