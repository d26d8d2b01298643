package harmkv

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Eject expands every value, ends every motif, and closes the database, which is then a plain LevelDB.
// Nothing else may be using it. If a value cannot be expanded, it stays open and loses nothing.
func (db *DB) Eject() error {
	if err := db.writable(); err != nil {
		return err
	} else if err := db.store.CheckAlone(); err != nil {
		return fmt.Errorf("harmkv: the database cannot be ejected: %w", err)
	}
	if !db.bytewise {
		return errors.New("harmkv: a database with a comparer of its own cannot be ejected; copy it into a new one with an iterator")
	}
	if _, err := ask(db.ctx, db, func(r wire.Runtime) (any, error) { return nil, r.CheckEjection(db.ctx) }); err != nil {
		return err
	}
	db.ejecting.Store(true)
	defer db.ejecting.Store(false)
	var indexed [][]byte
	_ = db.update(func(*change) error { // that waits for a contraction under way
		db.items.mu.Lock()
		defer db.items.mu.Unlock()
		for key, n := range db.items.byKey {
			if !n.retained() && (n.Made || n.Contracted || n.damaged) {
				indexed = append(indexed, []byte(key))
			}
		}
		return nil
	})
	// No motif ends until every value has been seen to come back.
	for _, plain := range []bool{false, true} {
		for _, key := range indexed {
			value, err := db.Get(key, nil)
			if batch := new(leveldb.Batch); err == nil && plain {
				batch.Put(key, value)
				err = db.writeIndexed(batch, nil)
			}
			if err != nil {
				return err
			}
		}
	}
	if err := db.leaveRemotes(); err != nil {
		return err
	}
	return db.close(db.strip)
}

func (db *DB) leaveRemotes() error {
	settings, err := config.Load(db.store.Config())
	if err == nil && len(settings.Remotes) > 0 {
		err = config.KeepAtHome().Apply(db.store.Config()) // the rules may name the remotes
	}
	for i := 0; err == nil && i < len(settings.Remotes); i++ {
		_, err = ask(db.ctx, db, func(r wire.Runtime) ([]string, error) { return r.RemoveRemote(db.ctx, settings.Remotes[i].Name, false) })
	}
	return err
}

// strip takes HarmKV's own keys and escapes out of a database whose values are all plain, and then removes the store.
func (db *DB) strip() error {
	var batch, unescaped leveldb.Batch
	all := db.level.NewIterator(nil, &opt.ReadOptions{DontFillCache: true})
	for all.Next() {
		key := all.Key()
		if layout.IsReserved(key) {
			batch.Delete(key)
		}
		if !layout.IsOwn(key) && (layout.IsReserved(key) || !layout.IsPlain(all.Value())) {
			rec, value, err := layout.Decode(all.Value())
			if err != nil || rec.Contracted {
				all.Release()
				return fmt.Errorf("key %.80q has changed meanwhile, or cannot be read; nothing is lost", layout.ProgramKey(key))
			}
			unescaped.Put(layout.ProgramKey(key), value)
		}
	}
	all.Release()
	_ = unescaped.Replay(&batch)
	if err := cmp.Or(all.Error(), db.sync()); err != nil {
		return err
	}
	if err := db.level.Write(&batch, &opt.WriteOptions{Sync: true}); err != nil {
		return err
	}
	return db.store.Remove()
}
