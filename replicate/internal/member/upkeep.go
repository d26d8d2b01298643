package member

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

const (
	stepEvery = 5 * time.Second
	// rest lets news gather between two steps, or two looks at the pool.
	rest      = 20 * time.Millisecond
	saveEvery = 5 * time.Minute
)

// contact is the rounds in which the repo follows the pool.
type contact struct {
	// synced is set once the first has ended, and asking says that the next is to meet every member.
	synced, asking atomic.Bool
	// news says that the pool has changed since the last, and behind that that has left out a pack.
	news, behind atomic.Bool

	rounds sync.Mutex
	// next is closed when the next round to begin has ended.
	next    chan struct{}
	refusal error
	// refusalEnds is when the members are offered a copy again.
	refusalEnds time.Time
}

func (m *Member) keepContact() {
	defer func() {
		m.rounds.Lock()
		defer m.rounds.Unlock()
		close(m.next)
	}()
	m.asking.Store(true)
	for again := time.Duration(0); wake.Sleep(m.ctx, again, m.stirred); wake.Sleep(m.ctx, rest, nil) {
		m.rounds.Lock()
		round := m.next
		m.next = make(chan struct{})
		m.rounds.Unlock()
		if m.asking.Swap(false) {
			m.meetAll()
		}
		news := m.news.Swap(false)
		// A pack that cannot be learnt now is on a member that is down, whose return stirs the pool.
		behind := m.behind.Swap(m.Sync(m.ctx, object.SyncOptions{}) != nil) && !m.behind.Load()
		if again = 24 * time.Hour; m.behind.Load() {
			again = time.Minute
		}
		if !m.synced.Swap(true) || news || behind {
			m.options.Place.Changed()
			m.options.Volume.Released() // a hold may be gone, and Ground tells what needs one
		}
		close(round)
	}
}

func (m *Member) poolChanged() {
	m.news.Store(true)
	wake.Signal(m.stirred)
}

// Probe implements keeping.Remote.
func (m *Member) Probe(ctx context.Context) {
	m.asking.Store(true)
	m.Settle(ctx)
}

// Settle has the repo learn what the pool has now, and reports whether it could.
func (m *Member) Settle(ctx context.Context) bool {
	m.rounds.Lock()
	round := m.next
	m.rounds.Unlock()
	wake.Signal(m.stirred)
	select {
	case <-round:
		return !m.behind.Load()
	case <-ctx.Done():
		return false
	}
}

// RelearnSoon implements keeping.Remote.
func (m *Member) RelearnSoon() {
	m.asking.Store(true)
	wake.Signal(m.stirred)
}

// Relearn implements keeping.Remote.
func (m *Member) Relearn(ctx context.Context) error {
	m.Device.Pool.ListAll(ctx)
	m.Settle(ctx)
	return ctx.Err()
}

// inTurn runs do while no step does.
func (m *Member) inTurn(ctx context.Context, do func()) {
	if m.stepping.Acquire(ctx, 1) == nil {
		defer m.stepping.Release(1)
		do()
	}
}

func (m *Member) keepStepping() {
	m.Settle(m.ctx)
	for savedAt, more := time.Now(), true; more; more = wake.Sleep(m.ctx, rest, nil) && wake.Sleep(m.ctx, min(stepEvery, m.planning().Delay, m.Settings().Lease/8), m.wake) {
		_ = m.Announce() // it shows in Attention
		m.inTurn(m.ctx, func() {
			lending, copying := m.Device.Step(m.ctx)
			m.trouble("lending", lending)
			m.trouble("copying to peers", copying)
		})
		if m.host.Reserve(m.ctx); time.Since(savedAt) > saveEvery {
			m.host.Straighten(m.ctx)
			m.savePower()
			savedAt = time.Now()
		}
	}
}

// CopyNow makes the copies that are lacking, without laziness. It returns why some could not be made.
func (m *Member) CopyNow(ctx context.Context) (err error) {
	m.inTurn(ctx, func() {
		for before, now := int64(-1), m.placedBytes(); now > before && ctx.Err() == nil; before, now = now, m.placedBytes() {
			err = m.Device.Pool.Tend(ctx, func(int, int, time.Time) bool { return true })
		}
	})
	return errors.Join(ctx.Err(), err)
}

// placedBytes rises with each new copy, and each lease that becomes a hold.
func (m *Member) placedBytes() (bytes int64) {
	shares, _ := m.Device.Pool.Shares()
	for _, s := range shares {
		bytes += 2*s.Held + s.Leased
	}
	return bytes
}

// Shed hands on what the device keeps beyond what it lends.
func (m *Member) Shed(ctx context.Context) (err error) {
	if err = m.Device.Cloudlet.Fit(); err == nil && m.Device.Lender.Excess() > 0 {
		m.inTurn(ctx, func() { err = m.Device.Lender.Shed(ctx, false) })
	}
	return errors.Join(ctx.Err(), err)
}

// HandOver is that of the device, once no step is handing anything on.
func (m *Member) HandOver(ctx context.Context) (err error) {
	m.inTurn(ctx, func() { err = m.Device.HandOver(ctx) })
	return errors.Join(ctx.Err(), err)
}

func (m *Member) trouble(kind string, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err == nil || errors.Is(err, context.Canceled) {
		delete(m.troubles, kind)
		return
	}
	if last := m.troubles[kind]; last == nil || last.Error() != err.Error() {
		m.options.Log.Warn(kind+" failed", "cause", err)
	}
	m.troubles[kind] = err
}

func (m *Member) away() []group.ID {
	g := m.Device.Group
	return slices.DeleteFunc(g.Others(), func(id group.ID) bool { return g.Standing(id).Up })
}

// Away implements replication.Peers.
func (m *Member) Away() (names []string) {
	for _, id := range m.away() {
		names = append(names, m.Device.Group.Name(id))
	}
	return names
}

// Removed reports whether the group has shut this device out.
func (m *Member) Removed() bool {
	g := m.Device.Group
	return g.Roster().Member(g.Self) == nil || slices.ContainsFunc(g.Others(), func(id group.ID) bool { return errors.Is(g.Standing(id).Cause, link.ErrRemoved) })
}

// Attention lists what needs the user's.
func (m *Member) Attention() (lines []string) {
	if m.Removed() {
		return []string{"this device has been removed from its group; join again with a new token, or run harmonium peer leave --force"}
	}
	shares, _ := m.Device.Pool.Shares()
	if down := slices.DeleteFunc(m.away(), func(id group.ID) bool { return shares[id].Held == 0 }); len(down) > 0 && m.synced.Load() {
		lines = append(lines, m.Device.Pool.Unreachable(down).Error())
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, kind := range slices.Sorted(maps.Keys(m.troubles)) {
		lines = append(lines, fmt.Sprintf("%s failed: %v", kind, m.troubles[kind]))
	}
	return lines
}
