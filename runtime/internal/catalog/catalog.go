// Package catalog is the runtime's database.
//
// Nothing in it is needed to get an item's bytes back: placeholders and packs describe themselves. So a write that
// fails is dropped, and a database that will not open is begun afresh.
package catalog

import (
	"bytes"
	"errors"
	"iter"
	"log/slog"
	"os"
	"sync"

	"github.com/syndtr/goleveldb/leveldb"
	dberrors "github.com/syndtr/goleveldb/leveldb/errors"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/internal/newer"
)

const (
	versionKey = "version"
	version    = "1"
)

// Catalog is safe for concurrent use.
type Catalog struct {
	dir string
	log *slog.Logger

	mu      sync.Mutex
	storage storage.Storage
	// db is nil after a failure, because goleveldb keeps failing once a write has. The next use opens it again.
	db *leveldb.DB
}

// quiet keeps goleveldb from filling its LOG file, which would count in the footprint.
type quiet struct{ storage.Storage }

func (quiet) Log(string) {}

// Open fails only for a catalog of a newer version.
func Open(dir string, log *slog.Logger) (*Catalog, error) {
	c := &Catalog{dir: dir, log: log}
	var found []byte
	c.use(func(db *leveldb.DB) (err error) {
		if found, err = db.Get([]byte(versionKey), nil); errors.Is(err, leveldb.ErrNotFound) {
			return nil
		}
		return err
	})
	if found != nil && string(found) != version {
		c.Close()
		return nil, newer.Format("catalog "+dir, string(found), version)
	}
	return c, nil
}

func (c *Catalog) open() (err error) {
	if c.storage, err = storage.OpenFile(c.dir, false); err != nil {
		return err
	}
	c.db, err = leveldb.Open(quiet{c.storage}, &opt.Options{
		WriteBuffer: 256 << 10, BlockCacheCapacity: 1 << 20, CompactionL0Trigger: 2, DisableLargeBatchTransaction: true,
	})
	if err != nil {
		return err
	}
	if known, err := c.db.Has([]byte(versionKey), nil); known || err != nil {
		return err
	}
	return c.db.Put([]byte(versionKey), []byte(version), nil)
}

func (c *Catalog) close() {
	if c.db != nil {
		_ = c.db.Close()
	}
	if c.storage != nil {
		_ = c.storage.Close()
	}
	c.db, c.storage = nil, nil
}

func damaged(err error) bool { return dberrors.IsCorrupted(err) || errors.Is(err, os.ErrNotExist) }

// use reports whether it succeeded.
func (c *Catalog) use(do func(*leveldb.DB) error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	var err error
	if c.db == nil {
		err = c.open()
	}
	if err == nil {
		err = do(c.db)
	}
	if err == nil {
		return true
	}
	c.close()
	if damaged(err) {
		c.log.Warn("the catalog is damaged, and is rebuilt from the packs and the files", "cause", err)
		_ = os.RemoveAll(c.dir)
	} else {
		c.log.Warn("the catalog is out of use for now", "cause", err)
	}
	return false
}

// Compact gives back the disk of what has been deleted or overwritten.
func (c *Catalog) Compact() {
	c.use(func(db *leveldb.DB) error { return db.CompactRange(util.Range{}) })
}

// Sync makes the writes so far durable, and reports whether it succeeded.
func (c *Catalog) Sync() bool {
	return c.use(func(db *leveldb.DB) error {
		return db.Put([]byte(versionKey), []byte(version), &opt.WriteOptions{Sync: true})
	})
}

// Close releases the database.
func (c *Catalog) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.close()
}

// Table is the keys under one prefix.
type Table struct {
	catalog *Catalog
	prefix  string
}

// Table returns the table of a name, which has no '/'.
func (c *Catalog) Table(name string) Table { return Table{catalog: c, prefix: name + "/"} }

// All gives the entries in order of key. The loop must not use the catalog.
func (t Table) All() iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		t.catalog.use(func(db *leveldb.DB) error {
			it := db.NewIterator(util.BytesPrefix([]byte(t.prefix)), &opt.ReadOptions{DontFillCache: true})
			defer it.Release()
			for it.Next() && yield(string(it.Key()[len(t.prefix):]), bytes.Clone(it.Value())) {
			}
			return it.Error()
		})
	}
}

// Write sets entries, and deletes those whose value is nil. It reports whether it succeeded.
func (t Table) Write(entries map[string][]byte) bool {
	var batch leveldb.Batch
	for key, value := range entries {
		if value == nil {
			batch.Delete([]byte(t.prefix + key))
		} else {
			batch.Put([]byte(t.prefix+key), value)
		}
	}
	return len(entries) == 0 || t.catalog.use(func(db *leveldb.DB) error { return db.Write(&batch, nil) })
}

// Put sets one entry.
func (t Table) Put(key string, value []byte) { t.Write(map[string][]byte{key: value}) }

// Delete removes one entry.
func (t Table) Delete(key string) { t.Write(map[string][]byte{key: nil}) }

// Clear removes every entry.
func (t Table) Clear() {
	entries := map[string][]byte{}
	for key := range t.All() {
		entries[key] = nil
	}
	t.Write(entries)
}
