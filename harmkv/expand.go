package harmkv

import (
	"cmp"
	"context"
	"errors"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func (db *DB) hasRoom(bytes int64) bool { return db.link.Budget.Bytes()+bytes <= db.link.Budget.Room() }

// stored returns an indexed item's record, and its value unless that is contracted.
func (db *DB) stored(item int64) (layout.Record, []byte, error) {
	db.writing.RLock()
	defer db.writing.RUnlock()
	n, s, _ := db.items.get(item)
	if n == nil || !s.indexed() {
		return layout.Record{}, nil, lineage.ErrChanged
	}
	value, err := db.valueOf(n, s)
	if err == nil && !s.Contracted && int64(len(value)) != s.Content.Size {
		err = lineage.ErrChanged
	}
	s.Item = item
	return s.Record, value, err
}

// expand returns an indexed item's value, brought up to date. That stays resident if there is room, or with insist.
func (db *DB) expand(ctx context.Context, item int64, insist bool) ([]byte, error) {
	defer db.graph.Sweep()
	if _, s, _ := db.items.get(item); s.Made {
		if err := db.graph.Freshen(ctx, item); err != nil {
			return nil, err
		}
	}
	rec, value, err := db.stored(item)
	switch {
	case err != nil || !rec.Contracted:
		return value, err
	case rec.Unmade:
		return nil, lineage.ErrChanged
	}
	if value, err = db.obtain(ctx, rec); err != nil {
		if _, now, _ := db.items.get(item); now.Record != rec {
			err = errors.Join(lineage.ErrChanged, err)
		}
	} else if insist || db.hasRoom(rec.Content.Size) {
		if failure := db.keep(item, rec.Content, value); insist {
			err = failure
		}
	}
	return value, err
}

// obtain regenerates a contracted value, in the quickest way that works.
func (db *DB) obtain(ctx context.Context, rec layout.Record) ([]byte, error) {
	if !rec.Made || rec.Content.Size == 0 {
		return db.fetch(rec.Item, rec.Content)
	} else if rec.Unmade {
		return nil, errors.New("it has no last value")
	}
	defer db.graph.Pin(rec.Content)()
	value := make([]byte, rec.Content.Size)
	var err error
	for _, afresh := range []bool{false, true} {
		if failure := db.graph.Prepare(ctx, rec.Item, rec.Content, afresh); failure != nil {
			return nil, cmp.Or(err, failure)
		}
		var served bool
		if served, err = db.graph.Read(ctx, rec.Content, 0, value); served {
			return value, err
		}
		if now, resident, err := db.stored(rec.Item); err == nil && !now.Contracted && now.Content == rec.Content {
			return resident, nil
		}
		if err = db.fetchInto(rec.Item, rec.Content, value, rec.Leaning); err == nil {
			return value, nil
		}
	}
	return nil, err
}

// fetch returns the keepers' copy of some content. The runtime checks it.
func (db *DB) fetch(item int64, content object.Content) ([]byte, error) {
	value := make([]byte, content.Size)
	if err := db.fetchInto(item, content, value, false); err != nil {
		return nil, err
	}
	return value, nil
}

// fetchInto fills dst with whole chunks from the start.
func (db *DB) fetchInto(item int64, content object.Content, dst []byte, speculative bool) (failure error) {
	if db.needRuntime != nil {
		db.needRuntime()
	}
	for start := int64(0); start < int64(len(dst)) && failure == nil; start += wire.WINDOW_BYTES {
		var ranges []*wire.Range
		for offset := start; offset < min(start+wire.WINDOW_BYTES, int64(len(dst))); offset += object.ChunkSize {
			ranges = append(ranges, &wire.Range{
				Item: item, Hash: content.Hash[:], Size: content.Size, Offset: offset, Length: int32(content.ChunkLength(offset)), Speculative: speculative,
			})
		}
		db.link.Fetch(ranges, func(i int, data []byte, _ int64, err error) {
			copy(dst[ranges[i].Offset:], data)
			failure = cmp.Or(failure, err)
		})
	}
	return failure
}

// keep makes an item resident, if it is still a placeholder for that content.
func (db *DB) keep(item int64, content object.Content, value []byte) error {
	return db.update(func(c *change) error {
		n, before, _ := db.items.get(item)
		if after := before; n != nil && before.Contracted && !before.Unmade && before.Content == content {
			after.Contracted, after.Leaning = false, false
			c.store(n, before, after, value)
		}
		return nil
	})
}
