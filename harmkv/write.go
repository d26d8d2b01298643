package harmkv

import (
	"bytes"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
)

// deletionBytes is what a deletion is taken to leave for a compaction to free.
const deletionBytes = 256

// Put is that of leveldb.DB. It ends the key's motifs, and what is derived from the key follows it.
// It waits while contraction is catching up with the quota.
func (db *DB) Put(key, value []byte, wo *opt.WriteOptions) error {
	if err := db.admit(len(key) + len(value)); err != nil {
		return err
	}
	db.writing.RLock()
	if n, s := db.items.find(key); !s.indexed() && db.failure.Load() == nil {
		err := db.level.Put(layout.Key(key), layout.Plain(value), wo)
		if err == nil && (n != nil || len(value) >= leastItem) {
			db.items.wrote(key, len(value))
		}
		db.writing.RUnlock()
		return err
	}
	db.writing.RUnlock()
	var batch leveldb.Batch
	batch.Put(key, value)
	return db.writeIndexed(&batch, wo)
}

// Delete is that of leveldb.DB. What is derived from the key keeps its value, and follows the key if that is
// written again within two seconds.
func (db *DB) Delete(key []byte, wo *opt.WriteOptions) error {
	db.disk.written.Add(deletionBytes)
	db.writing.RLock()
	if n, s := db.items.find(key); !s.indexed() && db.failure.Load() == nil {
		err := db.level.Delete(layout.Key(key), wo)
		if err == nil && n != nil {
			db.items.wrote(key, 0)
		}
		db.writing.RUnlock()
		return err
	}
	db.writing.RUnlock()
	var batch leveldb.Batch
	batch.Delete(key)
	return db.writeIndexed(&batch, wo)
}

// Write is that of leveldb.DB.
func (db *DB) Write(batch *leveldb.Batch, wo *opt.WriteOptions) error {
	if batch == nil || batch.Len() == 0 {
		return db.level.Write(batch, wo)
	}
	look := inspection{items: db.items}
	db.writing.RLock()
	_ = batch.Replay(&look)
	db.disk.written.Add(int64(look.deletions) * deletionBytes)
	added := int64(look.bytes)
	if db.hasRoom(added) {
		db.count(added)
	} else {
		db.writing.RUnlock()
		if err := db.admit(look.bytes); err != nil {
			return err
		}
		db.writing.RLock()
		_ = batch.Replay(&look) // a key may have been indexed meanwhile
	}
	if look.special || db.failure.Load() != nil {
		db.writing.RUnlock()
		return db.writeIndexed(batch, wo)
	}
	defer db.writing.RUnlock()
	err := db.level.Write(batch, wo)
	if err == nil && look.loose {
		db.noteLoose(batch)
	}
	return err
}

// admit waits until the quota lets a program write so many bytes.
func (db *DB) admit(bytes int) error {
	if bytes == 0 {
		return nil
	}
	err := db.link.Budget.Admit(int64(bytes), db.await)
	if db.closed.Load() {
		return leveldb.ErrClosed
	} else if err != nil {
		return wrap(err)
	}
	db.count(int64(bytes))
	return nil
}

// count takes a write into account until the disk is next measured.
func (db *DB) count(bytes int64) {
	db.link.Budget.Add(bytes)
	db.disk.written.Add(bytes)
}

func (db *DB) await(answer <-chan struct{}) bool {
	select {
	case <-answer:
		return true
	case <-db.ctx.Done():
		return false
	}
}

// inspection finds out whether a batch can go to LevelDB as it is, and whether it has loose items.
type inspection struct {
	items            *items
	bytes, deletions int
	special, loose   bool
}

func (i *inspection) Put(key, value []byte) {
	n, s := i.items.find(key)
	i.bytes += len(key) + len(value)
	i.special = i.special || s.indexed() || layout.IsReserved(key) || !layout.IsPlain(value)
	i.loose = i.loose || n != nil || len(value) >= leastItem
}

func (i *inspection) Delete(key []byte) {
	i.Put(key, nil)
	i.bytes, i.deletions = i.bytes-len(key), i.deletions+1
}

// replay is a leveldb.BatchReplay.
type replay func(key, value []byte, deleted bool)

func (r replay) Put(key, value []byte) { r(key, value, false) }
func (r replay) Delete(key []byte)     { r(key, nil, true) }

func (db *DB) noteLoose(batch *leveldb.Batch) {
	_ = batch.Replay(replay(func(key, value []byte, _ bool) { db.items.wrote(key, len(value)) }))
}

// edits are the last writes, in one batch or transaction, to the keys that are indexed.
type edits map[string]edit

type edit struct {
	value   []byte
	deleted bool
}

// translate adds a program's batch to one for LevelDB. It needs DB.writing alone.
func (db *DB) translate(batch, stored *leveldb.Batch, found edits) {
	_ = batch.Replay(replay(func(key, value []byte, deleted bool) {
		if deleted {
			stored.Delete(layout.Key(key))
		} else {
			stored.Put(layout.Key(key), layout.Plain(value))
		}
		if _, s := db.items.find(key); s.indexed() {
			found[string(key)] = edit{bytes.Clone(value), deleted}
		}
	}))
}

func (c *change) edit(found edits) (err error) {
	c.countEdit()
	for key, e := range found {
		if n, s := c.db.items.find([]byte(key)); e.deleted {
			err = c.remove(n, s)
		} else {
			err = c.put(n, s, e.value)
		}
		if err != nil {
			return c.db.about([]byte(key), err)
		}
	}
	return nil
}

func (db *DB) writeIndexed(batch *leveldb.Batch, wo *opt.WriteOptions) error {
	db.writing.Lock()
	defer db.writing.Unlock()
	err := db.apply(wo, func(c *change) error {
		found := edits{}
		db.translate(batch, &c.batch, found)
		return c.edit(found)
	})
	if err == nil {
		db.noteLoose(batch)
	}
	return err
}
