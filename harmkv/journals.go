package harmkv

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

// flushPatience is how long LevelDB may take to write a journal out as a table.
const flushPatience = 5 * time.Minute

var journalName = lazy.Regexp(`^\d+\.log$`)

func (db *DB) journals() (paths []string, err error) {
	files, err := os.ReadDir(db.dir)
	for _, file := range files {
		if journalName().MatchString(file.Name()) {
			paths = append(paths, filepath.Join(db.dir, file.Name()))
		}
	}
	return paths, err
}

// sync makes every write so far durable. A write with Sync would cover only LevelDB's newest journal, and would have
// to wait for a transaction.
func (db *DB) sync() error {
	paths, err := db.journals()
	for i := 0; err == nil && i < len(paths); i++ {
		var journal *os.File
		if journal, err = os.Open(paths[i]); err == nil {
			err = errors.Join(journal.Sync(), journal.Close())
		} else if errors.Is(err, fs.ErrNotExist) {
			err = nil // it has become a table, which is synced
		}
	}
	return cmp.Or(err, disk.SyncDir(db.dir))
}

// awaitFlush is for a transaction that has just been opened. goleveldb lets one commit while an older journal is still
// being written out, as at the start of a compaction, and then loses one of the two at the next open.
func (db *DB) awaitFlush() error {
	for deadline := time.Now().Add(flushPatience); ; {
		paths, err := db.journals()
		switch {
		case err != nil || len(paths) <= 1 || !slices.ContainsFunc(paths, hasWrites): // goleveldb can leave an empty one behind
			return err
		case time.Now().After(deadline):
			return errors.New("harmkv: LevelDB cannot write out its journal; see whether the disk is full")
		case !wake.Sleep(db.ctx, time.Millisecond, nil):
			return leveldb.ErrClosed
		}
	}
}

func hasWrites(journal string) bool {
	info, err := os.Stat(journal)
	return err == nil && info.Size() > 0
}
