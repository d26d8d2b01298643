// Package member is a device as a daemon runs it: on the store's disk, on libp2p and on the real clock. To the runtime
// it is one more keeper, the peer motif.
package member

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/p2p"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/flashback"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
	"github.com/harmonium-fs/harmonium/replicate/internal/power"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	powerNote       = "power"
	leastNeighbours = 3
	// farewell bounds telling the group that the device has left.
	farewell = 10 * time.Second
)

// Options are what a member works with.
type Options struct {
	replication.Options
	Place keeping.RemoteOptions
	// Leave is device.Options.Leave.
	Leave func(first bool) error
	// Syncer is device.Options.Syncer.
	Syncer  func() (device.Syncer, error)
	Errands device.Errands
	// CloudletHost is that of the device, and Describe adds what it knows to the device's card, given the last one.
	CloudletHost device.CloudletHost
	Describe     func(d *device.Device, card, last *peerwire.Card)
}

// Member implements replication.Peers.
type Member struct {
	*object.Repo
	Device  *device.Device
	options Options
	key     *object.Key
	host    *p2p.Host

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	closed  sync.Once
	// wake asks for a step, and stirred for the repo to follow the pool. stepping is held for a step.
	wake, stirred chan struct{}
	stepping      *semaphore.Weighted
	// peer is the last [peer] table, which stays in force while the member closes.
	peer atomic.Pointer[config.Peer]
	// mostCopies is the most that backups ask for.
	mostCopies atomic.Int64
	contact

	mu sync.Mutex
	// invitation has the addresses of a device that is not in the roster yet.
	invitation group.Token
	listening  bool
	meetings   map[group.ID]*meeting
	// troubles are what stands in the way of each kind of work.
	troubles map[string]error
	// ground has the packs that placeholders are in.
	ground map[string]bool
}

// Open makes no call, and returns at once.
func Open(o Options) (*Member, error) {
	m := &Member{
		options: o, wake: make(chan struct{}, 1), stirred: make(chan struct{}, 1), stepping: semaphore.NewWeighted(1), troubles: map[string]error{},
		ground: map[string]bool{}, meetings: map[group.ID]*meeting{},
	}
	m.next = make(chan struct{})
	if m.peer.Store(o.Volume.Settings().Peer); m.peer.Load() == nil {
		return nil, errors.New("the settings have just changed")
	}
	m.ctx, m.stop = context.WithCancel(context.Background())
	if err := m.open(); err != nil {
		m.stop()
		return nil, err
	}
	m.running.Go(m.keepContact)
	if !o.Passive {
		m.running.Go(m.keepStepping)
	}
	return m, nil
}

func (m *Member) open() (err error) {
	o := m.options
	if m.key, err = o.Store.Key(); errors.Is(err, os.ErrNotExist) && !group.Exists(notes.In(o.Store.Devices())) {
		m.key, err = o.Volume.Key()
	}
	if err != nil {
		return err
	}
	if err = m.openDevice(); err != nil {
		return err
	}
	key, p := object.Key(m.key.Derive("peer", "")), m.Device.Pool
	if m.Repo, err = object.Open(object.Options{
		Store: p, Indexes: table{o.Place.Indexes, "pack/"}, Key: &key, Far: true, Scattered: scattered{p, m}, SaveDoomed: p.Doom,
	}); err != nil {
		return err
	}
	m.host, err = p2p.New(p2p.Options{
		Key: m.Device.Group.Key(), Addresses: m.addresses, Relays: m.relays,
		Member: func(key ed25519.PublicKey) bool { return m.Device.Group.Admit(roster.IDOf(key)) == nil },
		Serve:  func(caller ed25519.PublicKey, stream p2p.Stream) { m.Device.Serve(m.ctx, roster.IDOf(caller), stream) },
	})
	if err == nil {
		m.Device.Group.Network = network{m.host}
		_ = m.Announce() // it shows in Attention, and is tried again
	}
	return err
}

func (m *Member) openDevice() error {
	o := m.options
	birthmark, err := o.Store.Birthmark()
	if err != nil {
		return err
	}
	lent, err := lend.OpenDisk(o.Store.Lent())
	if err != nil {
		return err
	}
	var day power.Day
	remembered := notes.In(o.Store.Devices())
	_ = remembered.Load(powerNote, &day) // at worst the day's budget is whole again
	meter := &power.Meter{
		Now: time.Now, Period: 24 * time.Hour, Budget: func() (int64, bool) { return m.Settings().PowerBudget.Bytes(0) },
		Sense: func() power.Battery {
			return power.Sense(cmp.Or(os.Getenv("HARMONIUM_POWER_SUPPLY"), "/sys/class/power_supply"))
		},
	}
	meter.Resume(day)
	m.Device, err = device.Open(device.Options{
		World: group.World{Now: time.Now, Random: rand.Reader, Each: sideBySide, Notes: remembered}, Birthmark: birthmark, Disk: lent,
		Ledger: table{o.Place.Indexes, "copy/"}, Meter: meter, Space: m.space, Planning: m.planning,
		Terms: func() pool.Terms {
			return pool.Terms{Holds: m.Settings().Holds, Lease: m.Settings().Lease, Stall: o.Place.Stall}
		},
		Wake: m.Wake, PoolChanged: m.poolChanged, LentChanged: o.Volume.Lent, Leave: o.Leave, Syncer: o.Syncer, Errands: o.Errands,
		CloudletHost: o.CloudletHost,
	})
	return err
}

func sideBySide(n int, do func(int)) {
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { do(i) })
	}
	all.Wait()
}

// Wake asks for the work that is due.
func (m *Member) Wake() {
	wake.Signal(m.wake)
	m.options.CloudletHost.Changed()
}

// Indexes returns a table in the catalog, which goes when the device leaves its group.
func (m *Member) Indexes(prefix string) object.Indexes { return table{m.options.Place.Indexes, prefix} }

// Settings returns those in force.
func (m *Member) Settings() *config.Peer {
	if now := m.options.Volume.Settings().Peer; now != nil {
		m.peer.Store(now)
	}
	return m.peer.Load()
}

func (m *Member) space() (space lend.Space, free int64) {
	var total int64
	space.Lendable, space.Most, total, free = m.options.Volume.Room()
	space.Lends, _ = m.Settings().Lend.Bytes(total)
	return space, free
}

func (m *Member) planning() flashback.Settings {
	peer := m.Settings()
	s := flashback.Settings{
		Utility: peer.Utility, Neighbours: max(leastNeighbours, peer.Holds, int(m.mostCopies.Load())), KeepAlive: flashback.KeepAliveOnBudget,
		Delay: cmp.Or(m.options.Volume.Settings().Backup, new(config.DefaultBackup())).Delay,
	}
	if s.Sociable = m.Device.Meter.Left() == power.Mains; s.Sociable {
		s.KeepAlive = flashback.KeepAliveOnMains
	}
	s.KeepAlive = min(s.KeepAlive, peer.Lease/4)
	return s
}

// Close implements keeping.Remote. With forget, the device leaves its group for good.
func (m *Member) Close(forget bool) {
	m.closed.Do(func() {
		d := m.Device
		if forget {
			ctx, cancel := context.WithTimeout(m.ctx, farewell)
			defer cancel()
			_ = d.Depart(ctx) // those who miss it can still remove it as lost
		}
		m.stop()
		m.running.Wait()
		m.host.Close()
		if m.savePower(); !forget {
			return
		}
		if err := errors.Join(d.Group.Forget(), d.Lender.Forget(), d.Pool.Forget(), d.Group.Notes.Delete(powerNote)); err != nil {
			m.options.Log.Warn("the group's notes could not be deleted", "cause", err)
		}
		shelves, _ := filepath.Glob(filepath.Join(m.options.Store.Lent(), "*"))
		for _, dir := range append(shelves, m.options.Store.Lent()) {
			_ = os.Remove(dir) // only if it is empty
		}
	})
}

// Closed reports whether Close has been called.
func (m *Member) Closed() bool { return m.ctx.Err() != nil }

func (m *Member) savePower() {
	if day := m.Device.Meter.Day(); day.Spent > 0 && m.Device.Meter.Left() != power.Mains {
		_ = m.Device.Group.Notes.Save(powerNote, day) // as at Open
	}
}

// table is the part of a table whose keys have a prefix.
type table struct {
	object.Indexes
	prefix string
}

func (t table) Put(key string, value []byte) { t.Indexes.Put(t.prefix+key, value) }
func (t table) Delete(key string)            { t.Indexes.Delete(t.prefix + key) }

func (t table) All() iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for key, value := range t.Indexes.All() {
			if key, ok := strings.CutPrefix(key, t.prefix); ok && !yield(key, value) {
				return
			}
		}
	}
}
