// Package harmkv is a LevelDB whose values can be contracted, so that it takes as much disk as its quota allows.
//
// It has the API and the errors of github.com/syndtr/goleveldb/leveldb, and opens its databases: replace
// leveldb.OpenFile with [OpenFile]. Under a quota, cold values are compressed or moved to a remote, and values that
// have a [Motif] are dropped. All of them come back when they are read.
package harmkv

// Lock order: DB.live, DB.writing, the graph's locks, items.mu. No template runs under DB.writing.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/comparer"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// compactionPatience is how long Close waits for a compaction.
const compactionPatience = 10 * time.Second

// Options are what HarmKV adds to LevelDB's.
type Options struct {
	// LevelDB may be nil.
	LevelDB *opt.Options
	// Templates are those that the database's motifs may name.
	Templates map[string]Template
	// Quota is like 0, 500M, 25% or none, and is stored. If it is empty, the stored one stands.
	Quota string
	// Settings are other keys of harmonium.toml, such as policy, min_share and weight. They are stored too.
	Settings map[string]string
	// Runtime is the socket of a harmonium runtime, whose budget the database then shares. If it is empty, a runtime
	// runs in this process.
	Runtime string
}

// DB is an open database. It is safe for concurrent use.
type DB struct {
	level *leveldb.DB
	dir   string
	store store.Store
	// snappy says that LevelDB compresses its tables, and bytewise that it has its usual order.
	snappy, bytewise bool
	log              *slog.Logger

	ctx  context.Context
	stop context.CancelFunc
	// closers undo Open, last first, and running is the work that must end before LevelDB does.
	closers []func() error
	running sync.WaitGroup
	closed  atomic.Bool

	// needRuntime is set for a read-only database, whose runtime starts late.
	needRuntime func()
	// unlink ends the calls that are waiting for a runtime.
	unlink func()

	link   *shim.Link
	graph  *lineage.Graph
	runner *runner
	shelf  *shelf
	items  *items
	views  *views
	disk   *footprint

	// writing is shared by writes to keys that are not in the index. Any other change, and a transaction, has it alone.
	writing sync.RWMutex
	// live is shared by the calls that go through the graph, and so may write. A transaction has it alone.
	live sync.RWMutex
	// transaction is the open one.
	transaction atomic.Pointer[Transaction]
	// edits grows before and after each write of a program to a key in the index.
	edits atomic.Int64
	// unleaned are the items that have stopped leaning since the last sync. It is under writing.
	unleaned map[int64]bool
	// failure is set for good once the graph is ahead of the disk, or the database is read-only. It ends all writes.
	failure   atomic.Pointer[error]
	ejecting  atomic.Bool
	freshness freshness
}

// OpenFile is leveldb.OpenFile.
func OpenFile(path string, o *opt.Options) (*DB, error) { return Open(path, Options{LevelDB: o}) }

// RecoverFile is leveldb.RecoverFile.
func RecoverFile(path string, o *opt.Options) (*DB, error) {
	return open(path, Options{LevelDB: o}, recoverLevel)
}

// Open opens or creates the database in the directory at path.
func Open(path string, o Options) (*DB, error) { return open(path, o, leveldb.OpenFile) }

func open(path string, o Options, openLevel func(string, *opt.Options) (*leveldb.DB, error)) (*DB, error) {
	given := map[string]string{}
	if maps.Copy(given, o.Settings); o.Quota != "" {
		given[config.Quota] = o.Quota
	}
	settings, err := config.Changes(given)
	if err != nil {
		return nil, wrap(err)
	}
	dir, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	var options opt.Options
	if o.LevelDB != nil {
		options = *o.LevelDB
	}
	options.Comparer = layout.Comparer(options.Comparer)
	options.BlockCacheEvictRemoved = true       // goleveldb can give a removed table's number to a new one, and would then read the old blocks
	options.DisableLargeBatchTransaction = true // see awaitFlush
	// The pool gives a table writer's buffer to any block over 16 KiB, which then counts as 2 MiB in the block cache.
	options.DisableBufferPool = true
	db := &DB{
		dir: dir, store: store.InDatabase(dir), snappy: options.GetCompression() == opt.SnappyCompression, log: slog.New(slog.DiscardHandler),
		bytewise: options.GetComparer().Name() == comparer.DefaultComparer.Name(), views: newViews(), disk: &footprint{}, unleaned: map[int64]bool{},
	}
	db.items = newItems(&db.disk.written)
	if _, err := os.Lstat(filepath.Join(dir, "CURRENT")); errors.Is(err, fs.ErrNotExist) {
		if err := markShrunk(dir, &options); err != nil {
			return nil, err
		}
	}
	if db.level, err = openLevel(path, &options); options.ReadOnly && errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("harmkv: %s has two journals, which goleveldb cannot open read-only; open it for writing once: %w", path, err)
	} else if err != nil {
		return nil, err
	}
	db.ctx, db.stop = context.WithCancel(context.Background())
	db.runner = &runner{db: db, templates: maps.Clone(o.Templates), outputs: map[int64][]byte{}}
	if options.ReadOnly {
		db.startReading()
	} else if err := db.start(settings, o.Runtime); err != nil {
		_ = db.Close()
		return nil, wrap(err)
	}
	return db, nil
}

func (db *DB) atClose(closer func() error) { db.closers = append(db.closers, closer) }

func (db *DB) openLink() {
	ctx, stop := context.WithCancel(context.Background()) // it outlasts the runtime, which asks for a last report
	db.link = shim.NewLink(ctx, db.store, db.log)
	db.link.Items, db.unlink = reporter{db}, stop
	db.atClose(func() error {
		stop()
		db.link.Close()
		return nil
	})
}

func (db *DB) start(settings map[string]any, socket string) error {
	if err := db.store.EnsureInDatabase(); err != nil {
		return err
	}
	if log, err := db.store.OpenLog(); err == nil { // a database on a full disk goes without
		db.log = store.NewLogger(log)
		db.atClose(log.Close)
	}
	if len(settings) > 0 {
		if err := config.Set(settings).Apply(db.store.Config()); err != nil {
			return err
		}
	}
	db.openLink()
	if err := db.load(); err != nil {
		return err
	}
	db.atClose(func() error {
		db.graph.Close()
		return db.flushShelf()
	})
	calls := &service{Service: shim.Service{Graph: db.graph, Link: db.link}, db: db}
	server, err := rpc.Serve(db.store.ShimSocket(), wire.NewShimProcessor(calls))
	if err != nil {
		return err
	}
	db.atClose(func() error {
		db.graph.Pause()
		server.Close()
		calls.endCapture()
		return nil
	})
	if err := db.startRuntime(socket); err != nil {
		return err
	}
	go db.link.Keep()
	kept := make(chan struct{})
	go func(quota int64) {
		defer close(kept)
		db.keepUp(quota)
	}(db.link.Budget.Quota())
	// Only closing LevelDB can end a compaction. That is safe, but goleveldb then trips Go's race detector.
	db.atClose(func() error {
		select {
		case <-kept:
		case <-time.After(compactionPatience):
		}
		return nil
	})
	db.running.Go(db.survey)
	return nil
}

// Close discards an open transaction, and closes the database.
func (db *DB) Close() error { return db.close(func() error { return nil }) }

// close runs last once nothing but LevelDB is left.
func (db *DB) close(last func() error) (err error) {
	if db.closed.Swap(true) {
		return leveldb.ErrClosed
	}
	if tr := db.transaction.Load(); tr != nil {
		tr.Discard()
	}
	db.stop()
	db.running.Wait()
	db.writing.Lock() // no change comes after this, so the runtime's last report is exact
	db.views.end()
	db.writing.Unlock()
	for i := len(db.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, db.closers[i]())
	}
	if err == nil {
		err = last()
	}
	if failure := db.level.Close(); err == nil {
		return failure
	}
	return wrap(err)
}

// CompactRange is that of leveldb.DB.
func (db *DB) CompactRange(r util.Range) error { return db.level.CompactRange(*layout.Range(&r)) }

// GetProperty is that of leveldb.DB.
func (db *DB) GetProperty(name string) (string, error) { return db.level.GetProperty(name) }

// Stats is that of leveldb.DB.
func (db *DB) Stats(s *leveldb.DBStats) error { return db.level.Stats(s) }

// SizeOf is that of leveldb.DB. A contracted value counts as its placeholder.
func (db *DB) SizeOf(ranges []util.Range) (leveldb.Sizes, error) {
	stored := make([]util.Range, len(ranges))
	for i := range ranges {
		stored[i] = *layout.Range(&ranges[i])
	}
	return db.level.SizeOf(stored)
}

// SetReadOnly is that of leveldb.DB. Nothing is contracted, or stays expanded, from then on.
func (db *DB) SetReadOnly() error {
	if err := db.flushShelf(); err != nil {
		return err
	}
	db.writing.Lock()
	defer db.writing.Unlock()
	db.fail(leveldb.ErrReadOnly)
	return db.level.SetReadOnly()
}
