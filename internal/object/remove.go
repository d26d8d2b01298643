package object

import (
	"context"

	"golang.org/x/sync/errgroup"
)

// removeAll dooms packs before it deletes them, because a delete that fails may still happen later, even after a
// restart, and nothing may come to rely on the pack meanwhile.
func (r *Repo) removeAll(ctx context.Context, packs []usage) error {
	if len(packs) > 0 && r.SaveDoomed != nil {
		names := r.undeleted()
		for _, u := range packs {
			names = append(names, u.pack.name)
		}
		// A save that fails may have taken effect too, so the packs are given up either way.
		if err := r.SaveDoomed(names); err != nil {
			r.doom(packs)
			return err
		}
	}
	r.doom(packs)
	var work errgroup.Group
	work.SetLimit(sideBySide)
	for _, u := range packs {
		work.Go(func() error { return r.delete(ctx, u.pack.name) })
	}
	return work.Wait()
}

func (r *Repo) doom(packs []usage) {
	for _, u := range packs {
		r.mu.Lock()
		r.doomed[u.pack.name] = true
		r.mu.Unlock()
		r.forget(u.pack)
	}
}

// delete needs no turn: a pack's name is never used again.
func (r *Repo) delete(ctx context.Context, name string) error {
	err := r.Store.Delete(ctx, r.path(name))
	if err == nil {
		r.noteDeleted(name)
	}
	if err == nil && r.Guard != nil {
		r.Guard.Deleted(name)
	}
	return err
}

func (r *Repo) noteDeleted(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.doomed[name] {
		r.doomed[name] = false
	}
}

func (r *Repo) undeleted() (names []string) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for name, mayExist := range r.doomed {
		if mayExist {
			names = append(names, name)
		}
	}
	return names
}

func (r *Repo) isDoomed(name string) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, doomed := r.doomed[name]
	return doomed
}
