// Package remote is the motif that keeps content, encrypted, in a directory, on an SFTP server or in S3.
package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/login"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/patient"
	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// Part is for runtime.Options.Parts.
func Part() part.Part { return part.New(func(s *part.Set) { s.Remotes = template{} }) }

// template implements keeping.Remotes.
type template struct{}

func (template) Enrol(ctx context.Context, o keeping.RemoteOptions, environment map[string]string, kind keeping.Enrolment) error {
	st, backend, place, err := approach(o, environment)
	if err != nil {
		return err
	}
	defer backend.Close()
	if kind == keeping.Fresh {
		err = place.create(ctx, backend)
	} else {
		err = place.checkMarker(ctx, backend)
	}
	if err == nil && kind == keeping.Moved {
		var lacking, of int
		if lacking, of, err = object.Lacking(ctx, backend, place.dir, o.Indexes); lacking > 0 {
			err = fmt.Errorf("%d of the %d packs in %s are missing or cut short there", lacking, of, place.dir)
		}
	}
	if err != nil {
		return err
	}
	st.URL = o.Remote.URL
	return st.save(store.Store(o.Store), o.Remote.Name)
}

// approach opens a remote for one visit.
func approach(o keeping.RemoteOptions, environment map[string]string) (st state, backend *patient.Store, place site, err error) {
	if o.Key == nil {
		o.Key, err = store.Store(o.Store).Key()
	}
	if err == nil {
		st, _, err = loadState(store.Store(o.Store), o.Remote.Name)
	}
	if err != nil {
		return st, nil, place, err
	}
	if environment != nil {
		st.Environment = environment
	}
	backend, err = login.Open(o, st.Environment, environment == nil)
	o.Remote.Name = cmp.Or(o.Site, o.Remote.Name)
	return st, backend, newSite(o.Key, o.Remote), err
}

func (template) Visit(ctx context.Context, o keeping.RemoteOptions, look func(objstore.Store, string) error) error {
	_, backend, place, err := approach(o, nil)
	if err != nil {
		return err
	}
	defer backend.Close()
	if err := place.checkMarker(ctx, backend); errors.Is(err, errNoMarker) {
		return objstore.ErrNotFound
	} else if err != nil {
		return err
	}
	return look(backend, place.dir)
}

func (template) Enrolled(path string) map[string]string {
	urls := map[string]string{}
	entries, _ := os.ReadDir(store.Store(path).Remotes())
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), stateSuffix); ok {
			st, _, _ := loadState(store.Store(path), name)
			urls[name] = st.URL
		}
	}
	return urls
}

// keeper implements keeping.Remote.
type keeper struct {
	*object.Repo
	options keeping.RemoteOptions
	site    site
	line    *line
	// backend is nil if the remote cannot be used.
	backend *patient.Store
	stop    context.CancelFunc
	running sync.WaitGroup

	// searching says that the next listing is to take in other instances' packs.
	searching atomic.Bool
	// claiming is held for claim, which is what this instance needs, and for claimed, which says that it has written that.
	claiming sync.Mutex
	claim    claim
	claimed  bool

	mu         sync.RWMutex
	state      state
	stateSaved bool
}

func (template) Open(o keeping.RemoteOptions) (keeping.Remote, error) {
	k := &keeper{options: o, claim: claim{}}
	key, broken := store.Store(o.Store).Key()
	if broken == nil {
		k.site = newSite(key, o.Remote)
		k.state, k.stateSaved, broken = loadState(store.Store(o.Store), o.Remote.Name)
	}
	if broken == nil {
		k.backend, broken = login.Open(o, k.state.Environment, true)
	}
	if !o.Remote.Encrypt {
		key = nil
	}
	k.line = newLine(o, k.backend, k.site, broken)
	var err error
	k.Repo, err = object.Open(object.Options{
		Store: k.line, Dir: k.site.dir, Indexes: o.Indexes, Key: key, Far: true, Sharing: k, Mirror: o.Mirror, Doomed: k.state.Doomed,
		SaveDoomed: func(packs []string) error { return k.saveState(func(st *state) { st.Doomed = packs }) },
	})
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	if k.stop = stop; broken == nil {
		k.running.Go(func() { k.stayConnected(ctx) })
	}
	return k, nil
}

func (k *keeper) Name() string { return fmt.Sprintf("remote %q", k.options.Remote.Name) }

func (k *keeper) Close(forget bool) {
	k.stop()
	k.running.Wait()
	_ = k.line.Close()
	if forget {
		_ = os.Remove(statePath(store.Store(k.options.Store), k.options.Remote.Name))
	}
}

// Knows is true of anything until the first contact, because the catalog may have lost indexes.
func (k *keeper) Knows(content object.Content) bool {
	return k.Repo.Knows(content) || !k.line.isSynced()
}

func (k *keeper) Read(ctx context.Context, reads []*object.Read) {
	if !k.mirrored() {
		k.line.awaitRecovery(ctx)
	}
	synced := k.line.isSynced()
	if k.Repo.Read(ctx, reads); k.mirrored() {
		k.readAgain(ctx, reads)
	}
	for _, read := range reads {
		if errors.Is(read.Err, object.ErrAbsent) && !synced {
			read.Err = k.line.unsynced()
		} else if errors.Is(read.Err, object.ErrDamaged) {
			k.line.doubt()
		}
	}
}

func (k *keeper) RelearnSoon() {
	k.searching.Store(true)
	k.line.doubt()
}

func (k *keeper) Relearn(ctx context.Context) error {
	if err := k.Sync(ctx, object.SyncOptions{Foreign: true}); err != nil {
		return err
	}
	return k.renewClaim(ctx, false)
}

func (k *keeper) Limit(upload, download int64) {
	if k.backend != nil {
		k.backend.Limit(upload, download)
	}
}

func (k *keeper) Directory() string { return k.site.dir }

func (k *keeper) Objects() objstore.Store { return k.line }

func (k *keeper) NewChecker(ctx context.Context, rigour object.Rigour) keeping.Checker {
	return checker{k.Repo.NewChecker(ctx, rigour), k.line}
}

type checker struct {
	*object.Checker
	line *line
}

func (c checker) Check(content object.Content) ([]string, error) {
	copies, err := c.Checker.Check(content)
	if errors.Is(err, object.ErrAbsent) && !c.line.isSynced() {
		return nil, c.line.unsynced()
	} else if errors.Is(err, object.ErrDamaged) {
		c.line.doubt()
	}
	return copies, err
}

func (k *keeper) Begin(ctx context.Context) keeping.Batch { return batch{k.NewWriter(ctx)} }

type batch struct{ *object.Writer }

func (b batch) Add(source object.Source, _ int64) (object.Content, error) {
	return b.Writer.Add(source)
}

func (k *keeper) Reclaim(ctx context.Context, live object.Live, eager bool) error {
	anyNeeded := false
	err := k.Repo.Reclaim(ctx, func(yield func(object.Content, bool) bool) {
		for content, needed := range live {
			if anyNeeded = anyNeeded || needed; !yield(content, needed) {
				return
			}
		}
	}, eager)
	if err != nil {
		return err
	}
	// While some content is whole nowhere, a pack that seems gone may be what it lacks.
	return k.renewClaim(ctx, !anyNeeded)
}

func (k *keeper) Repair(ctx context.Context) ([]string, error) {
	done, err := k.Repo.Repair(ctx)
	if err != nil {
		return done, err
	}
	return done, k.renewClaim(ctx, false)
}

func (k *keeper) Health() keeping.Health { return k.line.health() }

func (k *keeper) Probe(ctx context.Context) { k.line.probe(ctx) }
