package harmkv

import (
	"errors"
	"fmt"

	"github.com/syndtr/goleveldb/leveldb"
)

// ErrExists is the error of Derive for a key that has a value.
var ErrExists = errors.New("harmkv: the key exists; delete it first, or use Attach")

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("harmkv: %w", err)
}

// about names a key in an error. Those that programs compare with == stay as they are.
func (db *DB) about(key []byte, err error) error {
	switch {
	case err == nil:
		return nil
	case db.closed.Load():
		return leveldb.ErrClosed
	case errors.Is(err, leveldb.ErrReadOnly):
		return leveldb.ErrReadOnly
	case errors.Is(err, leveldb.ErrNotFound):
		err = errors.New(err.Error()) // it is some other key that was not found
	}
	return fmt.Errorf("harmkv: key %.80q: %w", key, err)
}

func (db *DB) fail(err error) { db.failure.CompareAndSwap(nil, &err) }

func (db *DB) failed() error {
	if failure := db.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// writable returns why nothing may be written, if so.
func (db *DB) writable() error {
	if db.closed.Load() {
		return leveldb.ErrClosed
	}
	return db.failed()
}
