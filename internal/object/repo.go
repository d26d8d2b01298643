package object

import (
	"errors"
	"io/fs"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/memo"
)

const (
	tempPattern       = "*.tmp"
	decodedCacheBytes = 16 << 20
)

// Indexes keeps a second copy of each pack's index, which is quicker to load and outlives damage to the pack's own.
// It may forget or garble anything.
type Indexes interface {
	All() iter.Seq2[string, []byte]
	Put(pack string, index []byte)
	Delete(pack string)
}

// Repo is a directory of packs. Reads may run beside anything. Writers, Reclaim and Repair must take turns.
type Repo struct {
	dir     string
	indexes Indexes
	codec   *codec
	workers int
	decoded *memo.Cache[*frame]

	mu    sync.RWMutex
	packs map[string]*pack
	// newest and older together hold every place of every blob. Most blobs have one.
	newest map[Hash]place
	older  map[Hash][]place
	// unreadable are the packs whose index is lost. They are never removed.
	unreadable map[string]error
	diskBytes  int64
}

// A place is where one copy of a blob lies in its decoded frame.
type place struct {
	frame          *frame
	offset, length uint32
}

// Open loads the packs in dir, and removes what an interrupted writer left.
func Open(dir string, indexes Indexes) (*Repo, error) {
	workers := min(runtime.GOMAXPROCS(0), 8)
	codec, err := newCodec(workers)
	if err != nil {
		return nil, err
	}
	r := &Repo{dir: dir, indexes: indexes, codec: codec, workers: workers, decoded: memo.New[*frame](decodedCacheBytes)}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// A writer that was killed may have named a pack without making the name durable.
	if err := disk.SyncDir(dir); err != nil {
		return nil, err
	}
	return r, r.load()
}

func (r *Repo) load() error {
	entries, err := os.ReadDir(r.dir)
	if err != nil {
		return err
	}
	copies := map[string]*pack{}
	for name, index := range r.indexes.All() {
		copies[name], _ = parseIndex(name, index)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.packs, r.newest, r.older = map[string]*pack{}, map[Hash]place{}, map[Hash][]place{}
	r.unreadable, r.diskBytes = map[string]error{}, 0
	for _, entry := range entries {
		name := entry.Name()
		if temporary, _ := filepath.Match(tempPattern, name); temporary {
			_ = os.Remove(r.path(name))
		}
		info, err := entry.Info()
		if err != nil || !strings.HasSuffix(name, packSuffix) {
			continue
		}
		p := copies[name]
		delete(copies, name)
		if p == nil {
			if p, err = r.readPack(name); err != nil {
				r.unreadable[name] = err
				r.diskBytes += disk.Allocated(info)
				continue
			}
			r.indexes.Put(name, encodeIndex(p.frames))
		}
		p.diskBytes = disk.Allocated(info)
		r.add(p)
	}
	for name := range copies {
		r.indexes.Delete(name)
	}
	return nil
}

func (r *Repo) path(name string) string { return filepath.Join(r.dir, name) }

// readPack learns a pack from the pack alone.
func (r *Repo) readPack(name string) (*pack, error) {
	file, err := os.Open(r.path(name))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	index, err := readIndex(name, file, info.Size())
	if err != nil {
		return nil, err
	}
	return parseIndex(name, index)
}

func (f *frame) places() iter.Seq2[Hash, place] {
	return func(yield func(Hash, place) bool) {
		offset := uint32(0)
		for _, b := range f.blobs {
			if !yield(b.hash, place{frame: f, offset: offset, length: b.length}) {
				return
			}
			offset += b.length
		}
	}
}

// add needs mu. A pack of the same name has just been overwritten by this one.
func (r *Repo) add(p *pack) {
	if replaced := r.packs[p.name]; replaced != nil {
		r.forget(replaced)
	}
	delete(r.unreadable, p.name)
	r.packs[p.name] = p
	r.diskBytes += p.diskBytes
	for _, f := range p.frames {
		for hash, at := range f.places() {
			if earlier, ok := r.newest[hash]; ok {
				r.older[hash] = append(r.older[hash], earlier)
			}
			r.newest[hash] = at
		}
	}
}

// forget needs mu.
func (r *Repo) forget(p *pack) {
	delete(r.packs, p.name)
	r.diskBytes -= p.diskBytes
	for _, f := range p.frames {
		for _, b := range f.blobs {
			rest := slices.DeleteFunc(r.placesLocked(b.hash), func(at place) bool { return at.frame.pack == p })
			delete(r.newest, b.hash)
			delete(r.older, b.hash)
			if len(rest) > 0 {
				r.newest[b.hash] = rest[0]
			}
			if len(rest) > 1 {
				r.older[b.hash] = rest[1:]
			}
		}
	}
}

// remove deletes a pack, unless a new one has taken its name.
func (r *Repo) remove(p *pack) error {
	r.mu.Lock()
	current := r.packs[p.name] == p
	if current {
		r.forget(p)
	}
	r.mu.Unlock()
	if !current {
		return nil
	}
	r.indexes.Delete(p.name)
	if err := os.Remove(r.path(p.name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// places lists where a blob is, newest first.
func (r *Repo) places(hash Hash) []place {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.placesLocked(hash)
}

func (r *Repo) placesLocked(hash Hash) []place {
	newest, ok := r.newest[hash]
	if !ok {
		return nil
	}
	return append([]place{newest}, r.older[hash]...)
}

func (r *Repo) allPacks() []*pack {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.packs), func(a, b *pack) int { return strings.Compare(a.name, b.name) })
}

// DiskBytes is what the packs take.
func (r *Repo) DiskBytes() int64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.diskBytes
}

// Unreadable returns an error for each pack whose index is lost.
func (r *Repo) Unreadable() []error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.unreadable))
}

// Estimate is an upper bound, or nearly, on the bytes that storing a blob would add.
func (r *Repo) Estimate(hash Hash, data []byte) int {
	if len(r.places(hash)) > 0 {
		return 0
	}
	return r.codec.estimate(data) + blobEntry
}
