// Package mirror is cloudlets as a daemon runs them: any member's heartbeats and repairs, and for an owner the peers' copies
// of its remote. docs/cloudlets.md is their manual.
package mirror

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/backup"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/folder"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// Options are what a mirror works with.
type Options struct {
	replication.Options
	// Member and Folder return nil while there is none.
	Member  func() *member.Member
	Folder  func() *folder.Folder
	Backups func() *backup.Backups
}

// Mirror is safe for concurrent use.
type Mirror struct {
	Options
	notes notes.Notes
	// beat asks for a heartbeat, repair for the tasks to be worked on, and tend for the owner's work.
	beat, repair, tend chan struct{}
	// listing is held from a look at the remote's packs until the node has them, and tending for the owner's work.
	listing, tending sync.Mutex
	// resumed is the last node that has been given its notes.
	resumed atomic.Pointer[cloudlet.Node]
	// countAt is when to count what is missing. It is under tending.
	countAt time.Time
	// fetched are the packs that are not worth fetching again before the next audit, and adopted those that have been
	// restored although no file may need them. They are under tending.
	fetched, adopted map[string]bool
	fellows          fellows

	mu    sync.Mutex
	tally tally
	// unplaced are packs that no peer has been given yet.
	unplaced map[string]bool
	// doubted are packs whose master copy is to be checked before a lender gets it, and checked has until when that holds.
	doubted map[string]bool
	checked map[string]time.Time
	// sure says that each contracted file has been seen to have its packs. Otherwise missing counts those that lack some.
	sure     bool
	missing  int
	lost     map[string]*loss
	troubles map[string]error
}

// New does nothing until Run.
func New(o Options) *Mirror {
	m := &Mirror{
		Options: o, notes: notes.In(o.Store.Devices()), beat: make(chan struct{}, 1), repair: make(chan struct{}, 1), tend: make(chan struct{}, 1),
		doubted: map[string]bool{}, checked: map[string]time.Time{},
		fetched: map[string]bool{}, adopted: map[string]bool{}, unplaced: map[string]bool{}, lost: map[string]*loss{}, troubles: map[string]error{},
	}
	m.fellows.mirror = m
	m.loadTally()
	return m
}

// Run does the background work until ctx ends.
func (m *Mirror) Run(ctx context.Context) {
	var all sync.WaitGroup
	for _, work := range []func(context.Context){m.keepBeating, m.keepRepairing, m.keepMeasuring, m.keepTending} {
		all.Go(func() { work(ctx) })
	}
	all.Wait()
	m.saveTally()
}

func (m *Mirror) locked(do func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	do()
}

// Follow says that the settings have changed.
func (m *Mirror) Follow() {
	wake.Signal(m.beat)
	wake.Signal(m.tend)
}

// Changed implements device.CloudletHost.
func (m *Mirror) Changed() { wake.Signal(m.beat) }

// Tasked implements device.CloudletHost.
func (m *Mirror) Tasked() { wake.Signal(m.repair) }

// RepairLimit implements device.CloudletHost.
func (m *Mirror) RepairLimit() int64 {
	if peer := m.Volume.Settings().Peer; peer != nil {
		return peer.RepairLimit
	}
	return config.DefaultPeer().RepairLimit
}

// packs is the part of object.Repo that a cloudlet needs of its remote.
type packs interface {
	keeping.Remote
	Size(pack string) int64
	Sync(ctx context.Context, o object.SyncOptions) error
	Verify(ctx context.Context, pack string, data []byte) error
	Restore(ctx context.Context, pack string, data []byte) error
	Condemn(pack string) bool
}

// An owner is the device, while it has a cloudlet whose remote is open.
type owner struct {
	*Mirror
	*config.Cloudlet
	member *member.Member
	node   *cloudlet.Node
	remote packs
}

func (m *Mirror) remote(settings config.Config) packs {
	for _, place := range m.Volume.Places() {
		if remote, ok := place.Remote.(packs); ok && settings.IsCloudlet(place.Name) {
			return remote
		}
	}
	return nil
}

// owner returns nil at other times.
func (m *Mirror) owner() *owner {
	settings := m.Volume.Settings()
	if settings.Cloudlet == nil {
		return nil
	}
	if remote, member := m.remote(settings), m.Member(); remote != nil && member != nil {
		return &owner{m, settings.Cloudlet, member, member.Device.Cloudlet, remote}
	}
	return nil
}

func (o *owner) entry(pack string, size int64) cloudlet.Entry {
	return cloudlet.Entry{Owner: o.node.Self, Name: pack, Size: size}
}

// Describe is member.Options.Describe. The card must have the cloudlet whenever the settings do, or its copies would go.
func (m *Mirror) Describe(d *device.Device, card, last *peerwire.Card) {
	if card.AlwaysOn = last.AlwaysOn; m.resumed.Load() == d.Cloudlet {
		if card.AlwaysOn = nil; d.Cloudlet.History().AlwaysOn {
			card.AlwaysOn = new(true)
		}
	}
	settings := m.Volume.Settings()
	if settings.Cloudlet == nil {
		return
	}
	r, _ := settings.Remote(settings.Cloudlet.Remote)
	card.Cloudlet = &peerwire.Cloudlet{
		Place: object.Sum([]byte(r.Place(d.Group.Self))).String()[:32], HeartbeatSeconds: int32(settings.Cloudlet.Heartbeat.Seconds()),
	}
	if remote := m.remote(settings); remote != nil {
		card.Cloudlet.Directory = remote.Directory()
	} else if last.Cloudlet != nil {
		card.Cloudlet.Directory = last.Cloudlet.Directory
	}
}

func (m *Mirror) trouble(kind string, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err == nil || errors.Is(err, context.Canceled) {
		delete(m.troubles, kind)
		return
	}
	if last := m.troubles[kind]; last == nil || last.Error() != err.Error() {
		m.Log.Warn(kind+" failed", "cause", err)
	}
	m.troubles[kind] = err
}

// problems needs mu.
func (m *Mirror) problems() (lines []string) {
	if len(m.lost) > 0 {
		lines = append(lines, fmt.Sprintf("the cloud has lost or damaged %d of the cloudlet's objects; each is restored as soon as a peer that has it is online", len(m.lost)))
	}
	for _, kind := range slices.Sorted(maps.Keys(m.troubles)) {
		lines = append(lines, fmt.Sprintf("%s failed: %v", kind, m.troubles[kind]))
	}
	return lines
}
