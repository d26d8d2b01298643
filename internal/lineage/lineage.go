// Package lineage is the graph of a volume's motifs: which item is made from which, what is stale, and what may be
// contracted on the strength of a motif alone. It runs in the shim, which alone can hold up a write or a deletion,
// and has a Runner run the templates.
//
// An item is *sealed* while its durable record has the hash of its content. It is *leaning* while that record says
// that only its motifs can bring it back. The graph keeps every leaning item grounded: before content that one needs
// is overwritten or deleted, the host *retains* it as an item without a name.
//
// Graph.mu is never held over I/O, nor over a call to the host other than Report. The host may call with its locks held.
package lineage

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// MostInputs bounds one motif's inputs, and mostMotifs one item's motifs.
const (
	MostInputs = 10_000
	mostMotifs = 16
)

var (
	// ErrBusy says that an item is in the middle of being written.
	ErrBusy = errors.New("it is being written; close it, then retry")
	// ErrChanged says that an item no longer has the content that was asked for.
	ErrChanged = errors.New("it changed meanwhile; retry")
)

// State is what the host tells the graph of an item, whenever that changes.
type State struct {
	Named, Retained bool
	// Sealed says that Content is set.
	Sealed  bool
	Content object.Content
	// Whole says that its bytes are at hand.
	Whole   bool
	Leaning bool
	// Unmade is a leaning item whose content is whatever its motifs give next.
	Unmade bool
	// Mapped says that a program may still be able to write to it unseen.
	Mapped bool
	Owner  int32
}

// Facts are an item's attributes. Edits counts the changes of its content.
type Facts struct {
	Content        object.Content
	Edits          int64
	Mode, UID, GID int32
	ModifiedAt     int64
}

// Access is what an account wants of a name.
type Access int

// To create is to add the name to its directory.
const (
	ToRead Access = iota
	ToWrite
	ToCreate
)

// Installation gives an item new content, which the host fetches through the graph.
type Installation struct {
	Content object.Content
	// Placeholder leaves the item leaning, and fetches nothing.
	Placeholder bool
	// Wanted is asked first, with writes held off. Commit runs once the item is durably unmade.
	Wanted func() bool
	Commit func() error
}

// Host is the shim.
type Host interface {
	// Mount is where programs find the items, or "".
	Mount() string
	// Find returns the item under a name, or for ToCreate its directory, if the account may have that access.
	Find(account *wire.Account, name string, access Access) (int64, error)
	// Permit fails unless the account may have that access. nil may have any.
	Permit(account *wire.Account, item int64, access Access) error
	// Names returns none for an item that is deleted.
	Names(items []int64) map[int64][][]byte
	// Create makes an unmade item. It runs commit before the item gets its name.
	Create(name string, account *wire.Account, mode uint32, commit func(item int64) error) (int64, error)
	// Seal makes the item known to the graph, and sealed. It fails with ErrBusy rather than wait for a writer.
	Seal(ctx context.Context, item int64) (Facts, error)
	// Replaceable fails with ErrBusy while the item is open for writing, as Install would.
	Replaceable(ctx context.Context, item int64) error
	Install(ctx context.Context, item int64, i Installation) error
	// Expand makes the item durably resident.
	Expand(ctx context.Context, item int64) error
	// Probe fails unless a keeper gives the start of the content.
	Probe(ctx context.Context, item int64, content object.Content) error
	// ReadChunk fails with ErrChanged unless the item has that content.
	ReadChunk(ctx context.Context, item int64, content object.Content, offset int64, dst []byte) error
	// ReadAtHand reports false unless the item has that content, and all its bytes. It fetches nothing.
	ReadAtHand(item int64, content object.Content, offset int64, dst []byte) bool
	// Release stops retaining an item, unless it is no longer as named says.
	Release(item int64, named bool) error
	// Report tells the runtime of the item again.
	Report(item int64)
	// Derived says that the item's attributes may change from now on without a call to the host.
	Derived(item int64)
	// Sync makes every deletion so far durable.
	Sync() error
}

// Runner runs jobs.
type Runner interface {
	// Run puts the range in dst, for READ.
	Run(ctx context.Context, job *wire.Job, dst []byte) (*wire.Outcome, error)
	// Lacks reports whether a template is known not to be there.
	Lacks(template string) bool
	// Collect takes over the output of a job that was to keep it.
	Collect(job int64) (Staged, error)
}

// Staged is an output. Close discards it.
type Staged interface {
	io.ReaderAt
	io.Closer
}

// Shelf stores dossiers.
type Shelf interface {
	Load(each func(item int64, dossier []byte, err error)) error
	// Save must make the dossier durable no later than anything that the host writes afterwards. nil removes it.
	Save(item int64, dossier []byte) error
	// Place says where an item's dossier is.
	Place(item int64) string
}

// Options are what a graph works with.
type Options struct {
	Host   Host
	Shelf  Shelf
	Runner Runner
	// Rest is how long after an access an item of any output is not contracted unasked.
	Rest time.Duration
	// Room returns what fits in the quota.
	Room func() int64
	Log  *slog.Logger
}

// Graph is the motifs of one store.
type Graph struct {
	host   Host
	shelf  Shelf
	runner Runner
	rest   time.Duration
	room   func() int64
	log    *slog.Logger

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	// ready is closed once the host has told of every item.
	ready chan struct{}
	// untidy and unswept wake the background work.
	untidy, unswept chan struct{}
	trials          *semaphore.Weighted
	// saving keeps the writes of dossiers in order.
	saving sync.Mutex
	// sessionCount is len(sessions), for those who must not wait for mu.
	sessionCount atomic.Int32
	// epoch grows, under mu, whenever an item may have gone stale.
	epoch atomic.Int64
	// saves counts the writes of dossiers.
	saves atomic.Int64

	mu      sync.Mutex
	entries map[int64]*entry
	// retained are the entries that are, by their content if they are sealed.
	retained map[object.Content]set
	// echoing counts the entries that have an echo among their inputs.
	echoing  int
	locks    map[any]*lock
	supplies map[object.Content]*supply
	runs     map[int64]*run
	sessions map[int]*run
	lastJob  int64
	// background is the context of the runs that nobody waits for, which do not begin before resumeAt.
	background    context.Context
	endBackground context.CancelFunc
	resumeAt      time.Time
	// owed are the entries that the background work must look at, and tidying says that it has not finished.
	owed    set
	tidying bool
	// unreadable says that the host has items that it could not look at.
	unreadable bool
}

// Open reads the store's dossiers. The host must then tell of each item that the graph Knows, and call Start.
func Open(o Options) (*Graph, error) {
	g := &Graph{
		host: o.Host, shelf: o.Shelf, runner: o.Runner, rest: o.Rest, room: o.Room, log: o.Log, lastJob: time.Now().UnixNano(),
		ready: make(chan struct{}), untidy: make(chan struct{}, 1), unswept: make(chan struct{}, 1), trials: semaphore.NewWeighted(trialsAtOnce),
		entries: map[int64]*entry{}, retained: map[object.Content]set{}, locks: map[any]*lock{},
		supplies: map[object.Content]*supply{}, runs: map[int64]*run{}, sessions: map[int]*run{}, owed: set{},
	}
	g.epoch.Store(1)
	g.ctx, g.stop = context.WithCancel(context.Background())
	g.background, g.endBackground = context.WithCancel(g.ctx)
	return g, g.shelf.Load(g.load)
}

// Start finishes what a crash interrupted, and begins the background work.
func (g *Graph) Start() {
	g.settleHeirs()
	g.replaceMissing()
	close(g.ready)
	g.running.Go(g.tidyUp)
	g.running.Go(g.sweepUp)
}

// Ready is closed by Start.
func (g *Graph) Ready() <-chan struct{} { return g.ready }

// Context ends with Close.
func (g *Graph) Context() context.Context { return g.ctx }

// Close ends every run, and waits for the background work.
func (g *Graph) Close() {
	g.mu.Lock()
	g.stop()
	g.mu.Unlock()
	g.running.Wait()
	g.bury(g.ctx)
	g.Sweep()
}

// Pause ends the runs that no program is waiting for, and puts off the next.
func (g *Graph) Pause() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.endBackground()
	g.background, g.endBackground = context.WithCancel(g.ctx)
	g.resumeAt = time.Now().Add(5 * time.Second)
}

// unhurried waits out a pause, and returns the context for background work.
func (g *Graph) unhurried() context.Context {
	g.mu.Lock()
	ctx, resumeAt := g.background, g.resumeAt
	g.mu.Unlock()
	wake.Sleep(ctx, time.Until(resumeAt), nil)
	return ctx
}

// spawn needs mu.
func (g *Graph) spawn(work func()) bool {
	if g.ctx.Err() == nil {
		g.running.Go(work)
	}
	return g.ctx.Err() == nil
}

func (g *Graph) await(ctx context.Context) error {
	select {
	case <-g.ready:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
