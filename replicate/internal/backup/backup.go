// Package backup copies a whole store to its remotes and its peers, and brings a lost one back from them.
//
// A backup is a head, which names a manifest of every name, whose nodes name the content. All but the head are ordinary
// content of the place's keeper, so what contraction has put there is not sent again.
package backup

import (
	"cmp"
	"context"
	"crypto/rand"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
)

const (
	noteName  = "backup"
	lookEvery = time.Second
	// idleness is how many times longer than its work the background waits before it does that again.
	idleness = 10
	// A store that takes another's place numbers its backups from the next generation, so that they outrank any of the other's.
	generation = 1 << 32
)

// memory is what outlasts the process.
type memory struct {
	// Author tells this store's heads from those of its copies, for as long as it has this Birthmark.
	Author    string    `json:"author"`
	Birthmark string    `json:"birthmark"`
	Number    int64     `json:"number"`
	Recovery  *recovery `json:"recovery,omitempty"`
	// Written is by place.
	Written map[string]written `json:"written,omitempty"`
	// FormerNumber is what Number was when the store was copied.
	FormerNumber int64 `json:"former_number,omitempty"`
}

// Backups is those of one store.
type Backups struct {
	replication.Options
	// vetoes is that of replication.System.
	vetoes  func() replication.Vetoes
	fellows Fellows
	notes   notes.Notes
	// broken is why the note cannot be read. Nothing is then reclaimed at any place.
	broken     error
	wake       chan struct{}
	recovering sync.Mutex

	// One piece of work has the turn at a time. It may read memory and the destinations without mu.
	mu           sync.Mutex
	free         *sync.Cond
	interrupt    context.CancelFunc
	paused       int
	memory       memory
	destinations []*destination
}

// Open reads the store's note.
func Open(o replication.Options, vetoes func() replication.Vetoes, fellows Fellows) *Backups {
	b := &Backups{Options: o, vetoes: vetoes, fellows: fellows, notes: notes.In(o.Store.Devices()), wake: make(chan struct{}, 1)}
	b.free, b.broken = sync.NewCond(&b.mu), b.notes.Load(noteName, &b.memory)
	if birthmark, err := o.Store.Birthmark(); err == nil && b.memory.Author != "" && b.memory.Birthmark != birthmark {
		b.memory.become(birthmark)
	}
	return b
}

func (m *memory) become(birthmark string) {
	m.FormerNumber = m.Number
	m.Author, m.Birthmark, m.Number = strings.ToLower(rand.Text()[:12]), birthmark, nextGeneration(m.Number)
}

// remember needs the turn.
func (b *Backups) remember(change func(*memory)) error {
	birthmark, err := b.Store.Birthmark()
	if err != nil || b.broken != nil {
		return cmp.Or(b.broken, err)
	}
	m := b.memory
	if m.Written = maps.Clone(m.Written); m.Written == nil {
		m.Written = map[string]written{}
	}
	if m.Recovery != nil {
		m.Recovery = new(*m.Recovery)
	}
	if m.Birthmark != birthmark {
		m.become(birthmark)
	}
	change(&m)
	if err = b.notes.Save(noteName, &m); err == nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.memory = m
	}
	return err
}

func nextGeneration(number int64) int64 { return (number/generation + 1) * generation }

// take waits for the turn, for as long as patience lasts. The context that it returns ends with Pause.
func (b *Backups) take(ctx, patience context.Context) (_ context.Context, done func(), err error) {
	defer context.AfterFunc(patience, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.free.Broadcast()
	})()
	b.mu.Lock()
	for b.interrupt != nil || b.paused > 0 {
		if patience.Err() != nil {
			b.mu.Unlock()
			return nil, nil, patience.Err()
		}
		b.free.Wait()
	}
	ctx, cancel := context.WithCancel(ctx)
	b.interrupt = cancel
	b.mu.Unlock()
	b.follow()
	return ctx, func() {
		cancel()
		b.mu.Lock()
		defer b.mu.Unlock()
		b.interrupt = nil
		b.free.Broadcast()
	}, nil
}

// follow makes the destinations those of the open places.
func (b *Backups) follow() {
	var all []*destination
	for _, place := range b.Volume.Places() {
		if i := slices.IndexFunc(b.destinations, func(d *destination) bool { return d.Place == place }); i >= 0 {
			all = append(all, b.destinations[i])
		} else {
			peers, _ := place.Remote.(*member.Member)
			all = append(all, &destination{Place: place, peers: peers})
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.destinations = all
}

// destinationAt returns nil for a place that is not open. It needs the turn.
func (b *Backups) destinationAt(place string) *destination {
	if i := slices.IndexFunc(b.destinations, func(d *destination) bool { return d.Name == place }); i >= 0 {
		return b.destinations[i]
	}
	return nil
}

// Pause implements replication.System.
func (b *Backups) Pause() (resume func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.paused++; b.interrupt != nil; b.free.Wait() {
		b.interrupt()
	}
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.paused--
		b.free.Broadcast()
	}
}

// Stir says that the settings, or what some place has, may have changed.
func (b *Backups) Stir() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, d := range b.destinations {
		d.stirred.Store(true)
	}
	wake.Signal(b.wake)
}

// Spare implements replication.System.
func (b *Backups) Spare(place string) (needed iter.Seq[object.Content], done func(), ok bool) {
	patience, cancel := context.WithTimeout(context.Background(), 50*time.Millisecond)
	defer cancel()
	_, done, err := b.take(patience, patience)
	b.mu.Lock()
	all := b.destinations
	b.mu.Unlock()
	switch i := slices.IndexFunc(all, func(d *destination) bool { return d.Name == place }); {
	case i < 0:
		b.Volume.Released()
	case err == nil && !b.guards(all[i]) && !all[i].outdated.Swap(false):
		return all[i].needed, done, true
	default:
		all[i].owed.Store(true)
	}
	if err == nil {
		done()
	}
	return nil, nil, false
}

// guards reports whether a place may have what is needed and not known to be. It needs the turn.
func (b *Backups) guards(d *destination) bool {
	return b.broken != nil || b.memory.Recovery.guards(d) || b.copiesAt(d) > 0 && !d.settled || !b.knows(d) || b.checkFreeing(d) != nil
}

// Run does the background work until ctx ends.
func (b *Backups) Run(ctx context.Context) {
	for ctx.Err() == nil {
		if b.look(ctx) {
			b.Volume.Refill()
		}
		wake.Sleep(ctx, lookEvery, b.wake)
	}
}

// look reports whether it has restored anything.
func (b *Backups) look(ctx context.Context) (restored bool) {
	ctx, done, err := b.take(ctx, ctx)
	if err != nil {
		return false
	}
	defer done()
	if b.memory.Recovery.isOpen() && slices.ContainsFunc(b.destinations, (*destination).isDue) {
		restored, err = b.advance(ctx)
		b.noteRecovery(err)
	}
	for _, d := range b.destinations {
		if b.backUpIfDue(ctx, d); d.isDue() {
			b.tend(ctx, d)
		}
		if d.owed.Load() && !b.guards(d) && d.owed.Swap(false) {
			b.Volume.Released()
		}
	}
	return restored
}

func (b *Backups) edition(ctx context.Context) (int64, error) {
	return rpc.Call(ctx, b.Shim, func(shim wire.Shim) (int64, error) { return shim.Edition(ctx) })
}

// backUpIfDue lets changes gather for the delay, except before the first round, and after a change of the vetoes:
// forbidden content cannot leave while the last backup has it.
func (b *Backups) backUpIfDue(ctx context.Context, d *destination) {
	settings := b.Volume.Settings()
	if d.doubted.Swap(false) {
		d.loaded, d.level = false, level{}
	}
	if b.copiesAt(d) == 0 || b.memory.Recovery.isRestoring() || d.Health().Connecting {
		return
	}
	edition, err := b.edition(ctx)
	due := b.levelOf(d, edition, settings)
	if err != nil || d.level == due {
		d.changedAt = time.Time{}
		return
	} else if d.changedAt.IsZero() {
		d.changedAt = time.Now()
	}
	if due.vetoes != d.vetoes {
		d.vetoes, d.urgent, d.restUntil = due.vetoes, true, time.Time{}
	}
	if (d.urgent || !d.settled || d.newest() == nil || time.Since(d.changedAt) >= delay(settings, d)) && time.Now().After(d.restUntil) {
		b.backUp(ctx, d, unasked)
	}
}
