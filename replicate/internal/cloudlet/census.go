package cloudlet

import (
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// mostStrays bounds those of a tally.
const mostStrays = 256

// A census is what follows from all members' heartbeats. It is taken anew when it is a heartbeat old.
type census struct {
	at moment
	// availability is the mean of the lenders', and lenders counts those that are likelier than not to remain.
	availability float64
	lenders      int
	// takers are the lenders that are online.
	takers []*peer
}

func (m *masters) absence(p *peer) time.Duration {
	if m.online(p) {
		return 0
	}
	return (m.now - p.heard).Abs()
}

func (m *masters) count() *census {
	if m.census.at != 0 && (m.now-m.census.at).Abs() < m.members.Heartbeat {
		return &m.census
	}
	var e estimator
	for _, p := range m.roll {
		if !p.Removed {
			e.add(p.presence.Absences, m.absence(p))
		}
	}
	e.learn()
	c, sum, weight := census{at: m.now, availability: PriorPeer}, 0.0, 0.0
	for _, p := range m.roll {
		absence := m.absence(p)
		if p.gone = e.gone(absence); absence == 0 {
			p.gone = 0
		}
		if !p.presence.Lends || p.Barred || p.Removed {
			continue
		} else if absence == 0 {
			c.takers = append(c.takers, p)
		}
		observed := float64(max(p.presence.Observed, 0))
		g := Gauge{Up: min(float64(max(p.presence.Up, 0)), observed), Observed: observed + absence.Seconds()}
		if sum, weight = sum+(1-p.gone)*g.given(PriorPeer, priorPeerWeight), weight+1-p.gone; p.gone < 0.5 {
			c.lenders++
		}
	}
	if weight > 0 {
		c.availability = sum / weight
	}
	m.census = c
	return &m.census
}

// prospects is for an owner.
func (m *masters) prospects(owner *peer) (availability float64, lenders int32) {
	c := m.count()
	if owner.presence.Lends {
		return c.availability, int32(c.lenders - 1)
	}
	return c.availability, int32(c.lenders)
}

// copiesOf estimates those of an object that remain. It needs a census.
func (m *masters) copiesOf(o *watched) (remaining, online int) {
	absent, gone := 0, 0.0
	for _, p := range o.holders {
		switch absence := m.absence(p); {
		case absence == 0:
			online++
		case m.timeout > 0:
			if absence < m.timeout {
				remaining++
			}
		case p.gone < 1:
			absent, gone = absent+1, gone+p.gone
		}
	}
	return online + remaining + likeliest(absent, gone), online
}

func (m *masters) tally(g int, owner ID) *peerwire.Tally {
	t, w := &peerwire.Tally{Cold: true}, m.watches[g]
	if w == nil {
		return t
	}
	add := func(counts []int32, copies int) []int32 {
		counts = append(counts, make([]int32, max(0, copies+1-len(counts)))...)
		counts[copies]++
		return counts
	}
	m.count()
	t.Cold = !m.ready(g)
	for _, o := range w.objects {
		if o.Owner != owner {
			continue
		}
		if remaining, online := m.copiesOf(o); o.listed {
			t.Remaining, t.Online, t.Pending = add(t.Remaining, remaining), add(t.Online, online), t.Pending+int32(m.pending(o))
		} else if online > 0 && len(t.Strays) < mostStrays {
			t.Strays = append(t.Strays, new(o.Entry))
		}
	}
	return t
}
