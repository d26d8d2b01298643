package member

import (
	"context"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// A round of contact waits so long for a connection to a member that is untried, and to one that was down. Its meeting
// goes on, so a device that is off, or lost, holds nothing up.
const untriedPatience, downPatience = time.Second, 300 * time.Millisecond

type meeting struct {
	done     chan struct{}
	deadline time.Time
}

// meet joins the meeting that is still trying to connect, if there is one.
func (m *Member) meet(id group.ID) *meeting {
	standing := m.Device.Group.Standing(id)
	m.mu.Lock()
	defer m.mu.Unlock()
	if under := m.meetings[id]; under != nil && !m.host.Connected(roster.KeyOf(id)) {
		return under
	}
	begun := &meeting{make(chan struct{}), time.Now().Add(untriedPatience)}
	if standing.Cause != nil {
		begun.deadline = time.Now().Add(downPatience)
	}
	m.meetings[id] = begun
	m.running.Go(func() {
		defer close(begun.done)
		if m.Device.Pool.Meet(m.ctx, id, false) == nil { // a failure shows in its standing
			m.host.Reserve(m.ctx)
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.meetings[id] == begun {
			delete(m.meetings, id)
		}
	})
	return begun
}

// meetAll tries twice if that may help, since a member that relays must be reached before those behind it.
func (m *Member) meetAll() {
	g := m.Device.Group
	m.Device.Pool.Prune()
	for ids, again := append(g.Others(), g.Self), true; len(ids) > 0; ids, again = m.away(), false {
		before, meetings := len(m.away()), make([]*meeting, len(ids))
		for i, id := range ids {
			meetings[i] = m.meet(id)
		}
		for i, id := range ids {
			if wake.Sleep(m.ctx, time.Until(meetings[i].deadline), meetings[i].done); m.options.Passive || g.Standing(id).Up || m.host.Connected(roster.KeyOf(id)) {
				<-meetings[i].done
			}
		}
		if !again || len(m.away()) >= before {
			return
		}
	}
}

// Await meets some members, however long their connections take to be made or to fail.
func (m *Member) Await(ctx context.Context, ids []group.ID) {
	sideBySide(len(ids), func(i int) { _ = m.Device.Pool.Meet(ctx, ids[i], false) }) // a failure shows in its standing
}
