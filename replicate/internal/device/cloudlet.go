package device

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	// CopiesDir is the directory of each shelf that has cloudlets' copies.
	CopiesDir = "cloudlet"
	// RepairTick is cloudlet.Options.Tick.
	RepairTick = 250 * time.Millisecond
	// askStall is for the questions that a member answers from memory.
	askStall = 4 * time.Second
)

// CloudletHost is what runs a device's part in cloudlets. Its methods are those of cloudlet.Options.
type CloudletHost interface {
	Cloud(ctx context.Context, e cloudlet.Entry, offset int64, dst []byte) error
	// RepairLimit is 0 for none.
	RepairLimit() int64
	Changed()
	Tasked()
}

func (d *Device) openCloudlet(seed uint64) {
	host := d.CloudletHost
	if host == nil {
		host = noHost{}
	}
	d.Cloudlet = cloudlet.New(cloudlet.Options{
		Self: d.Group.Self, Now: d.Now, Seed: seed, Each: d.Each, Members: d.members, Ask: d.ask, Shelf: copies{d}, Cloud: host.Cloud, Tick: RepairTick,
		Changed: host.Changed, Tasked: host.Tasked, RepairLimit: func() float64 {
			if limit := host.RepairLimit(); limit > 0 {
				return float64(limit)
			}
			return math.Inf(1)
		},
	})
}

type noHost struct{}

func (noHost) Cloud(context.Context, cloudlet.Entry, int64, []byte) error {
	return errors.ErrUnsupported
}
func (noHost) RepairLimit() int64 { return 0 }
func (noHost) Changed()           {}
func (noHost) Tasked()            {}

type ranked struct {
	of *roster.Roster
	*cloudlet.Members
}

// members bars a member from all copies if a policy forbids anything on it, since a pack has many files.
func (d *Device) members() *cloudlet.Members {
	g, r := d.Group, d.Group.Roster()
	if last := d.ranked.Load(); last != nil && last.of == r {
		return last.Members
	}
	var all []*cloudlet.Member
	policies := g.Policies()
	for _, one := range r.All() {
		if one.Released || one.Removed && one.Card.Cloudlet == nil {
			continue
		}
		m := &cloudlet.Member{ID: one.ID, Removed: one.Removed, Cloudlet: one.Card.Cloudlet, Weak: g.IsWeak(one.ID), AlwaysOn: one.Card.GetAlwaysOn()}
		if declared, given := g.Flag(one.ID, "always_on"); given {
			m.AlwaysOn = declared
		}
		m.Barred = one.Acquisition != "" || policies.Unread != nil || slices.ContainsFunc(policies.Placements, func(p *config.Placement) bool {
			return p.Forbids() && compliance.Selects(p.Devices, g.Attributes(one.ID))
		})
		m.Unjudged = policies.Unread != nil && one.Acquisition == ""
		all = append(all, m)
	}
	now := &ranked{r, cloudlet.NewMembers(all)}
	d.ranked.Store(now)
	return now.Members
}

// Silence marks the error of a call that has had no answer, for a cloudlet.Node.
func Silence(err error) error {
	if _, silent := errors.AsType[group.Unanswered](err); silent {
		return fmt.Errorf("%w: %w", cloudlet.ErrSilent, err)
	}
	return err
}

func (d *Device) ask(ctx context.Context, id group.ID, q *peerwire.Question) (*peerwire.Reply, error) {
	stall := link.Stall
	if q.Heartbeat != nil || q.Locate != nil || q.Has != nil || q.Place != nil || q.Tally != nil || q.Doubt != nil {
		stall = askStall
	}
	var answer []byte
	if err := d.Group.Call(ctx, id, stall, func(c *link.Client) (err error) {
		c.Attach(wire.Encode("", q), nil)
		if err = c.Cloudlet(ctx); err == nil {
			answer, err = c.ReceiveAll()
		}
		return err
	}); err != nil {
		return nil, Silence(err)
	}
	reply := new(peerwire.Reply)
	return reply, wire.Decode(answer, reply)
}

func (s service) Cloudlet(ctx context.Context) error {
	return s.attended(ctx, func(caller group.ID, request []byte) ([]byte, error) {
		q := new(peerwire.Question)
		if wire.Decode(request, q) != nil {
			return nil, link.Refusef("the question is malformed")
		} else if err := s.awake(caller); err != nil && q.Piece != nil {
			return nil, err
		}
		reply, err := s.d.Cloudlet.Answer(ctx, caller, q)
		if err != nil {
			return nil, err
		}
		return wire.Encode("", reply), nil
	})
}

// takeCopy reports whether a put is that of a cloudlet's copy.
func (d *Device) takeCopy(caller, owner group.ID, name string, data []byte) (isCopy bool, err error) {
	if name, isCopy = strings.CutPrefix(name, CopiesDir+"/"); !isCopy {
		return false, nil
	} else if caller != owner {
		return true, link.Refusef("only its owner delivers a cloudlet's copy")
	}
	return true, d.Cloudlet.Take(owner, name, data)
}

// copies implements cloudlet.Shelf.
type copies struct{ d *Device }

func (c copies) List() (all []cloudlet.Entry, err error) {
	for _, owner := range c.d.Group.Roster().All() {
		if owner.Released || owner.ID == c.d.Group.Self {
			continue
		}
		objects, err := c.d.Lender.List(context.Background(), owner.ID, CopiesDir)
		if err != nil && !errors.Is(err, objstore.ErrNotFound) {
			return nil, err
		}
		for _, o := range objects {
			e := cloudlet.Entry{Owner: owner.ID, Name: o.Name, Size: o.Size - lend.TrailerBytes}
			if e.Size > 0 {
				all = append(all, e)
			} else if err := c.Drop(e); err != nil {
				return nil, err
			}
		}
	}
	return all, nil
}

func (c copies) Put(e cloudlet.Entry, data []byte) error {
	if err := c.d.Lender.MakeDir(context.Background(), e.Owner, CopiesDir); err != nil {
		return err
	}
	return c.d.Lender.Put(context.Background(), e.Owner, e.Owner, CopiesDir+"/"+e.Name, data, 0)
}

func (c copies) Get(e cloudlet.Entry, offset int64, dst []byte) error {
	return c.d.Lender.Get(context.Background(), e.Owner, CopiesDir+"/"+e.Name, offset, dst)
}

// Drop takes the directory too, if that is then empty.
func (c copies) Drop(e cloudlet.Entry) error {
	return c.d.Lender.Release(e.Owner, []string{CopiesDir + "/" + e.Name, CopiesDir}, false)
}

func (c copies) Room() (lends bool, room int64) {
	l := c.d.Lender
	space := l.Space()
	if left := space.Lends - l.Used() + l.Summary(c.d.Group.Self).Held; left < 0 {
		return space.Lends > 0, left
	} else if c.d.Meter.Left() == 0 {
		return space.Lends > 0, 0
	}
	return space.Lends > 0, l.Room()
}
