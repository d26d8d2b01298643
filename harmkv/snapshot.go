package harmkv

import (
	"sync/atomic"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
)

// Snapshot is leveldb.Snapshot. A derived value is as the inputs of its moment give it.
type Snapshot struct {
	view     *view
	level    *leveldb.Snapshot
	release  func()
	released atomic.Bool
}

// GetSnapshot is that of leveldb.DB. Until its release, the disk of what is contracted or overwritten is not freed.
func (db *DB) GetSnapshot() (*Snapshot, error) {
	v, err := db.openView()
	if err != nil {
		return nil, err
	}
	s := &Snapshot{view: v, level: v.readers[0].(*leveldb.Snapshot)}
	s.release = releaser(v, s)
	return s, nil
}

func (s *Snapshot) acquire() bool { return !s.released.Load() && s.view.acquire() }

// Get is that of leveldb.Snapshot.
func (s *Snapshot) Get(key []byte, ro *opt.ReadOptions) ([]byte, error) {
	if !s.acquire() {
		return nil, leveldb.ErrSnapshotReleased
	}
	defer s.view.release()
	return s.view.get(key, ro)
}

// Has is that of leveldb.Snapshot.
func (s *Snapshot) Has(key []byte, ro *opt.ReadOptions) (bool, error) {
	if !s.acquire() {
		return false, leveldb.ErrSnapshotReleased
	}
	defer s.view.release()
	return s.level.Has(layout.Key(key), ro)
}

// NewIterator is as for a DB. The iterator outlasts the snapshot's release.
func (s *Snapshot) NewIterator(slice *util.Range, ro *opt.ReadOptions) iterator.Iterator {
	if !s.acquire() {
		return iterator.NewEmptyIterator(leveldb.ErrSnapshotReleased)
	}
	defer s.view.release()
	return s.view.iterate(slice, ro)
}

// Release is that of leveldb.Snapshot.
func (s *Snapshot) Release() {
	s.released.Store(true)
	s.release()
}

// String is that of leveldb.Snapshot.
func (s *Snapshot) String() string {
	if !s.acquire() {
		return "leveldb.Snapshot{released}"
	}
	defer s.view.release()
	return s.level.String()
}
