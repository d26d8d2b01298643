package harmkv

import (
	"cmp"

	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
)

// cursor is an iterator over a program's keys in a view.
type cursor struct {
	iterator.Iterator
	view    *view
	release func()
	// value is that at this position, if resolved.
	value    []byte
	resolved bool
	failure  error
}

func (v *view) iterate(slice *util.Range, ro *opt.ReadOptions) iterator.Iterator {
	v.users.Add(1)
	c := &cursor{Iterator: v.readers[0].NewIterator(layout.Range(slice), ro), view: v}
	c.release = releaser(v, c)
	return c
}

// forward and backward step over HarmKV's own keys, which all lie together.
func (c *cursor) forward(valid bool) bool {
	if c.value, c.resolved = nil, false; valid && layout.IsOwn(c.Iterator.Key()) {
		return c.Iterator.Seek(layout.Own().Limit)
	}
	return valid
}

func (c *cursor) backward(valid bool) bool {
	if c.value, c.resolved = nil, false; valid && layout.IsOwn(c.Iterator.Key()) {
		return c.Iterator.Seek(layout.Own().Start) && c.Iterator.Prev()
	}
	return valid
}

func (c *cursor) First() bool          { return c.forward(c.Iterator.First()) }
func (c *cursor) Next() bool           { return c.forward(c.Iterator.Next()) }
func (c *cursor) Seek(key []byte) bool { return c.forward(c.Iterator.Seek(layout.Key(key))) }
func (c *cursor) Last() bool           { return c.backward(c.Iterator.Last()) }
func (c *cursor) Prev() bool           { return c.backward(c.Iterator.Prev()) }
func (c *cursor) Key() []byte          { return layout.ProgramKey(c.Iterator.Key()) }
func (c *cursor) Error() error         { return cmp.Or(c.Iterator.Error(), c.failure) }

func (c *cursor) Value() []byte {
	stored := c.Iterator.Value()
	if layout.IsPlain(stored) {
		return stored
	}
	if !c.resolved {
		value, err := c.view.resolve(c.Key(), stored)
		if c.value, c.resolved, c.failure = value, true, cmp.Or(c.failure, err); err != nil {
			c.value = nil
		}
	}
	return c.value
}

func (c *cursor) Release() {
	c.Iterator.Release()
	c.release()
}
