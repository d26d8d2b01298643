package harmkv

import (
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
)

// Get is that of leveldb.DB. It expands a value that is contracted, and makes anew one whose inputs have changed.
// If that fails, the error is neither leveldb.ErrNotFound nor for good.
func (db *DB) Get(key []byte, ro *opt.ReadOptions) ([]byte, error) {
	stored, err := db.level.Get(layout.Key(key), ro)
	if err != nil || len(stored) < leastItem && layout.IsPlain(stored) {
		return stored, err
	}
	rec, value, err := layout.Decode(stored)
	if err != nil {
		return nil, db.about(key, err)
	}
	if rec.Item == 0 {
		db.items.read(key, len(value))
		return value, nil
	}
	if db.items.readRecord(rec.Item); !rec.Contracted && db.failure.Load() == nil && db.fresh(rec) {
		return value, nil
	}
	v, err := db.openView()
	if err != nil {
		return nil, err
	}
	defer v.release()
	v.latest = true
	return v.get(key, ro)
}

// Has is that of leveldb.DB. It expands nothing.
func (db *DB) Has(key []byte, ro *opt.ReadOptions) (bool, error) {
	return db.level.Has(layout.Key(key), ro)
}

// NewIterator is that of leveldb.DB. It expands a value only when Value is called. If that fails, Value returns nil
// and Error has the cause, and the iterator can still be moved.
func (db *DB) NewIterator(slice *util.Range, ro *opt.ReadOptions) iterator.Iterator {
	v, err := db.openView()
	if err != nil {
		return iterator.NewEmptyIterator(err)
	}
	defer v.release()
	return v.iterate(slice, ro)
}
