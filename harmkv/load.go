package harmkv

import (
	"errors"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// markShrunk warns a database's backups, if it has a store, that its LevelDB may have lost values.
func markShrunk(dir string, o *opt.Options) error {
	if s := store.InDatabase(dir); !o.ReadOnly && s.IsDatabase() {
		return disk.WriteFile(s.Shrunk(), nil)
	}
	return nil
}

// recoverLevel makes the index anew. The tables that had it may be lost, and a placeholder that it lacks would lose its copy.
func recoverLevel(path string, o *opt.Options) (*leveldb.DB, error) {
	if err := markShrunk(path, o); err != nil {
		return nil, err
	}
	level, err := leveldb.RecoverFile(path, o)
	if err != nil || o.ReadOnly {
		return level, err
	}
	var index leveldb.Batch
	all := level.NewIterator(nil, &opt.ReadOptions{DontFillCache: true})
	for all.Next() {
		if rec, _, _ := layout.Decode(all.Value()); rec.Item != 0 && !layout.IsOwn(all.Key()) {
			index.Put(layout.Index.Key(layout.ProgramKey(all.Key())), layout.EncodeID(rec.Item))
		}
	}
	if all.Release(); all.Error() != nil {
		return nil, errors.Join(all.Error(), level.Close())
	} else if err := level.Write(&index, &opt.WriteOptions{Sync: true}); err != nil {
		return nil, errors.Join(err, level.Close())
	}
	return level, nil
}

// load finds the indexed items, and starts the graph. The values are the truth: goleveldb alone may have changed them.
func (db *DB) load() (err error) {
	db.shelf = &shelf{level: db.level, pending: map[int64][]byte{}}
	if db.graph, err = lineage.Open(lineage.Options{Host: host{db}, Shelf: db.shelf, Runner: db.runner, Room: db.link.Budget.Room, Log: db.log}); err != nil {
		return err
	}
	err = db.update(func(c *change) error {
		own := db.level.NewIterator(&util.Range{Start: layout.Index.Range().Start, Limit: layout.Retained.Range().Limit}, &opt.ReadOptions{DontFillCache: true})
		defer own.Release()
		for own.Next() {
			if err := c.load(own.Key(), own.Value()); err != nil {
				return err
			}
		}
		return own.Error()
	})
	if err != nil {
		return err
	}
	for _, item := range db.shelf.loaded {
		if n, s, _ := db.items.get(item); n == nil {
			db.graph.Gone(item)
		} else if !s.Made && !s.damaged {
			db.graph.Written(item, s.forGraph())
		}
	}
	db.shelf.loaded = nil
	db.disk.lowered, _ = db.level.Has(layout.Garbage.Key(nil), nil) // if it cannot be read, neither can the rest
	db.graph.Start()
	return nil
}

// load takes in an entry of the index, or a retained value.
func (c *change) load(key, stored []byte) (err error) {
	n, s := &node{id: layout.DecodeID(layout.Name(key))}, state{leftAt: time.Now().UnixNano()}
	if layout.Index.Has(key) {
		n, s = &node{id: layout.DecodeID(stored), key: string(layout.Name(key))}, state{}
		stored, err = c.db.level.Get(storedKey(n, s), &opt.ReadOptions{DontFillCache: true})
	}
	if errors.Is(err, leveldb.ErrNotFound) {
		c.batch.Delete(key)
		return nil
	}
	var v version
	if err == nil {
		v, err = decodeVersion(n.id, stored)
	}
	s.Record, s.hashed, s.damaged = v.Record, err == nil, err != nil
	if s.bound = s.retained() || v.Made || c.db.graph.Knows(n.id); s.indexed() {
		c.become(n, s, s)
	} else {
		c.batch.Delete(key)
	}
	return nil
}
