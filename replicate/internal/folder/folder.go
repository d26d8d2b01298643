// Package folder keeps a volume level with its replica of the group's collection: it makes versions of the changes in the
// volume, and placeholders of the versions that arrive. docs/sync.md is its manual.
//
// Lock order: rounds or sessions, mu, the ledger's. No call to another device is made under mu.
package folder

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	mathrand "math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/holds"
	"github.com/harmonium-fs/harmonium/replicate/internal/journal"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
	"github.com/harmonium-fs/harmonium/replicate/internal/supply"
)

const noteKey = "folder"

// Options are what a folder works with.
type Options struct {
	replication.Options
	// Device returns the one that networking runs, or last ran, and Probe greets its members.
	Device func() *device.Device
	Probe  func(ctx context.Context)
}

type note struct {
	// SpareUntil keeps the cellar as it is, because a database that has been lost knew who needed that.
	SpareUntil time.Time `json:"spare_until"`
}

// Folder implements device.Syncer.
type Folder struct {
	Options
	Supply   *supply.Supply
	Promises *holds.Promises
	shim     *rpc.Client[wire.Folder]
	db       *journal.DB
	ledger   *holds.Ledger
	note     note

	stop    context.CancelFunc
	running sync.WaitGroup
	// wake asks for a round, and talk for a look at the partners.
	wake, talk chan struct{}
	// rounds is held for a round, and sessions for a session.
	rounds, sessions *semaphore.Weighted
	// begun is closed once the volume has been compared with what it was last known to have. No version arrives before.
	begun chan struct{}
	// replicas caches the members that are known to sync.
	replicas atomic.Pointer[[]roster.ID]
	// refetch says that content which has never arrived is to be asked for.
	refetch atomic.Bool
	// retired says that nothing more is to be placed.
	retired       atomic.Bool
	lastAttention atomic.Pointer[[]string]
	roundState
	ordering

	mu      sync.Mutex
	batch   *journal.Batch
	replica *cim.Replica
	// settings is nil while sync is paused.
	settings *config.Sync
	spots    map[string]*spot
	// unsaved spots are for the batch, and dirty ones may not be in the volume as they should.
	unsaved, dirty map[*spot]struct{}
	// contested may need a conflict resolved.
	contested map[*spot]struct{}
	// newcomers are the versions that have been stored since the last look at whose content is here.
	newcomers []*cim.Version
	// released is content that loses a reason to be kept once the batch is durable.
	released []object.Content
	trash    []*trashed
	buried   map[string]buried
	// edition counts the commits, and receiving says that a session is part way through.
	edition int64
	// filling says that that began on an empty replica, so that nothing in it can be a rename.
	receiving, filling bool
	// pending counts the names that the last round has left to publish.
	pending  int64
	partners map[roster.ID]*partner
	// problems are by name, or for the whole folder under "".
	problems map[string]error
}

// Open reads the store's replica, or begins one. A damaged one is begun afresh, as a new replica that has these files.
func Open(o Options) (*Folder, error) {
	f, err := open(o)
	if errors.Is(err, journal.ErrDamaged) {
		o.Log.Warn("sync's database is damaged, and is begun afresh", "cause", err)
		if err = os.RemoveAll(o.Store.Sync()); err == nil {
			f, err = open(o)
		}
	}
	if err != nil {
		return nil, err
	}
	f.Follow()
	ctx, stop := context.WithCancel(context.Background())
	if f.stop = stop; !o.Passive {
		for _, keep := range []func(context.Context){f.keepWatching, f.keepLevel, f.keepTalking, f.keepOrder, f.keepVoters} {
			f.running.Go(func() { keep(ctx) })
		}
	}
	return f, nil
}

func open(o Options) (f *Folder, err error) {
	f = &Folder{
		Options: o, shim: rpc.Folder(o.Store.FolderSocket()), wake: make(chan struct{}, 1), talk: make(chan struct{}, 1), rounds: semaphore.NewWeighted(1), sessions: semaphore.NewWeighted(1),
		begun: make(chan struct{}), roundState: newRoundState(), spots: map[string]*spot{".": {name: "."}}, unsaved: map[*spot]struct{}{}, dirty: map[*spot]struct{}{},
		contested: map[*spot]struct{}{}, partners: map[roster.ID]*partner{}, problems: map[string]error{}, buried: map[string]buried{},
	}
	if f.db, err = journal.Open(o.Store.Sync()); err != nil {
		return nil, err
	}
	f.batch = f.db.NewBatch()
	f.following, f.unagreed, f.agreeing = semaphore.NewWeighted(1), map[string]time.Time{}, map[string]chan struct{}{}
	forHolds := f.db.NewBatch()
	f.ledger = holds.Open(holds.Options{
		Journal: forHolds, Volume: stock{f}, Lenders: lenders{f}, Random: mathrand.Int64, Forgotten: func(contents []object.Content) { f.Supply.Forget(contents) },
	})
	forPromises := f.db.NewBatch()
	f.Promises = holds.OpenPromises(f.ledger, forPromises)
	f.Supply = supply.New(supply.Options{
		Promises: f.Promises, Volume: o.Volume, Shim: f.shim, Ledger: f.ledger, DB: f.db, Device: o.Device, Replicas: func() []roster.ID { return *f.replicas.Load() },
	})
	f.replica, err = cim.Open(cim.Options{
		Key: o.Device().Group.Key(), Now: time.Now, Random: rand.Reader, Roster: f.roster, Journal: f.batch, Stored: f.stored, Dropped: f.dropped,
	})
	if err == nil {
		err = errors.Join(f.loadSpots(), f.loadTrash(), f.loadBuried(), f.loadConits(), f.loadNote())
	}
	if err != nil {
		err = errors.Join(journal.ErrDamaged, err)
	}
	if failure := errors.Join(f.batch.Err, forHolds.Err, forPromises.Err); failure != nil {
		err = failure
	}
	if err != nil {
		f.db.Close()
		return nil, err
	}
	f.noteReplicas()
	return f, nil
}

func (f *Folder) loadNote() error {
	if data := f.db.Get(noteKey); data != nil {
		return json.Unmarshal(data, &f.note)
	}
	if left, _ := os.ReadDir(f.Store.Cellar()); len(left) > 0 {
		f.note.SpareUntil = time.Now().Add(trashLasts)
	}
	data, err := json.Marshal(f.note)
	f.batch.Put(noteKey, data)
	return err
}

func (f *Folder) roster() *roster.Roster { return f.Device().Group.Roster() }

func (f *Folder) self() roster.ID { return f.Device().Group.Self }

func (f *Folder) writable() bool { return f.roster().Full(f.self()) }

// Follow says that the settings may have changed.
func (f *Folder) Follow() {
	wake.Signal(f.wake)
	wake.Signal(f.talk)
}

// Close ends the background work, after a last look for deletes: that of a directory leaves no trace for the next mount.
func (f *Folder) Close() {
	f.halt()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if f.hasBegun() && f.rounds.Acquire(ctx, 1) == nil && f.gather(ctx) == nil {
		_ = f.publishStirred(ctx) // the rest is found at the next mount
	}
	f.shim.Close()
	f.db.Close()
}

func (f *Folder) halt() {
	f.stop()
	f.running.Wait()
	f.closeLog()
}

func (f *Folder) hasBegun() bool { return wake.Closed(f.begun) }

// change runs do under mu, and makes what it changes durable. It does not run while an earlier change is not.
func (f *Folder) change(do func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.batch.Empty() {
		if err := f.commit(); err != nil {
			return err
		}
	}
	return errors.Join(do(), f.commit())
}

// commit needs mu.
func (f *Folder) commit() error {
	f.saveSpots()
	if f.replica.Save(); f.batch.Empty() {
		return nil
	} else if err := f.batch.Commit(); err != nil {
		return err
	}
	for _, content := range f.released {
		f.ledger.Need(content, -1)
	}
	f.released = nil
	f.edition++
	wake.Signal(f.talk)
	return nil
}

func (f *Folder) locked(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

// trouble records how the work on a name, or on the whole folder, has gone. It needs mu.
func (f *Folder) trouble(name string, err error) {
	if err == nil || errors.Is(err, context.Canceled) {
		delete(f.problems, name)
		return
	}
	if last := f.problems[name]; (last == nil || last.Error() != err.Error()) && name == "" && !errors.Is(err, rpc.ErrUnreachable) {
		f.Log.Warn("sync has stalled", "cause", err)
	}
	f.problems[name] = err
}
