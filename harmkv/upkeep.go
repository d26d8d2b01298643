package harmkv

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/internal/wake"
)

const upkeepEvery = 100 * time.Millisecond

// keepUp follows the quota, from the given one, until the database is closed.
func (db *DB) keepUp(quota int64) {
	budget, cool := db.link.Budget, func() {}
	defer func() { cool() }()
	var restUntil time.Time
	for wake.Sleep(db.ctx, upkeepEvery, nil) {
		db.items.catchUp()
		limited := budget.Limited()
		if limited {
			db.items.needSurvey()
		}
		if now := budget.Quota(); now != quota {
			cool()
			db.disk.mu.Lock()
			db.disk.lowered = db.disk.lowered || now < quota
			db.disk.mu.Unlock()
			if now > quota {
				ctx, cancel := context.WithCancel(db.ctx)
				cool = cancel
				go db.warm(ctx)
			}
			quota = now
		}
		err := db.flushShelf()
		if began := time.Now(); err == nil && db.compactionDue() && (began.After(restUntil) || budget.Waiting()) {
			wake.Signal(db.items.changes)
			err = db.compact()
			restUntil = time.Now().Add(time.Since(began))
			wake.Signal(db.items.changes)
		} else if limited && db.measure(false) || db.views.lapsed() {
			wake.Signal(db.items.changes)
		}
		if err != nil && !db.closed.Load() && !errors.Is(err, leveldb.ErrReadOnly) {
			db.log.Warn("the database could not be compacted", "cause", err)
			wake.Sleep(db.ctx, 5*time.Second, nil)
		}
	}
}

// warm makes the derived values that have been read resident, the most read first, for as long as they fit.
// It takes half of one core.
func (db *DB) warm(ctx context.Context) {
	type candidate struct{ item, hits, size int64 }
	var all []candidate
	db.items.mu.Lock()
	for _, n := range db.items.byID {
		if n.Leaning && n.hits > 0 && !n.retained() {
			all = append(all, candidate{n.id, n.hits, n.Content.Size})
		}
	}
	db.items.mu.Unlock()
	slices.SortFunc(all, func(a, b candidate) int { return cmp.Compare(b.hits, a.hits) })
	for _, c := range all {
		began := time.Now()
		if _, s, _ := db.items.get(c.item); s.Leaning && db.hasRoom(c.size+db.link.Budget.Room()/8) && db.live.TryRLock() {
			_, _ = db.expand(ctx, c.item, false) // the motif has the cause
			db.live.RUnlock()
			wake.Sleep(ctx, time.Since(began), nil)
		}
		if ctx.Err() != nil {
			return
		}
	}
}
