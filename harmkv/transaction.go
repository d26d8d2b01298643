package harmkv

import (
	"errors"
	"maps"
	"sync"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
)

// Transaction is leveldb.Transaction. In it, derived values follow what it has written.
type Transaction struct {
	db    *DB
	level *leveldb.Transaction
	view  *view

	mu    sync.Mutex
	edits edits
	// sizes are those of the values, last written, that are loose items or replace one.
	sizes map[string]int
	// prepared says that a commit has failed after adding what goes with the edits.
	prepared, ended bool
}

// OpenTransaction is that of leveldb.DB. Nothing is contracted, or stays expanded, while it is open.
func (db *DB) OpenTransaction() (*Transaction, error) {
	if err := db.admit(1); err != nil {
		return nil, err
	}
	db.live.Lock()
	db.writing.Lock()
	tr := &Transaction{db: db, edits: edits{}, sizes: map[string]int{}}
	err := db.apply(nil, func(*change) error { return nil }) // its view needs every dossier
	if err == nil {
		tr.level, err = db.level.OpenTransaction()
	}
	if err == nil {
		if err = db.awaitFlush(); err != nil {
			tr.level.Discard()
		}
	}
	if err != nil {
		db.writing.Unlock()
		db.live.Unlock()
		return nil, err
	}
	tr.view = &view{db: db, tick: db.views.open(), readers: []leveldb.Reader{tr.level, db.level}}
	tr.view.users.Store(1)
	if db.transaction.Store(tr); db.closed.Load() {
		tr.Discard()
		return nil, leveldb.ErrClosed
	}
	return tr, nil
}

// Get is that of leveldb.Transaction.
func (tr *Transaction) Get(key []byte, ro *opt.ReadOptions) ([]byte, error) {
	return tr.view.get(key, ro)
}

// Has is that of leveldb.Transaction.
func (tr *Transaction) Has(key []byte, ro *opt.ReadOptions) (bool, error) {
	return tr.level.Has(layout.Key(key), ro)
}

// NewIterator is as for a DB. A derived value follows what the transaction has written when Value is called,
// and gives an error once that has ended.
func (tr *Transaction) NewIterator(slice *util.Range, ro *opt.ReadOptions) iterator.Iterator {
	if !tr.view.acquire() {
		return tr.level.NewIterator(slice, ro) // it has the error
	}
	defer tr.view.release()
	return tr.view.iterate(slice, ro)
}

// Put is that of leveldb.Transaction.
func (tr *Transaction) Put(key, value []byte, wo *opt.WriteOptions) error {
	var batch leveldb.Batch
	batch.Put(key, value)
	return tr.Write(&batch, wo)
}

// Delete is that of leveldb.Transaction.
func (tr *Transaction) Delete(key []byte, wo *opt.WriteOptions) error {
	var batch leveldb.Batch
	batch.Delete(key)
	return tr.Write(&batch, wo)
}

// Write is that of leveldb.Transaction.
func (tr *Transaction) Write(batch *leveldb.Batch, wo *opt.WriteOptions) error {
	if batch == nil {
		return nil
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if tr.prepared && !tr.ended {
		return errors.New("harmkv: the transaction's commit has failed; commit it again or discard it")
	}
	var stored leveldb.Batch
	found := edits{}
	tr.db.translate(batch, &stored, found)
	if err := tr.level.Write(&stored, wo); err != nil {
		return err
	}
	maps.Copy(tr.edits, found)
	tr.db.disk.written.Add(int64(len(stored.Dump())))
	return batch.Replay(replay(func(key, value []byte, _ bool) {
		if n, _ := tr.db.items.find(key); n != nil || len(value) >= leastItem || tr.sizes[string(key)] > 0 {
			tr.sizes[string(key)] = len(value)
		}
	}))
}

// Commit is that of leveldb.Transaction.
func (tr *Transaction) Commit() error {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	var err error
	if tr.ended || tr.prepared {
		err = tr.level.Commit()
	} else if err = tr.db.writable(); err == nil {
		c := &change{db: tr.db}
		err = c.finish(c.edit(tr.edits), func(batch *leveldb.Batch) error {
			if err := tr.level.Write(batch, nil); err != nil {
				return err
			}
			err := tr.level.Commit()
			if tr.prepared = len(tr.edits) > 0; err != nil && tr.prepared {
				c.told = true // if a second try works, the nodes are behind the disk
			}
			return err
		})
	}
	if err != nil {
		return err
	}
	for key, size := range tr.sizes {
		tr.db.items.wrote([]byte(key), size)
	}
	tr.end()
	return nil
}

// Discard is that of leveldb.Transaction.
func (tr *Transaction) Discard() {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.level.Discard()
	tr.end()
}

func (tr *Transaction) end() {
	if tr.ended {
		return
	}
	tr.ended, tr.edits, tr.sizes = true, nil, nil
	tr.db.transaction.Store(nil)
	tr.view.release()
	tr.db.writing.Unlock()
	tr.db.live.Unlock()
}
