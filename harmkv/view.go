package harmkv

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/lineage"
)

// A view is the database at one moment, or as a transaction has it. It has that moment's records, dossiers and
// retained values, so all that it needs from elsewhere is the keepers' copies.
type view struct {
	db   *DB
	tick int64
	// readers has one snapshot, or a transaction and then what that began with.
	readers []leveldb.Reader
	// edits is what DB.edits was. While it still is, and is even, the graph is of this moment.
	edits int64
	// latest says that a later moment will do as well.
	latest bool
	users  atomic.Int32
}

func (db *DB) openView() (*view, error) {
	v := &view{db: db, tick: db.views.open(), edits: db.edits.Load()}
	snapshot, err := db.level.GetSnapshot()
	if err != nil {
		db.views.close(v.tick)
		return nil, err
	}
	v.readers = []leveldb.Reader{snapshot}
	v.users.Store(1)
	return v, nil
}

// acquire reports false for a view that has ended.
func (v *view) acquire() bool {
	for users := v.users.Load(); users > 0; users = v.users.Load() {
		if v.users.CompareAndSwap(users, users+1) {
			return true
		}
	}
	return false
}

func (v *view) release() {
	if v.users.Add(-1) != 0 {
		return
	}
	if snapshot, ok := v.readers[0].(*leveldb.Snapshot); ok {
		snapshot.Release()
	}
	v.db.views.close(v.tick)
}

// releaser returns a function that releases the view once. Like goleveldb, it does not wait for ever for a program
// that drops the owner without calling it.
func releaser[T any](v *view, owner *T) func() {
	cleanup := runtime.AddCleanup(owner, (*view).release, v)
	return sync.OnceFunc(func() {
		cleanup.Stop()
		v.release()
	})
}

func (v *view) get(key []byte, ro *opt.ReadOptions) ([]byte, error) {
	stored, err := v.readers[0].Get(layout.Key(key), ro)
	if err != nil || layout.IsPlain(stored) {
		return stored, err
	}
	return v.resolve(key, stored)
}

// current reports whether the graph gives what the view would.
func (v *view) current() bool {
	return v.latest || v.edits%2 == 0 && v.db.edits.Load() == v.edits
}

// agrees reports false if the graph may have made anew a value of any output that the view has.
func (v *view) agrees(rec layout.Record) bool {
	_, now, _ := v.db.items.get(rec.Item)
	return v.latest || rec.Unmade || !now.Unmade && now.Content == rec.Content
}

// resolve returns the value that a key has, given what is stored under it.
func (v *view) resolve(key, stored []byte) ([]byte, error) {
	db := v.db
	rec, value, err := layout.Decode(stored)
	if err != nil || !rec.Made && !rec.Contracted {
		return value, db.about(key, err)
	}
	if len(v.readers) == 1 && db.writable() == nil && db.live.TryRLock() {
		defer db.live.RUnlock()
		switch {
		case !rec.Made:
			if value, err = db.fetch(rec.Item, rec.Content); err == nil && db.hasRoom(rec.Content.Size) {
				_ = db.keep(rec.Item, rec.Content, value) // reading needs no write
			}
			return value, db.about(key, err)
		case v.current() && v.agrees(rec) && (!rec.Unmade || db.hasRoom(rec.Content.Size)):
			value, err = db.expand(db.ctx, rec.Item, false)
			if !errors.Is(err, lineage.ErrChanged) && db.writable() == nil && (err == nil && v.current() || db.edits.Load() == v.edits && v.edits%2 == 0) {
				return value, db.about(key, err)
			}
			_, value, _ = layout.Decode(stored)
		}
	}
	value, err = v.recall(version{rec, value})
	return value, db.about(key, err)
}
