package runtime

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// placing stores content with several keepers at once, one batch each. It needs work, and must end with abort.
type placing struct {
	// far is for the batches of remotes, which can be told to give way.
	ctx, far context.Context
	release  func()
	batches  map[keeping.Keeper]keeping.Batch
	failed   map[keeping.Keeper]error
}

// A placement is the keepers that an item's content has been given to.
type placement struct {
	content object.Content
	on      []keeping.Keeper
	// every says that it counts only if all of them commit.
	every bool
}

func (v *volume) newPlacing(ctx context.Context) *placing {
	p := &placing{ctx: ctx, batches: map[keeping.Keeper]keeping.Batch{}, failed: map[keeping.Keeper]error{}}
	p.far, p.release = context.WithCancel(ctx)
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.giveWay = p.release; v.hurried > 0 {
		p.release()
	}
	return p
}

func (p *placing) batch(k keeping.Keeper) keeping.Batch {
	if _, isRemote := k.(*remote); p.batches[k] == nil && isRemote {
		p.batches[k] = k.Begin(p.far)
	} else if p.batches[k] == nil {
		p.batches[k] = k.Begin(p.ctx)
	}
	return p.batches[k]
}

// has reports whether the keeper has a sound copy. Even an old proof is checked, because the copy may have been
// damaged since.
func (p *placing) has(k keeping.Keeper, content object.Content) bool {
	if p.failed[k] != nil || !k.Knows(content) {
		return false
	}
	_, err := p.batch(k).Check(content)
	return err == nil
}

func (p *placing) add(k keeping.Keeper, source object.Source, worth int64) (object.Content, error) {
	if err := p.failed[k]; err != nil {
		return object.Content{}, err
	}
	content, err := p.batch(k).Add(source, worth)
	if errors.Is(err, object.ErrBatch) {
		p.failed[k] = err
	}
	return content, err
}

// spread gives the source to each of the keepers. known is its content, if that is known.
func spread[K keeping.Keeper](p *placing, keepers []K, every bool, source object.Source, known *object.Content) (placement, error) {
	result := placement{every: every}
	var failure error
	for _, k := range keepers {
		if known == nil || !p.has(k, *known) {
			content, err := p.add(k, source, 0)
			if errors.Is(err, object.ErrBatch) && !every {
				failure = err
				continue
			} else if err != nil {
				return result, err
			}
			if known != nil && content != *known {
				return result, errors.New("its bytes are not those of its hash")
			}
			known = &content
		}
		result.content, result.on = *known, append(result.on, k)
	}
	if len(result.on) == 0 {
		return result, failure
	}
	return result, nil
}

// commit makes the batches durable, side by side.
func (p *placing) commit() {
	var mu sync.Mutex
	var commits sync.WaitGroup
	for k, batch := range p.batches {
		commits.Go(func() {
			err := batch.Commit()
			mu.Lock()
			defer mu.Unlock()
			p.failed[k] = cmp.Or(p.failed[k], err)
		})
	}
	commits.Wait()
}

func (p *placing) abort() {
	for _, batch := range p.batches {
		batch.Abort()
	}
	p.release()
}

// verdict says, after commit, why a placement proves nothing. It is nil if it does.
func (p *placing) verdict(placed placement) error {
	failed := slices.DeleteFunc(slices.Clone(placed.on), func(k keeping.Keeper) bool { return p.failed[k] == nil })
	if len(failed) == 0 || !placed.every && len(failed) < len(placed.on) {
		return nil
	}
	return p.failed[failed[0]]
}

// refusal words an error about an item.
func refusal(id int64, err error) *wire.Refusal {
	if refused, ok := errors.AsType[*wire.Refused](err); ok && refused.Refusal != nil {
		return refused.Refusal
	}
	r := &wire.Refusal{Item: id, Reason: wire.Reason_FAILED, Message: err.Error()}
	switch unreachable, ok := errors.AsType[*keeping.Unreachable](err); {
	case ok:
		r.Reason, r.Message = wire.Reason_UNREACHABLE, unreachable.Message
	case errors.Is(err, context.Canceled):
		r.Reason, r.Message = wire.Reason_CHANGED, "the work on it was interrupted"
	case errors.As(err, &keeping.NoGain{}):
		r.Reason = wire.Reason_NO_GAIN
	case errors.Is(err, errStays), errors.Is(err, errPlaced):
		r.Reason = wire.Reason_RULE
	case disk.IsFull(err):
		r.Reason = wire.Reason_NO_ROOM
	}
	return r
}

func refuseAll(items []item, err error) []*wire.Refusal {
	refusals := make([]*wire.Refusal, len(items))
	for i := range items {
		refusals[i] = refusal(items[i].ID, err)
	}
	return refusals
}
