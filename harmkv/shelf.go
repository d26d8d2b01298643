package harmkv

import (
	"sync"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
)

// shelf implements lineage.Shelf. A dossier goes into the next change, and so is never behind what depends on it.
type shelf struct {
	level *leveldb.DB
	// loaded are the items that had one at the start.
	loaded []int64

	mu      sync.Mutex
	pending map[int64][]byte
}

func (*shelf) Place(int64) string { return "the database" }

func (s *shelf) Load(each func(item int64, dossier []byte, err error)) error {
	dossiers := s.level.NewIterator(layout.Dossiers.Range(), nil)
	defer dossiers.Release()
	for dossiers.Next() {
		item := layout.DecodeID(layout.Name(dossiers.Key()))
		s.loaded = append(s.loaded, item)
		each(item, dossiers.Value(), nil)
	}
	return dossiers.Error()
}

func (s *shelf) Save(item int64, dossier []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending[item] = dossier
	return nil
}

// moveTo returns the items whose dossiers were waiting.
func (s *shelf) moveTo(batch *leveldb.Batch) (items []int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for item, dossier := range s.pending {
		if items = append(items, item); dossier == nil {
			batch.Delete(layout.Dossiers.Item(item))
		} else {
			batch.Put(layout.Dossiers.Item(item), dossier)
		}
	}
	clear(s.pending)
	return items
}

// flushShelf writes the dossiers that no change has come for, also while the database is closing.
func (db *DB) flushShelf() error {
	if db.failure.Load() != nil {
		return nil
	}
	db.shelf.mu.Lock()
	waiting := len(db.shelf.pending)
	db.shelf.mu.Unlock()
	if waiting == 0 {
		return nil
	}
	db.writing.Lock()
	defer db.writing.Unlock()
	return (&change{db: db}).finish(db.failed(), func(batch *leveldb.Batch) error { return db.level.Write(batch, nil) })
}
