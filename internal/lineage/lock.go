package lineage

import (
	"context"
	"errors"
)

var errCircle = errors.New("it is needed in order to make itself")

// A task is one caller's way through the graph. It waits for one lock at a time.
type task struct{ waitsFor *lock }

type taskKey struct{}

type lock struct {
	owner    *task
	released chan struct{}
}

// lock waits for the turn to work on key. It fails with errCircle where that wait would never end. The returned
// context goes to whatever is done under the lock.
func (g *Graph) lock(ctx context.Context, key any) (_ context.Context, unlock func(), err error) {
	me, _ := ctx.Value(taskKey{}).(*task)
	if me == nil {
		me = &task{}
		ctx = context.WithValue(ctx, taskKey{}, me)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for held := g.locks[key]; held != nil; held = g.locks[key] {
		for l := held; l != nil && l.owner != nil; l = l.owner.waitsFor {
			if l.owner == me {
				return nil, nil, errCircle
			}
		}
		me.waitsFor = held
		g.mu.Unlock()
		select {
		case <-held.released:
		case <-ctx.Done():
		}
		g.mu.Lock()
		if me.waitsFor = nil; ctx.Err() != nil {
			return nil, nil, ctx.Err()
		}
	}
	mine := &lock{owner: me, released: make(chan struct{})}
	g.locks[key] = mine
	return ctx, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.locks, key)
		mine.owner = nil
		close(mine.released)
	}, nil
}
