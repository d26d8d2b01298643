package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/parity"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// errUnreadable is a bad sector.
var errUnreadable = fmt.Errorf("the disk fails to read it (%w)", syscall.EIO)

// inspection reads one generation of a resident item, as the disk has it.
type inspection struct {
	*round
	shim   wire.Shim
	window []byte
	item   item
	// see, if set, is shown each chunk.
	see func(offset int64, chunk []byte)
	// hurried is not throttled, because contraction is waiting.
	hurried bool
}

// inspect lends use an inspection, which must return the error of its last call.
func (r *round) inspect(it item, use func(*inspection) error) error {
	return r.shim.Do(r.ctx, func(shim wire.Shim, window []byte) error {
		return use(&inspection{round: r, shim: shim, window: window, item: it})
	})
}

func (i *inspection) Size() int64 { return i.item.content.Size }

func (i *inspection) Chunk(offset int64) (chunk []byte, zeros int64, err error) {
	chunk, zeros, err = i.read(offset, i.item.content.ChunkLength(offset))
	if chunk != nil && i.see != nil {
		i.see(offset, chunk)
	}
	return chunk, zeros, err
}

func (i *inspection) read(offset int64, length int) (data []byte, zeros int64, err error) {
	if !i.hurried && i.pace(length) != nil {
		return nil, 0, context.Canceled
	}
	switch span, err := i.shim.Inspect(i.ctx, i.item.ID, i.item.generation, offset, int32(length)); {
	case err != nil:
		return nil, 0, err
	case span.Error != nil:
		return nil, 0, errUnreadable
	case span.Zeros > 0:
		return nil, span.Zeros, nil
	}
	return i.window[:length], 0, nil
}

// ReadAt implements io.ReaderAt, within the item's size.
func (i *inspection) ReadAt(dst []byte, offset int64) (n int, err error) {
	for piece := range slices.Chunk(dst, object.ChunkSize) {
		data, _, err := i.read(offset+int64(n), len(piece))
		if err != nil {
			return n, err
		}
		clear(piece[copy(piece, data):])
		n += len(piece)
	}
	return n, nil
}

// identify hashes the item's bytes.
func (i *inspection) identify() (object.Content, error) {
	return object.Identify(i, func(object.Hash, []byte) {})
}

// An examined item has been found to have some content.
type examined struct {
	item
	// draft is its new parity, and bytes what a small item is to have a copy of.
	draft *parity.Draft
	bytes []byte
}

// examine hashes resident items, and repairs those that are damaged. The others come to vouch for their hashes, and get
// the parity that they lack. It fails only if the shim does.
func (r *round) examine(items []item) error {
	level, holders := r.guard.level(), r.holders()
	var sound []examined
	defer func() {
		for _, e := range sound {
			e.draft.Discard()
		}
	}()
	for _, it := range r.snapshot(idsOf(items)...) {
		e := examined{item: it}
		if it.state != stateResident || it.content.Size == 0 {
			continue
		} else if protect := !r.thorough && level > 0 && onlyCopy(&it, holders); protect && it.content.Size <= smallItem {
			e.bytes = make([]byte, it.content.Size)
		} else if protect && (!it.hashed || r.guard.shelf.Level(subjectOf(it.content)) != level) {
			e.draft = r.guard.shelf.Begin(it.content.Size, level, r.makeRoom)
		}
		if ok, err := r.examineOne(&e); ok {
			sound = append(sound, e)
		} else if e.draft.Discard(); err != nil {
			return err
		}
	}
	return r.vouchFor(sound)
}

// examineOne reports whether there is more to do for the item.
func (r *round) examineOne(e *examined) (bool, error) {
	var audit *parity.Draft
	subject := subjectOf(e.content)
	if r.thorough && e.is(vouched) && r.guard.shelf.Level(subject) > 0 {
		audit = r.guard.shelf.Audit(subject)
		defer audit.Discard()
	}
	var found object.Content
	err := r.inspect(e.item, func(i *inspection) (err error) {
		i.see = func(offset int64, chunk []byte) {
			e.draft.Add(offset, chunk)
			audit.Add(offset, chunk)
			copy(e.bytes, chunk)
		}
		found, err = i.identify()
		return err
	})
	if refused, ok := errors.AsType[*wire.Refused](err); ok {
		if why := refused.GetRefusal(); why.Reason == wire.Reason_FAILED {
			r.problem(errors.New("a resident file cannot be read: " + why.Message))
		} else if why.Reason == wire.Reason_OPEN && r.thorough {
			r.report.BusyItems++
		}
		return false, nil
	} else if err != nil && !errors.Is(err, errUnreadable) {
		return false, err
	}
	if r.thorough {
		r.report.Items, r.report.ItemBytes = r.report.Items+1, r.report.ItemBytes+min(e.content.Size, e.Bytes)
	}
	if err != nil || e.is(vouched) && found != e.content {
		r.mend(e.item, cmp.Or(err, errors.New("its bytes were not those of its hash")))
		return false, nil
	}
	if e.hashed && found != e.content {
		r.log.Warn("a file has changed and its time has not; it has been open for writing, so that is taken for a change", "file", string(r.nameOf(r.ctx, e.ID)[e.ID]))
	}
	if e.content = found; audit != nil {
		r.parityDiffers(audit, subject, e.ID)
	}
	if e.draft != nil {
		r.problem(e.draft.Finish(false))
	}
	return !e.is(vouched) || e.draft != nil || e.bytes != nil, nil
}

func (r *round) vouchFor(sound []examined) error {
	if len(sound) == 0 {
		return nil
	}
	proofs := make([]*wire.Proof, len(sound))
	for i := range sound {
		proofs[i] = &wire.Proof{Item: sound[i].ID, Generation: sound[i].generation, Hash: sound[i].content.Hash[:]}
	}
	refusals, err := rpc.Call(r.ctx, r.shim, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Vouch(r.ctx, proofs) })
	if err != nil {
		return err
	}
	refused, small, room := map[int64]bool{}, map[object.Content][]byte{}, int64(0)
	for _, why := range refusals {
		if refused[why.Item] = true; why.Reason == wire.Reason_FAILED || why.Reason == wire.Reason_NO_ROOM {
			r.problem(errors.New("a file's hash cannot be recorded: " + why.Message))
		}
	}
	for _, e := range sound {
		if !refused[e.ID] && e.draft != nil {
			r.problem(e.draft.Publish(subjectOf(e.content)))
		} else if !refused[e.ID] && e.bytes != nil {
			small[e.content], room = e.bytes, room+e.content.Size
		}
	}
	if err := r.makeRoom(room); err != nil {
		return err
	} else if len(small) > 0 {
		r.work.Lock()
		defer r.work.Unlock()
		r.problem(r.storeAll(r.ctx, r.local, slices.Collect(maps.Keys(small)), func(_ context.Context, reads []*object.Read) {
			for _, read := range reads {
				copy(read.Dst, small[read.Content])
			}
		}))
	}
	wake.Signal(r.urge)
	return nil
}
