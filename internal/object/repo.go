package object

import (
	"context"
	"iter"
	"maps"
	"path"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/memo"
	"github.com/harmonium-fs/harmonium/internal/objstore"
)

const decodedCacheBytes = 16 << 20

// Indexes keeps a second copy of each pack's index, which is quicker to load and outlives damage to the pack's own.
// It may forget or garble anything.
type Indexes interface {
	All() iter.Seq2[string, []byte]
	Put(pack string, index []byte)
	Delete(pack string)
}

// Sharing is for a directory of packs that several stores use.
type Sharing interface {
	// Prefix starts the name of each new pack.
	Prefix() string
	// Owns reports whether a pack is this store's to delete. Any other is read, but never relied on anew.
	Owns(pack string) bool
	// Claimed returns the packs that other stores depend on.
	Claimed(ctx context.Context) (map[string]bool, error)
}

// Options say where a repo is.
type Options struct {
	Store objstore.Store
	// Dir is the directory of the packs in the store.
	Dir     string
	Indexes Indexes
	// Key is nil for packs that are not encrypted.
	Key *Key
	// Far says that reading costs time or money.
	Far bool
	// Sharing is nil if the directory is this store's alone.
	Sharing Sharing
	// Scattered is set, to Store, if that is so.
	Scattered Scattered
	// Mirror and Guard may be nil.
	Mirror Mirror
	Guard  Guard
	// Doomed is what SaveDoomed was last given: the packs whose deletion may still be on its way. SaveDoomed must be
	// durable. It is nil for a store where no request outlives the process.
	Doomed     []string
	SaveDoomed func(packs []string) error
}

// Repo is a directory of packs. Reads and Sync may run beside anything. Writers, Reclaim and Repair must take turns.
type Repo struct {
	Options
	codec   *codec
	workers int
	decoded *memo.Cache[*frame]

	mu    sync.RWMutex
	packs map[string]*pack
	index *index
	// unreadable are the packs whose index is lost. They are never removed.
	unreadable map[string]unreadablePack
	// doomed has the packs that are never to be relied on again, and is true for those that may still exist.
	doomed    map[string]bool
	diskBytes int64
	// smallPacks counts those added since the last reclaim.
	smallPacks int
	unfinished bool
}

type unreadablePack struct {
	err       error
	diskBytes int64
}

// A place is where one copy of a blob lies in its decoded frame.
type place struct {
	frame          *frame
	offset, length uint32
}

// Open returns a repo that knows the packs in its Indexes. It does not touch the store; Sync does.
func Open(o Options) (*Repo, error) {
	workers := min(runtime.GOMAXPROCS(0), 8)
	codec, err := newCodec(workers)
	if err != nil {
		return nil, err
	}
	r := &Repo{
		Options: o, codec: codec, workers: workers, decoded: memo.New[*frame](decodedCacheBytes),
		packs: map[string]*pack{}, index: newIndex(), doomed: map[string]bool{},
	}
	r.decoded.Spare = make(chan []byte, 4)
	for _, name := range o.Doomed {
		r.doomed[name] = true
	}
	var useless []string
	for name, index := range o.Indexes.All() {
		if p, err := parseIndex(name, index); err == nil && !r.doomed[name] {
			r.add(p)
		} else {
			useless = append(useless, name)
		}
	}
	for _, name := range useless {
		o.Indexes.Delete(name)
	}
	return r, nil
}

func (r *Repo) path(name string) string { return path.Join(r.Dir, name) }

func (r *Repo) owns(name string) bool { return r.Sharing == nil || r.Sharing.Owns(name) }

// add does nothing for a pack that is known.
func (r *Repo) add(p *pack) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.packs[p.name] != nil {
		return
	}
	r.packs[p.name] = p
	if r.diskBytes += p.diskBytes; p.diskBytes < smallPack {
		r.smallPacks++
	}
	r.index.add(p)
}

// learn adds a pack, and keeps a copy of its index.
func (r *Repo) learn(p *pack) {
	r.Indexes.Put(p.name, encodeIndex(p.name, p.frames))
	r.add(p)
}

// forget takes a pack out of the repo, and leaves the object alone.
func (r *Repo) forget(p *pack) {
	r.Indexes.Delete(p.name)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.packs[p.name] != p {
		return
	}
	delete(r.packs, p.name)
	r.diskBytes -= p.diskBytes
	r.index.remove(p)
}

// places lists where a blob is: copies in this store's own packs first, and among those the newest.
func (r *Repo) places(hash Hash) []place {
	r.mu.RLock()
	places := r.index.places(hash)
	r.mu.RUnlock()
	if len(places) > 1 && r.Sharing != nil {
		foreign := func(at place) bool { return !r.owns(at.frame.pack.name) }
		own := slices.DeleteFunc(slices.Clone(places), foreign)
		return append(own, slices.DeleteFunc(places, func(at place) bool { return !foreign(at) })...)
	}
	return places
}

// hasCopies reports whether a blob is in several places.
func (r *Repo) hasCopies(hash Hash) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.index.older[prefixOf(hash)]) > 0 && len(r.index.places(hash)) > 1
}

// nodes finds nodes in the indexes.
func (r *Repo) nodes() nodeSource {
	return func(hash Hash) ([]byte, error) {
		for _, at := range r.places(hash) {
			if at.frame.codec == codecInline {
				return at.frame.inline, nil
			}
		}
		return nil, ErrAbsent
	}
}

func (r *Repo) allPacks() []*pack {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.packs), func(a, b *pack) int { return strings.Compare(a.name, b.name) })
}

// Packs returns the bytes that each pack takes, by name.
func (r *Repo) Packs() map[string]int64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	sizes := make(map[string]int64, len(r.packs))
	for name, p := range r.packs {
		sizes[name] = p.diskBytes
	}
	return sizes
}

// Bytes is what the packs take.
func (r *Repo) Bytes() int64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	total := r.diskBytes
	for _, p := range r.unreadable {
		total += p.diskBytes
	}
	return total
}

// Problems returns an error for each pack whose index is lost.
func (r *Repo) Problems() []error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var problems []error
	for _, name := range slices.Sorted(maps.Keys(r.unreadable)) {
		problems = append(problems, r.unreadable[name].err)
	}
	return problems
}

// Knows reports whether the indexes have the content's first blob.
func (r *Repo) Knows(content Content) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.index.places(content.Hash)) > 0
}

// Holds reports whether the indexes have every blob of the content, in frames not known to be damaged.
func (r *Repo) Holds(content Content) bool {
	return r.nodes().walk(content, func(hash Hash, _ int) error {
		if slices.ContainsFunc(r.places(hash), func(at place) bool { return !at.frame.bad.Load() }) {
			return nil
		}
		return ErrAbsent
	}) == nil
}
