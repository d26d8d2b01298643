package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	// statusPatience bounds each wait for the others, in a status.
	statusPatience = 5 * time.Second
	lookEvery      = 50 * time.Millisecond
)

// errOff says that the volume has no cloudlet.
var errOff = errors.New("the cloudlet is off for this volume; turn it on with harmonium cloudlet start")

// A census is the sum of the masters' tallies.
type census struct {
	objects           int64
	remaining, online []int64
	pending           int64
	cold              bool
}

// count takes the objects that no master knows to have no copy.
func count(tallies [cloudlet.Groups]*peerwire.Tally, objects int64) census {
	c := census{objects: objects, remaining: []int64{objects}, online: []int64{objects}}
	add := func(sum []int64, counts []int32) []int64 {
		for copies := 1; copies < min(len(counts), 8*cloudlet.MostCopies); copies++ {
			n := min(int64(max(counts[copies], 0)), sum[0])
			sum = append(sum, make([]int64, max(0, copies+1-len(sum)))...)
			sum[0], sum[copies] = sum[0]-n, sum[copies]+n
		}
		return sum
	}
	for _, t := range tallies {
		if t != nil {
			c.remaining, c.online, c.pending, c.cold = add(c.remaining, t.Remaining), add(c.online, t.Online), c.pending+int64(t.Pending), c.cold || t.Cold
		}
	}
	return c
}

func (c census) shareOnline() float64 { return 1 - float64(c.online[0])/float64(max(c.objects, 1)) }

// lacking counts the objects with fewer than so many copies.
func (c census) lacking(copies int) (objects int64) {
	for _, n := range c.remaining[:min(copies, len(c.remaining))] {
		objects += n
	}
	return objects
}

// possible is how many of the wanted copies there are lenders for.
func (o *owner) possible() int {
	_, wanted := o.size()
	return min(wanted, o.node.Outlook().Lenders)
}

func (o *owner) census(ctx context.Context) census {
	return count(o.node.Tallies(ctx), int64(len(o.remote.Packs())))
}

// Status describes the device's cloudlet, if it has one, and its part in others'.
func (m *Mirror) Status(ctx context.Context, now bool) (*wire.CloudletStatus, error) {
	s, o, member := &wire.CloudletStatus{}, m.owner(), m.Member()
	switch {
	case o == nil && m.Volume.Settings().Cloudlet != nil:
		return nil, errors.New("the cloudlet's remote or the network cannot be opened; see harmonium status")
	case o == nil && now:
		return nil, errOff
	case member == nil:
		return s, nil
	case now:
		if err := o.now(ctx); err != nil {
			return nil, err
		}
	}
	node, g := member.Device.Cloudlet, member.Device.Group
	if m.Passive {
		_ = node.Scan() // it then seems to keep nothing
	} else {
		m.heartbeat(ctx, node)
	}
	for _, pair := range node.Acting() {
		if pair[0] != "" {
			s.Stewards = append(s.Stewards, &wire.Stewards{Master: g.Name(pair[0]), Backup: g.Name(pair[1])})
		}
	}
	for _, e := range node.Copies() {
		s.KeptObjects, s.KeptBytes = s.KeptObjects+1, s.KeptBytes+e.Size
	}
	s.RepairedBytes = node.Repaired()
	if m.locked(func() { s.Problems = m.problems() }); o == nil {
		return s, nil
	}
	return s, o.describe(ctx, s)
}

func (o *owner) describe(ctx context.Context, s *wire.CloudletStatus) error {
	patience, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	o.remote.Probe(patience)
	exact, wanted := o.size()
	c := o.census(ctx)
	s.Running, s.Remote, s.CloudReachable, s.Target, s.EgressPrice = true, o.Remote, o.reachable(), o.Availability, o.EgressPrice
	s.ExactCopies, s.WantedCopies, s.Lenders = exact, int32(wanted), int32(o.node.Outlook().Lenders)
	s.Objects, s.Bytes, s.Remaining, s.Online = c.objects, o.remote.Bytes(), c.remaining, c.online
	missing := 0
	o.locked(func() {
		t := &o.tally
		missing = o.missing
		s.CloudAvailability, s.PeerAvailability = t.Sizer.Figures()
		if s.MeasuredSeconds = t.Readable.Observed; s.MeasuredSeconds > 0 {
			s.Measured = t.Readable.Up / t.Readable.Observed
		}
		s.PeerBytes, s.CloudBytes, s.CopyingBytes, s.LostObjects = t.PeerBytes, t.CloudBytes, t.CopyingBytes, int64(len(o.lost))
	})
	s.Attainable = cloudlet.Availability(s.CloudAvailability, s.PeerAvailability, o.possible())
	backups, err := o.Backups().Status(ctx, false, false)
	if err != nil {
		return err
	}
	for _, d := range backups.Destinations {
		if d.Name == o.Remote {
			s.ChangesWaiting, s.Problems = !d.Current && !o.Passive, append(s.Problems, d.Problems...)
		}
	}
	if outage := o.remote.Health().Writing; outage != nil && !slices.Contains(s.Problems, outage.Error()) {
		s.Problems = append(s.Problems, outage.Error())
	}
	if missing > 0 && o.reachable() {
		s.Problems = append(s.Problems, "a contracted file needs what no object has, so the peers free nothing; harmonium fsck names it")
	}
	if lacking := c.lacking(o.possible()); lacking > 0 {
		why := "too few lenders with room are online"
		if c.pending > 0 {
			why = "more are on their way"
		} else if c.cold {
			why = "the masters repair nothing until they have heard from every member, or have watched for a day"
		}
		s.Problems = append(s.Problems, fmt.Sprintf("%d of %d objects have fewer than %d copies; %s", lacking, c.objects, o.possible(), why))
	}
	return nil
}

// Attention lists what needs the user's.
func (m *Mirror) Attention() (lines []string) {
	m.locked(func() { lines = m.problems() })
	o := m.owner()
	if o == nil || o.node.Outlook().Peers == 0 {
		return lines
	}
	if exact, _ := o.size(); exact > float64(o.possible()) {
		lines = append(lines, "too few members lend disk for the cloudlet's availability; see harmonium cloudlet status")
	}
	return lines
}
