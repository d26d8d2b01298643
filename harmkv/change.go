package harmkv

import (
	"fmt"
	"slices"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
)

// A change is one atomic write of values, their states, what is retained of them, and dossiers. It needs DB.writing
// alone. The graph is told first, so that its dossiers are in the write, and the runtime last.
type change struct {
	db    *DB
	batch leveldb.Batch
	next  []nodeState
	done  []func()
	// told says that the graph is ahead of the disk.
	told bool
	// relies says that something is dropped because no item leans on it, which must then be durably so.
	relies bool
	// leans says that something comes to lean, on writes that must then be durable.
	leans bool
	// garbage is about how much disk it leaves to a compaction.
	garbage int64
}

type nodeState struct {
	node          *node
	before, after state
}

// update runs build, and writes its change.
func (db *DB) update(build func(*change) error) error {
	db.writing.Lock()
	defer db.writing.Unlock()
	return db.apply(nil, build)
}

// apply is update for one who has DB.writing alone.
func (db *DB) apply(wo *opt.WriteOptions, build func(*change) error) error {
	c := &change{db: db}
	err := db.writable()
	if err == nil {
		err = build(c)
	}
	return c.finish(err, func(batch *leveldb.Batch) error { return db.level.Write(batch, wo) })
}

// finish writes the change, unless building it has failed.
func (c *change) finish(err error, write func(*leveldb.Batch) error) error {
	db := c.db
	if err == nil {
		dossiers := db.shelf.moveTo(&c.batch)
		if c.told = c.told || len(dossiers) > 0; c.needsSync(dossiers) {
			if err = db.sync(); err == nil {
				clear(db.unleaned)
			}
		}
	}
	if err == nil {
		err = write(&c.batch)
	}
	if err == nil {
		c.publish()
	} else if c.told {
		db.fail(fmt.Errorf("harmkv: an earlier write failed (%w); reopen the database", err))
	}
	for _, done := range c.done {
		done()
	}
	return err
}

// needsSync reports whether a power cut that kept the change, but not an earlier write, could strand a placeholder.
func (c *change) needsSync(dossiers []int64) bool {
	const mostUnleaned = 1 << 14
	unleaned := c.db.unleaned
	return c.leans || c.relies && len(unleaned) > 0 || len(unleaned) > mostUnleaned || slices.ContainsFunc(dossiers, func(item int64) bool { return unleaned[item] })
}

func (c *change) publish() {
	db := c.db
	db.link.Budget.Add(int64(len(c.batch.Dump())))
	if db.bytewise {
		db.disk.leave(db.views.now(), c.garbage)
	}
	for _, n := range c.next { // before the runtime can hear that the placeholders are gone
		if n.before.Kept() && (!n.after.Kept() || n.after.gone) {
			db.views.spare(n.before.Content)
		}
		if n.before.Leaning && !n.after.Leaning {
			db.unleaned[n.node.id] = true
		}
	}
	db.items.mu.Lock()
	for _, n := range c.next {
		db.items.set(n.node, n.after)
	}
	db.items.mu.Unlock()
	for _, n := range c.next {
		if n.after.gone && n.before.bound {
			db.graph.Gone(n.node.id)
		}
	}
}

// become gives a node its next state, and writes only its entry in the index.
func (c *change) become(n *node, before, after state) {
	c.next = append(c.next, nodeState{n, before, after})
	was, is := before.indexed() && !before.retained(), after.indexed() && !after.retained() && !after.gone
	if is && !was {
		c.batch.Put(layout.Index.Key([]byte(n.key)), layout.EncodeID(n.id))
	} else if was && !is {
		c.batch.Delete(layout.Index.Key([]byte(n.key)))
	}
	if after.bound && !after.gone {
		c.told = true
		c.db.graph.Note(n.id, after.forGraph())
	}
}

// store is become, and writes the value with its record.
func (c *change) store(n *node, before, after state, value []byte) {
	if after.Item = n.id; after.Made || after.Contracted || after.retained() {
		c.batch.Put(storedKey(n, after), after.Encode(value))
	} else {
		c.batch.Put(storedKey(n, after), layout.Plain(value))
	}
	if before.indexed() && after.indexed() && !after.retained() { // a power cut may take the write that first put it there
		c.batch.Put(layout.Index.Key([]byte(n.key)), layout.EncodeID(n.id))
	}
	c.become(n, before, after)
}

func storedKey(n *node, s state) []byte {
	if s.retained() {
		return layout.Retained.Item(n.id)
	}
	return layout.Key([]byte(n.key))
}

// valueOf returns a node's stored value, which is empty if that is contracted. It needs DB.writing.
func (db *DB) valueOf(n *node, s state) ([]byte, error) {
	if s.Contracted {
		return nil, nil
	}
	stored, err := db.level.Get(storedKey(n, s), &opt.ReadOptions{DontFillCache: true})
	if err != nil {
		return nil, err
	}
	_, value, err := layout.Decode(stored)
	return value, err
}

// countEdit comes, once, before a change alters what a derived value is to be.
func (c *change) countEdit() {
	c.db.edits.Add(1)
	c.done = append(c.done, func() { c.db.edits.Add(1) })
}

// changing comes before a bound node loses its content or its key.
func (c *change) changing(n *node) lineage.Needs {
	needs, done := c.db.graph.Changing(n.id)
	c.done, c.relies = append(c.done, done), c.relies || needs.Item
	return needs
}

// retainCopy keeps a node's present content as an item of its own.
func (c *change) retainCopy(n *node, s state) error {
	value, err := c.db.valueOf(n, s)
	kept := newNode("")
	if s.Made, s.leftAt = s.Leaning, time.Now().UnixNano(); err == nil && s.Leaning {
		c.told, err = true, c.db.graph.Copied(n.id, kept.id)
	}
	if err == nil {
		c.store(kept, state{}, s, value)
	}
	return err
}

// succeed lets what was made from a key that has just been deleted follow its next value.
func (c *change) succeed(old, heir *node) {
	c.told = true
	c.db.graph.Inherit(old.id, heir.id, heir.key, true)
}

func (s state) awaitsHeir() bool {
	return s.retained() && time.Since(time.Unix(0, s.leftAt)) <= lineage.Grace
}

// put adds what goes with a program's write of a key that has an indexed node in its place.
func (c *change) put(n *node, s state, value []byte) error {
	next := loose(len(value))
	if s.bound && !s.retained() || s.awaitsHeir() {
		next = state{Record: layout.Record{Content: object.Name(value)}, hashed: true, bound: true}
	}
	if s.retained() {
		heir := newNode(n.key)
		if c.become(heir, state{}, next); next.bound {
			c.succeed(n, heir)
		}
		return nil
	}
	if s.bound && c.changing(n).Content && (s.Content != next.Content || s.Leaning) {
		if err := c.retainCopy(n, s); err != nil {
			return err
		}
	}
	if c.become(n, s, next); s.bound {
		c.db.graph.Written(n.id, s.forGraph())
	}
	return nil
}

// remove is put for a deletion.
func (c *change) remove(n *node, s state) error {
	if s.retained() {
		return nil
	}
	if !s.bound || s.damaged || c.changing(n) == (lineage.Needs{}) {
		c.become(n, s, state{gone: true})
		return nil
	}
	value, err := c.db.valueOf(n, s)
	if next := s; err == nil {
		next.leftAt = time.Now().UnixNano()
		c.store(n, s, next, value)
	}
	return err
}
