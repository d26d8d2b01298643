package cim

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// knowledge is the versions that a replica need not be sent: it stores them, they are obsolete, or it does not want them.
//
// It is always as compact as the paper's rules can make it. Each item has one set of dots, the union of all that has been
// learnt of it less what the star has, and the items whose sets are equal are one fragment.
type knowledge struct {
	star  dots.Set
	items map[Item]dots.Set
}

func (k *knowledge) has(v *Version) bool { return k.star.Has(v.Dot) || k.items[v.Item].Has(v.Dot) }

// learn reports whether it has changed what is known of the item.
func (k *knowledge) learn(item Item, known dots.Set) bool {
	if known = known.Minus(k.star); k.items[item].Covers(known) {
		return false
	}
	k.items[item] = known.Union(k.items[item])
	return true
}

// compact follows a growth of the star, and returns the items whose sets it has changed.
func (k *knowledge) compact() (changed []Item) {
	for item, known := range k.items {
		if rest := known.Minus(k.star); !rest.Covers(known) {
			if changed, k.items[item] = append(changed, item), rest; len(rest) == 0 {
				delete(k.items, item)
			}
		}
	}
	return changed
}

func compareItems(a, b Item) int { return bytes.Compare(a[:], b[:]) }

func (k *knowledge) fragments() (all []*peerwire.Fragment) {
	byDots := map[string]*peerwire.Fragment{}
	for _, item := range slices.SortedFunc(maps.Keys(k.items), compareItems) {
		encoded := k.items[item].Encode()
		if byDots[string(encoded)] == nil {
			all = append(all, &peerwire.Fragment{Dots: encoded})
			byDots[string(encoded)] = all[len(all)-1]
		}
		f := byDots[string(encoded)]
		f.Items = append(f.Items, item[:]...)
	}
	return all
}

func knowledgeOf(request *peerwire.Request) (*knowledge, error) {
	var sets dots.Decoder
	k := &knowledge{star: sets.Set(request.Star), items: map[Item]dots.Set{}}
	for _, f := range request.Fragments {
		if len(f.Items)%len(Item{}) != 0 {
			return nil, errors.New("a set of items is malformed")
		}
		known := sets.Set(f.Dots)
		for item := range slices.Chunk(f.Items, len(Item{})) {
			k.items[Item(item)] = known
		}
	}
	return k, sets.Err
}
