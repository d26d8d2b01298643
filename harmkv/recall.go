package harmkv

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A version is an item as a view has it. Its Content is always set, and its value unless it is contracted.
type version struct {
	layout.Record
	value []byte
}

// A recollection works out one value from a view alone, and writes nothing. That is for when the graph has moved on
// from the view's moment, or could not store what it makes.
type recollection struct {
	*view
	// fresh has the items as they are once up to date, and values what they gave before that.
	fresh  map[int64]version
	values map[int64][]byte
	// making are the items whose motifs are under way, and so cannot be their own inputs.
	making map[int64]bool
}

func (v *view) recall(item version) ([]byte, error) {
	r := &recollection{view: v, fresh: map[int64]version{}, values: map[int64][]byte{}, making: map[int64]bool{}}
	item, err := r.freshen(item)
	if err != nil {
		return nil, err
	}
	return r.bytes(item)
}

func (r *recollection) recipes(item int64) ([]*wire.Recipe, error) {
	stored, err := r.readers[0].Get(layout.Dossiers.Item(item), nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return lineage.Recipes(stored, item)
}

func decodeVersion(item int64, stored []byte) (v version, err error) {
	if v.Record, v.value, err = layout.Decode(stored); v.Item == 0 {
		v.Item, v.Content = item, object.Name(v.value)
	}
	return v, err
}

// inputIn returns an input as one reader has it, under its key or retained.
func inputIn(reader leveldb.Reader, in *wire.Input) (version, error) {
	key := layout.Retained.Item(in.Item)
	if id, err := reader.Get(layout.Index.Key([]byte(in.Name)), nil); err == nil && layout.DecodeID(id) == in.Item {
		key = layout.Key([]byte(in.Name))
	}
	stored, err := reader.Get(key, nil)
	if err != nil {
		return version{}, err
	}
	return decodeVersion(in.Item, stored)
}

// input returns an input as it is now. One that a transaction has deleted is as it was before.
func (r *recollection) input(in *wire.Input) (v version, err error) {
	for _, reader := range r.readers {
		if v, err = inputIn(reader, in); !errors.Is(err, leveldb.ErrNotFound) {
			break
		}
	}
	if err == nil && (!in.Echo || v.Unmade) {
		v, err = r.freshen(v)
	}
	return v, err
}

func (r *recollection) freshen(item version) (version, error) {
	if fresh, seen := r.fresh[item.Item]; seen {
		return fresh, nil
	} else if !item.Made {
		return item, nil
	}
	r.fresh[item.Item] = item
	recipes, err := r.recipes(item.Item)
	if err == nil {
		recipes, err = lineage.Stale(recipes, item.Unmade, func(in *wire.Input) (object.Content, bool, error) {
			input, err := r.input(in)
			if errors.Is(err, leveldb.ErrNotFound) {
				return object.Content{}, false, nil
			}
			return input.Content, true, err
		})
	}
	if err == nil && len(recipes) > 0 {
		item.value, err = r.first(recipes, func(in *wire.Input) ([]byte, error) {
			input, err := r.input(in)
			if err != nil {
				return nil, err
			}
			return r.bytes(input)
		}, nil)
		item.Record = layout.Record{Item: item.Item, Content: object.Name(item.value)}
	}
	if r.fresh[item.Item] = item; err != nil {
		delete(r.fresh, item.Item)
	}
	return item, err
}

// first returns the output of the quickest recipe that works, and that gives want if that is set.
func (r *recollection) first(recipes []*wire.Recipe, input func(*wire.Input) ([]byte, error), want *object.Content) (output []byte, failure error) {
	took := func(r *wire.Recipe) int64 { return cmp.Or(r.Output, &wire.Output{}).Nanoseconds }
	slices.SortStableFunc(recipes, func(a, b *wire.Recipe) int { return cmp.Compare(took(a), took(b)) })
	for _, recipe := range recipes {
		output, err := r.db.runner.call(r.db.ctx, recipe, func(i int) ([]byte, error) {
			value, err := input(recipe.Inputs[i])
			return bytes.Clone(value), lineage.InputError(recipe.Inputs[i], err)
		})
		if err == nil && want != nil && object.Name(output) != *want {
			err = lineage.ErrDiffers
		}
		if err == nil {
			return output, nil
		}
		failure = cmp.Or(failure, lineage.MotifError(recipe, err))
	}
	return nil, cmp.Or(failure, errors.New("it has no motif that gives its value, and no copy"))
}

// bytes returns the content that an item has, stale or not.
func (r *recollection) bytes(item version) (value []byte, err error) {
	value, known := r.values[item.Item]
	switch {
	case !item.Contracted:
		return item.value, nil
	case known:
		return value, nil
	case r.making[item.Item]:
		return nil, errors.New("it is needed in order to make itself")
	case item.Leaning:
		r.making[item.Item] = true
		defer delete(r.making, item.Item)
		var recipes []*wire.Recipe
		if recipes, err = r.recipes(item.Item); err == nil {
			recipes = slices.DeleteFunc(recipes, func(recipe *wire.Recipe) bool { return !lineage.Gives(recipe, item.Content) })
			value, err = r.first(recipes, r.recorded, &item.Content)
		}
	default:
		value, err = r.db.fetch(item.Item, item.Content)
	}
	if err == nil {
		r.values[item.Item] = value
	}
	return value, err
}

// recorded returns the content that an input had when its motif last ran.
func (r *recollection) recorded(in *wire.Input) ([]byte, error) {
	var failure error
	try := func(holder version, err error) (value []byte, ok bool) {
		if err == nil && !holder.Unmade && holder.Content == lineage.Recorded(in) {
			value, err = r.bytes(holder)
			failure, ok = cmp.Or(failure, err), err == nil
		}
		return value, ok
	}
	for _, reader := range r.readers {
		if value, ok := try(inputIn(reader, in)); ok {
			return value, nil
		}
	}
	retained := r.readers[0].NewIterator(layout.Retained.Range(), nil)
	defer retained.Release()
	for retained.Next() {
		if value, ok := try(decodeVersion(0, retained.Value())); ok {
			return bytes.Clone(value), nil
		}
	}
	return nil, cmp.Or(failure, retained.Error(), errors.New("the value that it had is gone"))
}
