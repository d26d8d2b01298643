// Package runtime is the daemon that decides which items of a volume are resident, and runs the motifs that make it so.
// It knows a shim only through the interface in harmonium.thrift.
//
// Lock order: volume.work, volume.mu. No call to the shim is made under volume.mu, because the shim calls back.
package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// lastWordPatience is how long a runtime that is ending waits for the shim's last report, which includes a sync of the disk.
const lastWordPatience = time.Minute

// Options say what a runtime runs on.
type Options struct {
	// Store is the absolute path of the store.
	Store string
	// Parts must have compress.Part(), remote.Part() and replicate.Part().
	Parts []Part
	// Templates run in the runtime's own process, under these names. The runtime has no others: not url, gzip or gunzip
	// unless they are here, and no commands or plug-ins.
	Templates map[string]motifs.Template
	// Shared is the socket of a runtime whose budget the store shares, if any.
	Shared string
	// Log may be nil.
	Log *slog.Logger
}

// A Part is something that a runtime is made of. A program only hands it on.
type Part = part.Part

// volume is the runtime's state for one store.
type volume struct {
	rpc.Greeting
	store             store.Store
	passive, database bool
	log               *slog.Logger
	shim              *rpc.Client[wire.Shim]
	catalog           *catalog.Catalog
	// local keeps copies in the store itself.
	local          keeping.Keeper
	remoteTemplate keeping.Remotes
	templates      job.Catalog
	replication    replication.System
	// wake makes the worker look again, and urge does so even while it is pausing.
	wake, urge chan struct{}
	// loaded is closed once the inventory has the catalog's notes.
	loaded chan struct{}
	// moved counts the bytes of items that have been stored or regenerated.
	moved atomic.Int64

	// editing is held to change the settings file or to make the key.
	editing sync.Mutex

	// work is held to store, contract or reclaim. So nothing becomes a placeholder while a reclaim is under way.
	work    sync.Mutex
	reserve reserve
	upkeep  upkeep
	// reclaiming is held, under work, for a reclaim.
	reclaiming sync.RWMutex

	recorder  recorder
	activity  activity
	guard     *guard
	healer    healer
	dashboard dashboard

	mu    sync.Mutex
	items *inventory
	// extent is nil until the scan has been compared with the last.
	extent     *extent
	extentFell bool
	remotes    []*remote
	// prefetch is what sync has asked to have expanded, and prefetching says that some of that is under way.
	prefetch    []int64
	prefetching bool
	// replenishDue says that some remote may lack copies that it should have.
	replenishDue   bool
	lastUnreadable string
	stranded       stranded
	// giveWay ends the uploads under way, and hurried counts the calls that are waiting for that.
	giveWay func()
	hurried int
	shimState
	// attachments counts the times that a shim has begun its reports anew.
	attachments int
	// settlers counts the callers that are waiting for the quota to be met.
	settlers int
	limits
	sharing sharing
	// troubles are what went wrong last in each kind of background work, until that works again.
	troubles map[string]error
}

// shimState is what the last report said.
type shimState struct {
	shimPID    int32
	shimBytes  int64
	wanted     int64
	garbage    int64
	busy       bool
	complete   bool
	unreadable *string
}

// Run serves the store's runtime socket until ctx ends.
func Run(ctx context.Context, options Options) error {
	s, parts := store.Store(options.Store), part.Assemble(options.Parts...)
	if parts.OpenKeeper == nil || parts.Remotes == nil || parts.Replicate == nil {
		return errors.New("the runtime lacks a part; put compress.Part(), remote.Part() and replicate.Part() in Options.Parts")
	}
	if err := s.Check(); err != nil {
		return err
	}
	lock, err := s.LockRuntime(10 * time.Second) // its predecessor may still be on the way out
	if err != nil {
		return fmt.Errorf("%w by another runtime", err)
	}
	defer lock.Close()
	v := &volume{
		store: s, remoteTemplate: parts.Remotes, templates: job.Catalog{InProcess: options.Templates, Programs: parts.Programs},
		passive: parts.Passive, database: s.IsDatabase(), log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)), shim: rpc.Shim(s.ShimSocket()),
		loaded: make(chan struct{}), wake: make(chan struct{}, 1), urge: make(chan struct{}, 1), troubles: map[string]error{},
		upkeep: upkeep{trials: map[int64]time.Time{}}, reserve: reserve{path: s.Reserve()}, limits: limits{config: config.Default()}, giveWay: func() {},
	}
	defer v.shim.Close()
	if v.catalog, err = catalog.Open(s.Catalog(), v.log); err != nil {
		return err
	}
	defer v.catalog.Close()
	v.activity.load(v.catalog.Table("history"))
	v.guard, v.dashboard.serve, v.healer.turn = v.openGuard(), parts.Dashboard, semaphore.NewWeighted(1)
	if v.local, err = parts.OpenKeeper(s.Objects(), v.catalog.Table("pack"), v.guard); err != nil {
		return err
	}
	v.replication = parts.Replicate(replication.Options{Store: s, Volume: replica{v}, Shim: v.shim, Passive: v.passive, Log: v.log})
	v.loadQuota()
	v.loadShare(options.Shared)
	v.items = newInventory(v.catalog)
	v.recallSettings()
	v.items.follow(v.config.Policy)
	v.follow()
	v.measure()
	v.applySettings("")
	defer func() {
		for _, r := range v.remotes {
			r.Close(false)
		}
	}()
	v.items.exact = v.takeExactMark()
	server, err := rpc.Serve(s.RuntimeSocket(), wire.NewRuntimeProcessor(withLists{v}))
	if err != nil {
		return err
	}
	stopServingOthers := v.serveOthers()
	v.loadNotes()
	v.run(ctx)
	stopServingOthers()
	last, cancel := context.WithTimeout(context.Background(), lastWordPatience)
	defer cancel()
	flushed := v.flush(last, true) == nil
	server.Close()
	v.writeTrace()
	v.saveAtEnd(flushed)
	return nil
}

// flush returns when the inventory has every change that the shim has seen.
func (v *volume) flush(ctx context.Context, durable bool) error {
	return v.shim.Do(ctx, func(shim wire.Shim, _ []byte) error { return shim.Flush(ctx, durable) })
}

// trouble records the outcome of one kind of background work, and logs a failure that is new.
func (v *volume) trouble(kind string, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil || errors.Is(err, context.Canceled) {
		delete(v.troubles, kind)
		return
	}
	if last := v.troubles[kind]; last == nil || last.Error() != err.Error() {
		v.log.Warn(kind+" failed", "cause", err)
		v.activity.note(wire.Event{Happening: wire.Happening_FAILED, Message: fmt.Sprintf("%s failed: %v", kind, err)})
	}
	v.troubles[kind] = err
}
