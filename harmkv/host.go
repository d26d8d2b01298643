package harmkv

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// host implements lineage.Host. An item's name is its key, and every item in the graph is always sealed.
type host struct{ db *DB }

var errNoKey = errors.New("there is no such key")

func (host) Mount() string                                     { return "" }
func (host) Permit(*wire.Account, int64, lineage.Access) error { return nil }
func (host) Replaceable(context.Context, int64) error          { return nil }
func (h host) Report(item int64)                               { h.db.items.report(item) }
func (h host) Sync() error                                     { return h.db.sync() }

func (h host) Names(items []int64) map[int64][][]byte {
	names := map[int64][][]byte{}
	for _, item := range items {
		if n, s, _ := h.db.items.get(item); n != nil && !s.retained() {
			names[item] = [][]byte{[]byte(n.key)}
		}
	}
	return names
}

func (h host) checkVacant(key string) error {
	has, err := h.db.level.Has(layout.Key([]byte(key)), nil)
	if has {
		return fs.ErrExist
	}
	return err
}

// Find puts the key in the graph.
func (h host) Find(account *wire.Account, key string, access lineage.Access) (item int64, err error) {
	if access == lineage.ToCreate {
		return 0, h.checkVacant(key)
	}
	if n, s := h.db.items.find([]byte(key)); s.bound && !s.retained() {
		return n.id, nil
	}
	err = h.db.update(func(c *change) error {
		n, before := h.db.items.find([]byte(key))
		if n == nil || before.retained() {
			n, before = newNode(key), state{}
		}
		after := before
		if !before.indexed() {
			value, err := h.db.valueOf(n, before)
			if errors.Is(err, leveldb.ErrNotFound) {
				return errNoKey
			} else if err != nil {
				return err
			}
			after.Content, after.hashed = object.Name(value), true
		}
		item, after.bound = n.id, true
		c.become(n, before, after)
		return nil
	})
	return item, err
}

func (h host) Create(key string, _ *wire.Account, _ uint32, commit func(item int64) error) (int64, error) {
	n := newNode(key)
	h.db.items.mu.Lock()
	n.usedAt = h.db.items.now()
	h.db.items.mu.Unlock()
	return n.id, h.db.update(func(c *change) error {
		if err := h.checkVacant(key); err != nil {
			return err
		}
		if err := commit(n.id); err != nil {
			h.db.graph.Gone(n.id)
			return err
		}
		c.store(n, state{}, state{Record: layout.Record{Made: true, Contracted: true, Leaning: true, Unmade: true}, bound: true}, nil)
		if old, s := h.db.items.find([]byte(key)); s.awaitsHeir() {
			c.countEdit()
			c.succeed(old, n)
		}
		return nil
	})
}

func (h host) Seal(_ context.Context, item int64) (lineage.Facts, error) {
	h.db.writing.RLock()
	defer h.db.writing.RUnlock()
	n, s, _ := h.db.items.get(item)
	switch {
	case n == nil:
		return lineage.Facts{}, errNoKey
	case s.damaged:
		return lineage.Facts{}, layout.ErrRecord
	case s.Unmade:
		return lineage.Facts{}, errors.New("its motif has not made it")
	}
	// A value that was changed and changed back is as good as one that was not.
	return lineage.Facts{Content: s.Content, Edits: int64(binary.LittleEndian.Uint64(s.Content.Hash[:]))}, nil
}

func (h host) Install(ctx context.Context, item int64, i lineage.Installation) error {
	db, value := h.db, make([]byte, i.Content.Size)
	if len(value) > 0 {
		if served, err := db.graph.Read(ctx, i.Content, 0, value); !served || err != nil {
			return cmp.Or(err, lineage.ErrChanged)
		}
	}
	return db.update(func(c *change) error {
		n, before, _ := db.items.get(item)
		if n == nil || !i.Wanted() {
			return nil
		}
		if c.changing(n).Content {
			if err := c.retainCopy(n, before); err != nil {
				return err
			}
		}
		after := state{Record: layout.Record{Made: true, Content: i.Content}, hashed: true, bound: true, leftAt: before.leftAt}
		making := after.forGraph() // so that nobody takes the old value for that of the new recipe
		making.Leaning, making.Unmade, c.told = true, true, true
		db.graph.Note(item, making)
		if err := i.Commit(); err != nil {
			return err
		}
		c.store(n, before, after, value)
		db.disk.written.Add(i.Content.Size)
		return nil
	})
}

func (h host) Expand(ctx context.Context, item int64) error {
	rec, _, err := h.db.stored(item)
	if err != nil || !rec.Contracted {
		return err
	}
	value, err := h.db.obtain(ctx, rec)
	if err != nil {
		return err
	}
	return h.db.keep(item, rec.Content, value)
}

// Derived makes a value's record say whether it has motifs.
func (h host) Derived(item int64) {
	err := h.db.update(func(c *change) error {
		n, before, _ := h.db.items.get(item)
		after := before
		if after.Made = before.Leaning || h.db.graph.Standing(item).Made; n == nil || after.Made == before.Made {
			return nil
		}
		value, err := h.db.valueOf(n, before)
		if err == nil {
			c.store(n, before, after, value)
		}
		return err
	})
	if err != nil {
		h.db.fail(err)
	}
}

func (h host) Probe(_ context.Context, item int64, content object.Content) error {
	return h.db.fetchInto(item, content, make([]byte, content.ChunkLength(0)), true)
}

func (h host) ReadChunk(ctx context.Context, item int64, content object.Content, offset int64, dst []byte) error {
	rec, value, err := h.db.stored(item)
	if err == nil && (rec.Unmade || rec.Content != content) {
		return lineage.ErrChanged
	}
	if err == nil && rec.Contracted {
		value, err = h.db.obtain(ctx, rec)
	}
	if err == nil {
		copy(dst, value[offset:])
	}
	return err
}

func (h host) ReadAtHand(item int64, content object.Content, offset int64, dst []byte) bool {
	rec, value, err := h.db.stored(item)
	return err == nil && !rec.Contracted && rec.Content == content && copy(dst, value[offset:]) == len(dst)
}

func (h host) Release(item int64, _ bool) error {
	return h.db.update(func(c *change) error {
		if n, s, _ := h.db.items.get(item); s.retained() {
			c.batch.Delete(storedKey(n, s))
			c.become(n, s, state{gone: true})
			c.relies = true
		}
		return nil
	})
}
