package runtime

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// blockBytes bounds what an item is worth: blocks allocated past its end go without any motif.
const blockBytes = 4096

var (
	errStays  = errors.New("a rule in harmonium.toml keeps it resident")
	errPlaced = errors.New("a placement policy holds it on this device, and it does not shrink; see harmonium policy status")
)

// source reads one generation of an item from the shim.
type source struct {
	object.Source
	item *item
}

func (v *volume) sourceOf(ctx context.Context, shim wire.Shim, window []byte, it *item) *source {
	return &source{item: it, Source: rpc.Source(it.content.Size, window, func(offset int64, length int32) (*wire.Span, error) {
		span, err := shim.Read(ctx, it.ID, it.generation, offset, length)
		if err == nil {
			v.moved.Add(int64(length))
		}
		return span, err
	})}
}

// proving is one batch of items on their way to a proof.
type proving struct {
	*placing
	// nearBytes is the size of the largest item to keep in the store although it could go to a remote.
	nearBytes int64
	// checkers are for partial items, which have nothing that the keepers do not.
	checkers []checker

	proofs   []*wire.Proof
	refusals []*wire.Refusal
	// judged are the items that were found not to shrink, and noGain those of them that have nowhere else to go.
	judged []*item
	noGain map[uint64]*item
	// twins are items that do not shrink, but whose content has just been stored for another item.
	twins []int64
	// unconverted are contracted items whose motifs cannot take the place of their copies.
	unconverted []int64
	// done ends the proofs that rest on other replicas.
	done func()
}

// prove makes sure that keepers durably have each item's content. It fails if the store's own keeper does.
func (v *volume) prove(ctx context.Context, items []item, nearBytes int64) (*proving, error) {
	p := &proving{placing: v.newPlacing(ctx), nearBytes: nearBytes, checkers: v.checkers(ctx, object.Quick), noGain: map[uint64]*item{}, done: func() {}}
	defer p.abort()
	routes, err := v.routes(ctx, items)
	if err == nil {
		items, routes, err = v.offer(ctx, p, items, routes)
	}
	if err != nil {
		return p, err
	}
	items, routes = v.entrust(p, items, routes)
	placements, failures := make([]placement, len(items)), make([]error, len(items))
	err = v.shim.Do(ctx, func(shim wire.Shim, window []byte) error {
		if err := shim.WillRead(ctx, unproven(items, routes)); err != nil {
			return err
		}
		for i := range items {
			placements[i], failures[i] = v.place(p, v.sourceOf(ctx, shim, window, &items[i]), routes[i])
			_, isRefusal := errors.AsType[*wire.Refused](failures[i])
			if _, isCall := errors.AsType[thrift.TException](failures[i]); isCall && !isRefusal || p.failed[v.local] != nil {
				return failures[i]
			}
		}
		return nil
	})
	if err != nil {
		return p, err
	}
	p.commit()
	for i, placed := range placements {
		if err := cmp.Or(failures[i], p.verdict(placed)); err != nil {
			p.refusals = append(p.refusals, refusal(items[i].ID, err))
		} else {
			p.proofs = append(p.proofs, &wire.Proof{Item: items[i].ID, Generation: items[i].generation, Hash: placed.content.Hash[:]})
		}
	}
	return p, p.failed[v.local]
}

// unproven returns the items that will surely have to be read.
func unproven(items []item, routes []route) (ids []int64) {
	for i := range items {
		if it := &items[i]; it.state == stateResident && !it.is(proven) && routes[i].err == nil && !routes[i].stay {
			ids = append(ids, it.ID)
		}
	}
	return ids
}

// place chooses an item's keepers, and gives them its content.
func (v *volume) place(p *proving, s *source, r route) (placement, error) {
	it := s.item
	switch {
	case r.err != nil:
		return placement{}, r.err
	case r.stay:
		return placement{}, errStays
	case it.state == statePartial:
		_, err := v.check(p.checkers, it.content)
		return placement{content: it.content}, err
	}
	var known *object.Content
	if it.is(proven) {
		known = &it.content
	}
	targets, unreachable := r.targets()
	far := len(targets) > 0 && (it.Bytes > p.nearBytes || it.noGain != 0 || it.is(proven) && !slices.ContainsFunc(targets, func(t *remote) bool { return !t.Holds(it.content) }))
	if !far {
		if it.is(proven) && p.has(v.local, it.content) {
			return placement{content: it.content, on: []keeping.Keeper{v.local}}, nil
		}
		content, err := v.compress(p, s, len(r.remotes) == 0 && !r.held)
		if r.held && errors.As(err, &keeping.NoGain{}) {
			return placement{}, errPlaced
		}
		if !errors.As(err, &keeping.NoGain{}) || len(r.remotes) == 0 {
			return placement{content: content, on: []keeping.Keeper{v.local}}, err
		}
		if len(targets) == 0 {
			return placement{}, unreachable
		}
	}
	return spread(p.placing, targets, r.every, s, known)
}

// compress stores an item in the store itself, if it shrinks. If it is homebound, an equal item will do as well.
func (v *volume) compress(p *proving, s *source, homebound bool) (content object.Content, err error) {
	it := s.item
	if it.noGain == 0 {
		content, err = p.add(v.local, s, min(it.Bytes, (it.content.Size+blockBytes-1)&^(blockBytes-1)))
		verdict, ok := errors.AsType[keeping.NoGain](err)
		if !ok {
			return content, err
		}
		it.noGain = verdict.Fingerprint | 1
	}
	it.homebound, p.judged = homebound, append(p.judged, it)
	if !homebound {
		return content, keeping.NoGain{}
	}
	twin := p.noGain[it.noGain]
	if twin == nil {
		v.mu.Lock()
		twin = v.items.noGain[it.noGain]
		v.mu.Unlock()
	}
	if twin == nil || twin.ID == it.ID {
		p.noGain[it.noGain] = it
		return content, keeping.NoGain{}
	}
	it.noGain, p.twins = 0, append(p.twins, twin.ID)
	return p.add(v.local, s, 0)
}

// record puts the outcome of a batch in the inventory, and so back in the policy whatever can be tried again.
func (v *volume) record(p *proving) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, judged := range p.judged {
		v.items.change(judged.ID, func(it *item) {
			if it.generation == judged.generation {
				it.noGain, it.homebound = judged.noGain, judged.homebound
			}
		})
	}
	for _, r := range p.refusals {
		// Motifs that will not do now may do later.
		if it := v.items.get(r.Item); r.Reason == wire.Reason_NO_GAIN && (it == nil || !it.offered) {
			v.items.change(r.Item, func(*item) {})
			continue
		}
		if v.items.setBack(r, false); r.Reason != wire.Reason_RULE && r.Reason != wire.Reason_PROVING && r.Reason != wire.Reason_NO_GAIN {
			v.items.released++ // part of it may have been stored
		}
	}
	for _, id := range p.unconverted {
		v.items.change(id, func(it *item) { it.unconverted = true })
	}
	for _, id := range p.twins {
		v.items.change(id, func(it *item) { it.noGain = 0 })
	}
	for _, proof := range p.proofs {
		v.items.change(proof.Item, func(*item) {})
	}
	v.squeezed = false
}
