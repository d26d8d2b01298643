package replicate

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
	"github.com/harmonium-fs/harmonium/replicate/internal/power"
)

// listPatience covers a dial that gets no answer, and one through a relay after it.
const listPatience = 6 * time.Second

// describe returns the members, this device first and then by name.
func describe(ctx context.Context, m *member.Member) (all []*wire.Device, err error) {
	ctx, cancel := context.WithTimeout(ctx, listPatience)
	defer cancel()
	m.Probe(ctx)
	g := m.Device.Group
	shares, _ := m.Device.Pool.Shares()
	mirrored := map[string]int64{}
	for _, entry := range m.Device.Cloudlet.Copies() {
		mirrored[entry.Owner] += entry.Size
	}
	for _, d := range g.Roster().All() {
		if d.Removed && d.ID != g.Self {
			continue
		}
		s, share, kept := g.Standing(d.ID), shares[d.ID], m.Device.Lender.Summary(d.ID)
		one := &wire.Device{
			ID: d.ID, Name: d.Name(), Own: d.ID == g.Self, StorageOnly: d.StorageOnly, ReadOnly: d.ReadOnly, Reachable: s.Up, Relayed: s.Up && m.Relayed(d.ID),
			Addresses: d.Card.Addresses, Attributes: map[string]string{}, LendsBytes: s.State.Lends, RoomBytes: s.State.Room, FreeBytes: s.State.Free,
			LatencySeconds: s.Latency.Seconds(), BytesPerSecond: s.Bandwidth, Availability: float64(s.Answered) / float64(max(1, s.Greeted)),
			Neighbour: slices.Contains(m.Device.Planner.Neighbours(), d.ID), HeldBytes: share.Held, LeasedBytes: share.Leased, KeptBytes: kept.Held + kept.Leased + mirrored[d.ID],
		}
		for _, attribute := range d.Card.Attributes {
			key, value, _ := strings.Cut(attribute, "=")
			one.Attributes[key] = value
		}
		if s.State.Power != power.Mains && !s.HeardAt.IsZero() {
			one.PowerBytes = &s.State.Power
		}
		if s.Up {
			one.UpSeconds = s.State.UpSeconds + int64(time.Since(s.HeardAt).Seconds())
		} else if one.Problem = new("it has not answered yet"); s.Cause != nil {
			one.Problem = new(s.Cause.Error())
		}
		switch {
		case share.Leased == 0:
		case time.Now().After(share.LeaseEnds):
			one.Lease = "expired"
		case s.Up:
			one.Lease = "active"
		default:
			one.Lease = "inactive"
		}
		all = append(all, one)
	}
	rank := map[bool]int{true: 0, false: 1}
	slices.SortStableFunc(all, func(a, b *wire.Device) int { return cmp.Or(rank[a.Own]-rank[b.Own], strings.Compare(a.Name, b.Name)) })
	return all, nil
}
