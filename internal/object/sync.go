package object

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// sideBySide is how many requests one job has under way at a store.
const sideBySide = 8

// SyncOptions say what a Sync does beyond matching the repo to its own packs in the store.
type SyncOptions struct {
	// Foreign also learns the packs of other stores, and Inherited only those of them that it has.
	Foreign   bool
	Inherited map[string]bool
	// Tidy removes what interrupted writers have left. No writer may be at work.
	Tidy bool
}

// Sync learns the packs that the repo does not know, and forgets those that are gone, unless a mirror may have them.
func (r *Repo) Sync(ctx context.Context, o SyncOptions) error {
	known := map[string]*pack{} // from before the listing, so that a pack written meanwhile does not seem gone
	for _, p := range r.allPacks() {
		known[p.name] = p
	}
	undeleted := r.undeleted()
	infos, err := r.Store.List(ctx, r.Dir)
	if err != nil {
		return err
	}
	for _, name := range undeleted {
		if !slices.ContainsFunc(infos, func(info objstore.Info) bool { return info.Name == name }) {
			r.noteDeleted(name)
		}
	}
	var mu sync.Mutex
	unreadable := map[string]unreadablePack{}
	var work errgroup.Group
	work.SetLimit(sideBySide)
	for _, info := range infos {
		p, own := known[info.Name], r.owns(info.Name)
		delete(known, info.Name)
		switch {
		case p != nil:
			if r.resize(p, info.DiskBytes); info.Size != r.sizeOf(p) && r.mirrored() {
				r.Mirror.Lost(p.name, false)
			}
		case r.isDoomed(info.Name), o.Tidy && own && strings.HasSuffix(info.Name, objstore.PartSuffix):
			work.Go(func() error { return r.delete(ctx, info.Name) })
		case strings.HasSuffix(info.Name, packSuffix) && (own || o.Foreign || o.Inherited[info.Name]):
			work.Go(func() error {
				p, err := r.readPack(ctx, info.Name, info.Size)
				if err == nil && !r.isDoomed(p.name) {
					p.diskBytes = info.DiskBytes
					r.learn(p)
				} else if errors.Is(err, objstore.ErrNotFound) || err != nil && (errors.Is(err, ErrDamaged) || !r.Far) {
					mu.Lock()
					defer mu.Unlock()
					if !errors.Is(err, objstore.ErrNotFound) {
						unreadable[info.Name] = unreadablePack{err: err, diskBytes: info.DiskBytes}
					}
					return nil
				}
				return err
			})
		}
	}
	for _, p := range known {
		work.Go(func() error {
			_, err := r.Store.Stat(ctx, r.path(p.name))
			switch {
			case !errors.Is(err, objstore.ErrNotFound):
				return err
			case r.mirrored():
				_ = r.noteLoss(p, packError(p.name, err))
			default:
				r.forget(p)
			}
			return nil
		})
	}
	if err := work.Wait(); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unreadable = unreadable
	return nil
}

func (r *Repo) resize(p *pack, diskBytes int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.packs[p.name] == p {
		r.diskBytes += diskBytes - p.diskBytes
		p.diskBytes = diskBytes
	}
}

// Repair learns the directory anew, and rewrites each pack that no longer describes itself. It says what it did.
func (r *Repo) Repair(ctx context.Context) ([]string, error) {
	if err := r.Sync(ctx, SyncOptions{Foreign: true, Tidy: true}); err != nil {
		return nil, err
	}
	packs := r.allPacks()
	done := []string{fmt.Sprintf("packs indexed: %d", len(packs))}
	for _, p := range packs {
		r.pardon(p) // it may have been restored
		u := usage{pack: p}
		for _, f := range p.frames {
			f.seen.Store(false)
			u.live = slices.AppendSeq(u.live, f.entries())
		}
		r.Indexes.Put(p.name, encodeIndex(p.name, p.frames))
		info, err := r.Store.Stat(ctx, r.path(p.name))
		if err == nil {
			_, err = r.readPack(ctx, p.name, info.Size)
		}
		if !errors.Is(err, ErrDamaged) {
			continue
		}
		// The old pack has nothing live once this is done, and goes with the next reclaim.
		if err := r.copyLive(ctx, []usage{u}); err != nil {
			return done, err
		}
		done = append(done, fmt.Sprintf("pack %s had lost its own index; what it still held is in a new pack", p.name))
	}
	return done, nil
}
