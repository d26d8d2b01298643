// Package journal is sync's database. Each of its users gathers changes in a batch, which is durable all or none.
package journal

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"os"
	"sync"

	"github.com/syndtr/goleveldb/leveldb"
	dberrors "github.com/syndtr/goleveldb/leveldb/errors"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/newer"
)

const formatKey, format = "format", "1"

// ErrDamaged says that a database cannot be read, and never will be.
var ErrDamaged = errors.New("it is damaged")

// DB is safe for concurrent use.
type DB struct {
	dir string

	mu      sync.RWMutex
	storage storage.Storage
	db      *leveldb.DB
	// writable is cleared by a failure, because goleveldb keeps failing once a write has.
	writable, closed bool
}

type quiet struct{ storage.Storage }

func (quiet) Log(string) {}

// Open makes the database if there is none. On a full disk it can still be read.
func Open(dir string) (*DB, error) {
	d := &DB{dir: dir}
	err := disk.MakeDir(dir)
	if err == nil {
		err = d.reopen()
	}
	var found []byte
	if d.db != nil {
		if found, err = d.db.Get([]byte(formatKey), nil); errors.Is(err, leveldb.ErrNotFound) {
			found, err = []byte(format), d.write(map[string][]byte{formatKey: []byte(format)})
		}
	}
	if err == nil && string(found) != format {
		err = newer.Format("it", string(found), format)
	}
	if err != nil {
		d.Close()
		return nil, d.explain(err)
	}
	return d, nil
}

func (d *DB) explain(err error) error {
	if dberrors.IsCorrupted(err) || errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%s: %w (%w)", d.dir, ErrDamaged, err)
	} else if err != nil {
		return fmt.Errorf("%s: %w", d.dir, err)
	}
	return nil
}

func (d *DB) reopen() (failure error) {
	for _, readOnly := range []bool{false, true} {
		d.release()
		var err error
		if d.storage, err = storage.OpenFile(d.dir, readOnly); err == nil {
			d.db, err = leveldb.Open(quiet{d.storage}, &opt.Options{ReadOnly: readOnly, WriteBuffer: 1 << 20, BlockCacheCapacity: 1 << 20, DisableLargeBatchTransaction: true})
		}
		if d.writable = err == nil && !readOnly; err == nil {
			break
		} else if failure == nil {
			failure = err
		}
	}
	return failure
}

func (d *DB) release() {
	if d.db != nil {
		_ = d.db.Close() // every write has been synced
	}
	if d.storage != nil {
		_ = d.storage.Close()
	}
	d.db, d.storage = nil, nil
}

// Close releases the database.
func (d *DB) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	d.release()
}

func (d *DB) write(entries map[string][]byte) (err error) {
	var batch leveldb.Batch
	for key, value := range entries {
		if value == nil {
			batch.Delete([]byte(key))
		} else {
			batch.Put([]byte(key), value)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return os.ErrClosed
	} else if !d.writable {
		err = d.reopen()
	}
	if err == nil {
		err = d.db.Write(&batch, &opt.WriteOptions{Sync: true})
	}
	d.writable = err == nil
	return err
}

// Get returns nil for a key that is missing, or cannot be read.
func (d *DB) Get(key string) (value []byte) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.db != nil {
		value, _ = d.db.Get([]byte(key), nil)
	}
	return value
}

// A Batch is not safe for concurrent use.
type Batch struct {
	*DB
	// Err is the first failure of All.
	Err     error
	pending map[string][]byte
}

// NewBatch returns an empty one.
func (d *DB) NewBatch() *Batch { return &Batch{DB: d, pending: map[string][]byte{}} }

// All gives the durable entries whose keys have a prefix, without that. The loop must not commit.
func (b *Batch) All(prefix string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		b.mu.RLock()
		defer b.mu.RUnlock()
		if b.db == nil {
			return
		}
		it := b.db.NewIterator(util.BytesPrefix([]byte(prefix)), &opt.ReadOptions{DontFillCache: true})
		defer it.Release()
		for it.Next() && yield(string(it.Key()[len(prefix):]), bytes.Clone(it.Value())) {
		}
		if b.Err == nil {
			b.Err = b.explain(it.Error())
		}
	}
}

// Put deletes the key if value is nil.
func (b *Batch) Put(key string, value []byte) { b.pending[key] = value }

// Empty reports whether all that has been put is durable.
func (b *Batch) Empty() bool { return len(b.pending) == 0 }

// Commit keeps the changes for the next try if it fails.
func (b *Batch) Commit() error {
	if b.Empty() {
		return nil
	}
	err := b.write(b.pending)
	if err == nil {
		b.pending = map[string][]byte{}
	}
	return b.explain(err)
}
