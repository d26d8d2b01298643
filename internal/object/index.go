package object

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/keyed"
)

// A prefix is the start of a hash, which saves most of an index's memory. Different blobs may have the same.
type prefix uint64

func prefixOf(hash Hash) prefix { return prefix(binary.LittleEndian.Uint64(hash[:])) }

// index finds every copy of every blob. Most prefixes have one.
type index struct {
	newest keyed.Set[entry]
	// older is newest first.
	older map[prefix][]entry
}

// An entry is the nth blob of a frame.
type entry struct {
	frame     *frame
	n, offset uint32
}

// Key implements keyed.Value.
func (e entry) Key() uint64 { return uint64(prefixOf(e.hash())) }

func (e entry) hash() Hash { return e.frame.blobs[e.n].hash }

func (e entry) place() place {
	return place{frame: e.frame, offset: e.offset, length: e.frame.blobs[e.n].length}
}

func (f *frame) entries() iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for e := (entry{frame: f}); int(e.n) < len(f.blobs) && yield(e); e.n++ {
			e.offset += f.blobs[e.n].length
		}
	}
}

func newIndex() *index { return &index{older: map[prefix][]entry{}} }

func (x *index) add(p *pack) {
	for _, f := range p.frames {
		for e := range f.entries() {
			if key, earlier := prefixOf(e.hash()), x.newest.Put(e); earlier.frame != nil {
				x.older[key] = slices.Insert(x.older[key], 0, earlier)
			}
		}
	}
}

func (x *index) remove(p *pack) {
	for _, f := range p.frames {
		for _, b := range f.blobs {
			key := prefixOf(b.hash)
			rest := slices.DeleteFunc(x.entries(key), func(e entry) bool { return e.frame.pack == p })
			if delete(x.older, key); len(rest) == 0 {
				x.newest.Delete(uint64(key))
			} else if x.newest.Put(rest[0]); len(rest) > 1 {
				x.older[key] = rest[1:]
			}
		}
	}
}

func (x *index) entries(key prefix) []entry {
	if newest := x.newest.Get(uint64(key)); newest.frame != nil {
		return append([]entry{newest}, x.older[key]...)
	}
	return nil
}

// places lists where a blob is, newest first.
func (x *index) places(hash Hash) (places []place) {
	for _, e := range x.entries(prefixOf(hash)) {
		if e.hash() == hash {
			places = append(places, e.place())
		}
	}
	return places
}
