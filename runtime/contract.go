package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
)

// A batch shares one pack and one sync, up to so many items and bytes.
const (
	batchItems = 4096
	batchBytes = 32 << 20
)

// blockBytes bounds what an item is worth: blocks allocated past its end go without any motif.
const blockBytes = 4096

// source reads one generation of an item from the shim.
type source struct {
	ctx    context.Context
	shim   wire.Shim
	window []byte
	item   *item
	moved  *atomic.Int64
	// A chunk that is asked for twice running, as a small item's is, is still in the window.
	last   *wire.Span
	offset int64
}

func (s *source) Size() int64 { return s.item.content.Size }

func (s *source) Chunk(offset int64) (chunk []byte, zeros int64, err error) {
	length := s.item.content.ChunkLength(offset)
	if s.last == nil || s.offset != offset {
		if s.last, err = s.shim.Read(s.ctx, s.item.id, s.item.generation, offset, int32(length)); err != nil {
			return nil, 0, err
		}
		s.offset = offset
		s.moved.Add(int64(length))
	}
	if s.last.Zeros > 0 {
		return nil, s.last.Zeros, nil
	}
	return s.window[:length], 0, nil
}

// proving is the outcome of storing one batch.
type proving struct {
	proofs   []*wire.Proof
	refusals []*wire.Refusal
	// noGain has the fingerprints of this batch's items that do not shrink.
	noGain map[uint64]*item
	// twins are items that do not shrink, but whose content has just been stored for another item.
	twins []int64
}

// contractBatch proves and contracts copies of items, and returns those that it left. It needs work.
func (v *volume) contractBatch(ctx context.Context, items []item) ([]*wire.Refusal, error) {
	p, err := v.prove(ctx, items)
	if disk.IsFull(err) {
		return v.contractOnFullDisk(ctx, items, err)
	}
	if err == nil && len(p.proofs) > 0 {
		var refused []*wire.Refusal
		refused, err = rpc.Call(ctx, v.shim, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Contract(ctx, p.proofs) })
		p.refusals = append(p.refusals, refused...)
	}
	if err != nil {
		p = proving{refusals: refuseAll(items, err)}
	}
	v.record(p)
	return p.refusals, err
}

// contractOnFullDisk gives up the reserve, then takes the items in ever smaller batches, the smallest first, so
// that each makes room for the next.
func (v *volume) contractOnFullDisk(ctx context.Context, items []item, full error) ([]*wire.Refusal, error) {
	if v.reserve.release() {
		return v.contractBatch(ctx, items)
	}
	if len(items) == 1 {
		p := proving{refusals: refuseAll(items, fmt.Errorf("its copy does not fit on the disk (%w); free some space", full))}
		v.record(p)
		return p.refusals, nil
	}
	slices.SortFunc(items, func(a, b item) int { return int(a.diskBytes - b.diskBytes) })
	first, err := v.contractBatch(ctx, items[:len(items)/2])
	if err == nil {
		err = v.flush(ctx, true) // until then the file system may hold on to the blocks just freed
	}
	rest := items[len(items)/2:]
	if err != nil || len(first) == len(items)/2 && !slices.ContainsFunc(first, func(r *wire.Refusal) bool { return r.Reason != wire.Reason_FAILED }) {
		p := proving{refusals: refuseAll(rest, fmt.Errorf("its copy does not fit on the disk (%w); free some space", full))}
		v.record(p)
		return append(first, p.refusals...), err
	}
	second, err := v.contractBatch(ctx, rest)
	return append(first, second...), err
}

func refuseAll(items []item, err error) []*wire.Refusal {
	refusals := make([]*wire.Refusal, len(items))
	for i := range items {
		refusals[i] = &wire.Refusal{Item: items[i].id, Reason: wire.Reason_FAILED, Message: err.Error()}
	}
	return refusals
}

// prove makes sure that the keeper durably has each item's content.
func (v *volume) prove(ctx context.Context, items []item) (proving, error) {
	p := proving{noGain: map[uint64]*item{}}
	batch := v.keeper.Begin()
	defer batch.Abort()
	err := v.shim.Do(ctx, func(shim wire.Shim, window []byte) error {
		for i := range items {
			it := &items[i]
			content, err := v.proveItem(batch, &source{ctx: ctx, shim: shim, window: window, item: it, moved: &v.moved}, &p)
			refused, isRefusal := errors.AsType[*wire.Refused](err)
			_, isCall := errors.AsType[thrift.TException](err)
			switch {
			case err == nil:
				p.proofs = append(p.proofs, &wire.Proof{Item: it.id, Generation: it.generation, Hash: content.Hash[:]})
			case isRefusal && refused.Refusal != nil:
				p.refusals = append(p.refusals, refused.Refusal)
			case errors.As(err, &motifs.NoGain{}):
				p.refusals = append(p.refusals, &wire.Refusal{Item: it.id, Reason: wire.Reason_NO_GAIN, Message: err.Error()})
			case isCall || errors.Is(err, motifs.ErrBatch):
				return err
			default:
				p.refusals = append(p.refusals, refuseAll(items[i:i+1], err)...)
			}
		}
		return nil
	})
	if err == nil {
		err = batch.Commit()
	}
	return p, err
}

func (v *volume) proveItem(batch motifs.Batch, s *source, p *proving) (motifs.Content, error) {
	it := s.item
	// Even an old proof is checked, because the copy may have been damaged while the item was resident.
	if it.proven || it.state == wire.State_PARTIAL {
		if _, err := batch.Check(it.content); err == nil || it.state == wire.State_PARTIAL {
			return it.content, err
		}
	}
	content, err := batch.Add(s, min(it.diskBytes, (it.content.Size+blockBytes-1)&^(blockBytes-1)))
	verdict, ok := errors.AsType[motifs.NoGain](err)
	if !ok {
		return content, err
	}
	it.noGain = verdict.Fingerprint | 1
	twin := p.noGain[it.noGain]
	if twin == nil {
		v.mu.Lock()
		twin = v.items.noGain[it.noGain]
		v.mu.Unlock()
	}
	if twin == nil || twin.id == it.id {
		p.noGain[it.noGain] = it
		return content, err
	}
	p.twins = append(p.twins, twin.id)
	return batch.Add(s, 0)
}

// record puts the outcome of a batch in the inventory, and so back in the policy whatever can be tried again.
func (v *volume) record(p proving) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, judged := range p.noGain {
		v.items.change(judged.id, func(it *item) {
			if it.generation == judged.generation {
				it.noGain = judged.noGain
			}
		})
	}
	for _, r := range p.refusals {
		if r.Reason == wire.Reason_NO_GAIN {
			v.items.change(r.Item, func(*item) {})
		} else {
			v.items.setBack(r, false)
			v.items.released++ // part of it may have been stored
		}
	}
	for _, id := range p.twins {
		v.items.change(id, func(it *item) { it.noGain = 0 })
	}
	for _, proof := range p.proofs {
		v.items.change(proof.Item, func(*item) {})
	}
	v.squeezed = false
}

// Contract implements wire.Runtime.
func (v *volume) Contract(ctx context.Context, ids []int64) ([]*wire.Refusal, error) {
	v.work.Lock()
	defer v.work.Unlock()
	v.upkeep.refill = nil // it would undo this
	var final []*wire.Refusal
	// A file is released a moment after its close has returned, so one that seems open gets another try or two.
	// So does one that has turned out to have a twin.
	for try, wait := 0, 5*time.Millisecond; len(ids) > 0; try, wait = try+1, 4*wait {
		refusals, err := v.contractNow(ctx, ids)
		if err != nil {
			return nil, rpc.Fail(err)
		}
		ids = nil
		v.mu.Lock()
		for _, r := range refusals {
			it := v.items.byID[r.Item]
			passing := r.Reason == wire.Reason_OPEN || r.Reason == wire.Reason_CHANGED || r.Reason == wire.Reason_NO_GAIN && it != nil && it.noGain == 0
			if passing && try < 3 {
				ids = append(ids, r.Item)
			} else {
				final = append(final, r)
			}
		}
		v.mu.Unlock()
		if len(ids) > 0 {
			time.Sleep(wait)
		}
	}
	return final, nil
}

func (v *volume) contractNow(ctx context.Context, ids []int64) (refusals []*wire.Refusal, err error) {
	if err := v.flush(ctx, false); err != nil {
		return nil, err
	}
	seen := map[int64]bool{}
	for len(ids) > 0 && err == nil {
		var items []item
		v.mu.Lock()
		for bytes := int64(0); len(ids) > 0 && len(items) < batchItems && bytes < batchBytes; ids = ids[1:] {
			switch it := v.items.byID[ids[0]]; {
			case it == nil:
				refusals = append(refusals, &wire.Refusal{Item: ids[0], Reason: wire.Reason_GONE, Message: "it has been deleted"})
			case seen[it.id] || !it.hasBytes():
			case it.pinned || it.open || it.noGain != 0:
				refusals = append(refusals, &wire.Refusal{Item: it.id, Reason: it.hindrance(), Message: it.whyResident()})
			default:
				items, bytes = append(items, *it), bytes+it.diskBytes
			}
			seen[ids[0]] = true
		}
		v.mu.Unlock()
		var refused []*wire.Refusal
		refused, err = v.contractBatch(ctx, items)
		refusals = append(refusals, refused...)
	}
	return refusals, err
}
