package runtime

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/parity"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// mendAgainAfter spares the disk while programs keep reading a pack that is beyond repair.
const mendAgainAfter = time.Minute

// guard implements object.Guard, and keeps count of the damage in the store. Its locks come after all others.
type guard struct {
	shelf    *parity.Shelf
	objects  string
	table    catalog.Table
	log      *slog.Logger
	activity *activity
	// setting is that of parity.
	setting atomic.Int32

	// mending is held to repair a pack. hopeless says when that last failed.
	mending  sync.Mutex
	hopeless map[string]time.Time

	mu     sync.Mutex
	health health
	// mended has the repairs of packs since the scrub last asked.
	mended []*wire.Finding
}

// health is what the catalog keeps of scrubs.
type health struct {
	// Since is when the last scrub ended, or else when the store was first seen.
	Since time.Time `json:"since"`
	// Errors counts the damaged things in the store. Unrepaired names those that are not to be counted again.
	Errors     int64       `json:"errors"`
	Unrepaired []string    `json:"unrepaired"`
	Last       *wire.Scrub `json:"last"`
	// UnderWay has got as far as Cursor.
	UnderWay *wire.Scrub `json:"under_way"`
	Cursor   string      `json:"cursor"`
}

func (v *volume) openGuard() *guard {
	g := &guard{objects: v.store.Objects(), table: v.catalog.Table("scrub"), log: v.log, activity: &v.activity, hopeless: map[string]time.Time{}}
	var err error
	g.shelf, err = parity.Open(v.store.Parity())
	v.trouble("reading the parity", err)
	for _, stored := range g.table.All() {
		_ = json.Unmarshal(stored, &g.health) // without it, the count starts anew
	}
	if g.health.Since.IsZero() {
		g.change(func(h *health) { h.Since = time.Now() })
	}
	return g
}

// state is only to be read.
func (g *guard) state() health {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.health
}

func (g *guard) change(alter func(*health)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	alter(&g.health)
	stored, _ := json.Marshal(g.health)
	g.table.Put("health", stored)
}

// level is that of new parity, in percent.
func (g *guard) level() int {
	if setting := int(g.setting.Load()); setting != config.AutoParity {
		return setting
	}
	switch found := g.state().Errors; {
	case found < 1:
		return 2
	case found < 3:
		return 5
	case found < 10:
		return 10
	case found < 30:
		return 25
	}
	return 50
}

// found counts one damaged thing in the store.
func (g *guard) found(subject string, repaired bool) {
	const mostRemembered = 1000
	g.change(func(h *health) {
		others := slices.DeleteFunc(slices.Clone(h.Unrepaired), func(other string) bool { return other == subject })
		if len(others) == len(h.Unrepaired) {
			h.Errors++
		}
		if h.Unrepaired = others[max(0, len(others)-mostRemembered):]; !repaired {
			h.Unrepaired = append(h.Unrepaired, subject)
		}
	})
}

// tell puts a finding in the log and among the events.
func (g *guard) tell(item int64, f *wire.Finding) {
	facts, event := []any{"what", f.What}, wire.Event{Happening: wire.Happening_REPAIRED, Item: item, Message: f.What + "; repaired from " + f.Detail}
	if f.Name != nil {
		facts = append(facts, "file", string(f.Name))
	}
	if f.Fate == wire.Fate_UNREPAIRED {
		g.log.Error("damage cannot be repaired", append(facts, "cause", f.Detail)...)
		event.Happening, event.Message = wire.Happening_FAILED, f.What+"; "+f.Detail
	} else {
		g.log.Warn("damage is repaired", append(facts, "from", f.Detail)...)
	}
	g.activity.note(event)
}

func (g *guard) takeMended() (mended []*wire.Finding) {
	g.mu.Lock()
	defer g.mu.Unlock()
	mended, g.mended = g.mended, nil
	return mended
}

// Written leaves parity that does not fit to the background, which says why.
func (g *guard) Written(pack string, data []byte) { _ = g.protect(pack, data, nil) }

func (g *guard) protect(pack string, data []byte, makeRoom func(int64) error) error {
	level := g.level()
	if level == 0 {
		return nil
	}
	draft := g.shelf.Begin(int64(len(data)), level, makeRoom)
	draft.Add(0, data)
	return cmp.Or(draft.Finish(true), draft.Publish(pack))
}

func (g *guard) Deleted(pack string) { g.shelf.Remove(pack) }

// Mend writes in place, which needs no free disk, has the drive replace its bad sectors, and cannot bring back a pack
// that is being deleted. It touches no block that is right, so a crash does no harm.
func (g *guard) Mend(pack string) bool {
	g.mending.Lock()
	defer g.mending.Unlock()
	if g.shelf.Level(pack) == 0 || time.Since(g.hopeless[pack]) < mendAgainAfter {
		return false
	}
	f, err := os.OpenFile(filepath.Join(g.objects, pack), os.O_RDWR, 0)
	if err != nil {
		return false
	}
	defer f.Close()
	blocks, err := g.shelf.Repair(pack, f, func(offset int64, right []byte) error {
		_, err := f.WriteAt(right, offset)
		return err
	})
	if err = cmp.Or(err, f.Sync()); err != nil {
		g.hopeless[pack] = time.Now()
		g.log.Warn("parity does not repair a pack", "pack", pack, "cause", err)
		g.found(pack, false)
	} else if blocks > 0 {
		finding := &wire.Finding{What: fmt.Sprintf("pack %s had damaged blocks: %d", pack, blocks), Fate: wire.Fate_REPAIRED, Detail: "its parity"}
		g.found(pack, true)
		g.tell(0, finding)
		g.mu.Lock()
		defer g.mu.Unlock()
		g.mended = append(g.mended[max(0, len(g.mended)-mostFindings):], finding)
	}
	return err == nil || blocks > 0 // without any, another reader has been first
}
