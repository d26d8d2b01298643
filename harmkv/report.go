package harmkv

import (
	"iter"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// readsPerRound bounds the accesses in a report that nobody has asked for, so that reading stays cheap.
const readsPerRound = 1024

// reporter implements shim.Items.
type reporter struct{ db *DB }

func (reporter) Poll() bool                 { return false }
func (r reporter) Changes() <-chan struct{} { return r.db.items.changes }

// HasChanges is asked only after Changes has received, or while the runtime is needed.
func (reporter) HasChanges() bool { return true }

func (r reporter) Restart() {
	is := r.db.items
	is.mu.Lock()
	defer is.mu.Unlock()
	is.generations++
	is.epoch, is.restarted = is.generations, true
	for _, n := range is.byID {
		if n.reported {
			is.queue(n)
		}
	}
}

// queueReads puts up to so many accesses in the next report.
func (is *items) queueReads(most int) {
	is.catchUp()
	is.mu.Lock()
	defer is.mu.Unlock()
	for ; len(is.used) > 0 && most > 0; is.used, most = is.used[1:], most-1 {
		is.used[0].touched = false
		is.queue(is.used[0])
	}
}

// news is an item as it was when a round of reports began.
type news struct {
	state
	id, generation, usedAt, uses int64
}

func (r reporter) Reports() iter.Seq[*wire.Report] {
	db, is := r.db, r.db.items
	is.queueReads(readsPerRound)
	is.mu.Lock()
	changed := make([]news, 0, len(is.changed))
	for _, n := range is.changed {
		if n.queued = false; !n.gone {
			item := is.newsOf(n)
			item.uses, n.told = n.hits-n.told, n.hits
			changed = append(changed, item)
		}
	}
	removed, restarted := is.removed, is.restarted
	is.changed, is.removed, is.restarted = nil, nil, false
	if len(is.used) == 0 {
		select {
		case <-is.changes:
		default:
		}
	} else {
		wake.Signal(is.changes)
	}
	is.mu.Unlock()
	ghosts, lapsed := db.views.news(restarted) // after the nodes, so that none that they need is left out
	for _, g := range ghosts {
		changed = append(changed, news{id: g.id, state: state{Record: layout.Record{Content: g.content, Contracted: true}, hashed: true, leftAt: 1}})
	}
	db.measure(false)
	common := wire.Report{Complete: true, GarbageBytes: db.garbage(), Busy: db.busy()}
	if err := db.failed(); err != nil {
		common.Unreadable = new("the database takes no writes: " + err.Error())
	}
	return shim.Pages(common, append(removed, lapsed...), changed, db.describe)
}

// newsOf needs mu.
func (is *items) newsOf(n *node) news {
	return news{state: n.state, id: n.id, generation: max(n.generation, is.epoch), usedAt: n.usedAt}
}

func (db *DB) describe(n news) *wire.Item {
	item := &wire.Item{
		ID: n.id, Generation: n.generation, State: wire.State_RESIDENT, Size: n.Content.Size, ResidentBytes: n.Content.Size,
		Placeholder: n.Kept(), Leaning: n.Leaning, Retained: n.retained(), UsedAt: n.usedAt, UsedAtGuessed: n.usedAt == 0,
		Uses: int32(min(n.uses, 1<<30)),
	}
	if n.Contracted {
		item.State = wire.State_CONTRACTED
	} else if n.Made || n.Content.Size >= leastItem {
		item.DiskBytes = n.Content.Size
	}
	if n.hashed && !n.Unmade && n.Content.Size > 0 {
		item.Hash, item.Proven = n.Content.Hash[:], true
	}
	if n.bound {
		standing := db.graph.Standing(n.id)
		item.Offered, item.Proving, item.ExpandNanoseconds = standing.Offered, standing.Proving, standing.Nanoseconds
	}
	if n.damaged {
		item.State, item.Damage = wire.State_CONTRACTED, new(layout.ErrRecord.Error())
	}
	return item
}
