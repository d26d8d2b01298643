package harmkv

import (
	"bytes"
	"errors"

	"github.com/golang/snappy"
	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// contractStep is how many bytes are contracted in one change, which holds up the program's writes.
const contractStep = 2 << 20

func refusal(item int64, err error) *wire.Refusal {
	r := &wire.Refusal{Item: item, Reason: wire.Reason_FAILED, Message: err.Error()}
	switch {
	case errors.Is(err, errNoKey):
		r.Reason = wire.Reason_GONE
	case errors.Is(err, lineage.ErrChanged):
		r.Reason = wire.Reason_CHANGED
	case disk.IsFull(err):
		r.Reason = wire.Reason_NO_ROOM
	}
	return r
}

// resident returns the value of one generation of an item. It corrects a loose node that is wrong. It needs DB.writing.
func (db *DB) resident(item, generation int64) (*node, state, []byte, error) {
	n, s, now := db.items.get(item)
	if n == nil {
		return nil, s, nil, errNoKey
	} else if now != generation {
		return nil, s, nil, lineage.ErrChanged
	}
	value, err := db.valueOf(n, s)
	if !s.indexed() && (errors.Is(err, leveldb.ErrNotFound) || err == nil && int64(len(value)) != s.Content.Size) {
		db.items.wrote([]byte(n.key), len(value))
		err = lineage.ErrChanged
	}
	return n, s, value, err
}

// contract replaces the values of the proven items with placeholders, and returns those that it left.
func (db *DB) contract(proofs []*wire.Proof) (refusals []*wire.Refusal) {
	for len(proofs) > 0 {
		var taken []int64
		rest := proofs
		err := db.update(func(c *change) error {
			if db.ejecting.Load() {
				return errors.New("the database is being ejected")
			}
			c.batch.Put(layout.Garbage.Key(nil), nil)
			for bytes := int64(0); len(rest) > 0 && bytes < contractStep; rest = rest[1:] {
				size, err := c.contract(rest[0])
				if bytes += size; err != nil {
					refusals = append(refusals, refusal(rest[0].Item, err))
				} else {
					taken = append(taken, rest[0].Item)
				}
			}
			return nil
		})
		if proofs = rest; err != nil {
			for _, proof := range rest {
				taken = append(taken, proof.Item)
			}
			for _, item := range taken {
				refusals = append(refusals, refusal(item, err))
			}
			break
		}
	}
	return refusals
}

// contract returns how many bytes it has read.
func (c *change) contract(proof *wire.Proof) (int64, error) {
	db := c.db
	n, before, value, err := db.resident(proof.Item, proof.Generation)
	if err != nil {
		return 0, err
	}
	after := before
	if !before.indexed() { // a loose node's generation is only a hint
		after.Content, after.hashed = object.Name(value), true
	}
	if after.Contracted = true; proof.Leaning && before.bound {
		after.Leaning, after.Unmade = db.graph.Lean(n.id)
		after.Made, c.leans = true, c.leans || after.Leaning
	}
	switch {
	case proof.Leaning && after.Leaning:
	case proof.Leaning, before.Leaning:
		return int64(len(value)), lineage.ErrChanged
	case !bytes.Equal(proof.Hash, after.Content.Hash[:]):
		db.items.wrote([]byte(n.key), len(value))
		return int64(len(value)), lineage.ErrChanged
	}
	if c.store(n, before, after, nil); db.snappy && snappy.MaxEncodedLen(len(value)) > 0 {
		c.garbage += int64(min(len(value), len(snappy.Encode(nil, value))))
	} else {
		c.garbage += int64(len(value))
	}
	return int64(len(value)), nil
}
