package harmkv

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

const (
	// Up to smallDatabase, a compaction is so quick that any garbage is worth one if somebody asks.
	smallDatabase = 64 << 20
)

// footprint is LevelDB's own files. Replacing a value frees nothing there until a compaction, which rewrites
// everything, so the runtime is told how much is garbage and a compaction waits until it is worth its cost.
type footprint struct {
	// written counts the bytes that programs write, each of which may replace as many, and those known to be deleted.
	written atomic.Int64

	mu        sync.Mutex
	bytes     int64
	measureAt time.Time
	// remains is the garbage that contraction has left, in the order of the views that can still see it.
	remains []remains
	// compacted says that there has been a compaction, which began at so many bytes, and with so many written.
	compacted, compacting  bool
	bytesThen, writtenThen int64
	// asked says that somebody is looking at the footprint, and lowered that the quota has gone down, or that
	// the last program to open the database left garbage.
	asked, lowered bool
	// heldUpTo is the last view that may have kept garbage in the lowest level, where no compaction would look again.
	heldUpTo int64
}

type remains struct{ tick, bytes int64 }

func (f *footprint) leave(tick, bytes int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if last := len(f.remains) - 1; last >= 0 && f.remains[last].tick == tick {
		f.remains[last].bytes += bytes
	} else if bytes > 0 {
		f.remains = append(f.remains, remains{tick, bytes})
	}
}

// tally returns the garbage that no open view can see, as the first entry, and the rest. It needs mu.
func (f *footprint) tally(oldest int64) (free, held int64) {
	count := 0
	for _, r := range f.remains {
		if r.tick < oldest {
			free, count = free+r.bytes, count+1
		} else {
			held += r.bytes
		}
	}
	if count > 1 {
		f.remains = f.remains[count-1:]
		f.remains[0].bytes = free
	}
	return free, held
}

// measure looks at the disk, unless that is not needed now and would take over a twentieth of the time.
// It reports whether the figure has changed.
func (db *DB) measure(now bool) bool {
	f, began := db.disk, time.Now()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !now && began.Before(f.measureAt) {
		return false
	}
	before, counted := f.bytes, db.link.Budget.Bytes()
	f.bytes = disk.Usage(db.dir, string(db.store))
	f.measureAt = began.Add(20 * time.Since(began))
	db.link.Budget.Add(f.bytes - counted)
	return f.bytes != before
}

// garbage is that of wire.Report. A compaction's output comes before its input goes, and is no reason to contract.
func (db *DB) garbage() int64 {
	if db.link.Budget.Hard() && db.link.Budget.Waiting() && !db.compactionDue() {
		return 0 // a writer needs that disk, and will not get it
	}
	f, oldest := db.disk, db.views.oldest()
	f.mu.Lock()
	defer f.mu.Unlock()
	free, held := f.tally(oldest)
	if f.compacting {
		free += f.bytes - f.bytesThen - (f.written.Load() - f.writtenThen)
	}
	return max(0, min(free+held, f.bytes))
}

func (db *DB) compactionDue() bool {
	f, oldest, budget := db.disk, db.views.oldest(), db.link.Budget
	room := budget.Room()
	f.mu.Lock()
	defer f.mu.Unlock()
	free, _ := f.tally(oldest)
	written, released := f.written.Load()-f.writtenThen, f.heldUpTo != 0 && f.heldUpTo < oldest
	worthwhile := !f.compacted || free+written > f.bytes/100 || free+written > 0 && f.bytes < smallDatabase
	switch {
	case f.compacting:
		return true
	case !db.bytewise: // goleveldb picks the tables of a compaction by bytes, whatever the comparer, and can then lose values
		return false
	case db.writable() != nil || db.transaction.Load() != nil:
		return false
	case budget.Hard() && budget.Waiting():
		return worthwhile || released
	case f.bytes <= room-room/12:
		f.asked, f.lowered = false, f.lowered && !budget.Limited() // the runtime may have yet to give the quota
		return free > f.bytes/4
	case f.bytes > room && (f.lowered || released):
		return true
	case f.bytes > room && f.asked:
		f.asked = worthwhile
		return worthwhile
	}
	return free > f.bytes/32 || written > max(f.bytes/2, 1<<20)
}

// busy is that of wire.Report.
func (db *DB) busy() bool {
	return db.compactionDue() || wake.Closed(db.items.surveying) && !wake.Closed(db.items.surveyed)
}

func (db *DB) compact() error {
	f, oldest, newest := db.disk, db.views.oldest(), db.views.now()
	db.measure(true)
	f.mu.Lock()
	free, held := f.tally(oldest)
	again := f.heldUpTo != 0 || !f.compacted
	if oldest <= newest && held+f.written.Load()-f.writtenThen > f.bytes/32 {
		f.heldUpTo = newest
	} else if f.heldUpTo < oldest {
		f.heldUpTo = 0
	}
	f.compacting, f.asked, f.lowered, f.bytesThen, f.writtenThen = true, false, false, f.bytes, f.written.Load()
	f.mu.Unlock()
	var err error
	if again {
		err = db.touchEnds()
	}
	if err == nil {
		err = db.level.CompactRange(util.Range{})
	}
	wake.Sleep(db.ctx, 20*time.Millisecond, nil) // LevelDB deletes the old tables in the background
	db.measure(true)
	f.mu.Lock()
	if f.compacting, f.compacted = false, true; free > 0 {
		f.remains[0].bytes -= free
	}
	f.mu.Unlock()
	if err != nil {
		return err
	}
	return db.update(func(c *change) error {
		f.mu.Lock()
		defer f.mu.Unlock()
		if free, held := f.tally(0); free+held == 0 && f.heldUpTo == 0 {
			c.batch.Delete(layout.Garbage.Key(nil))
		}
		return nil
	})
}

// touchEnds writes the first and the last key again, so that a compaction has cause to rewrite all that lies between.
func (db *DB) touchEnds() error {
	return db.update(func(c *change) error {
		all := db.level.NewIterator(nil, nil)
		defer all.Release()
		c.batch.Delete(nil) // if that key exists it is the first, and is put back
		c.batch.Delete(layout.Own().Limit)
		for _, move := range []func() bool{all.First, all.Last} {
			if move() {
				c.batch.Put(all.Key(), all.Value())
			}
		}
		return all.Error()
	})
}
