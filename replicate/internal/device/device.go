// Package device puts one member of a group together, and answers the others' calls. It has no clock, network or
// goroutine of its own, so a simulation runs the same code as a daemon.
package device

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apache/thrift/lib/go/thrift"
	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/flashback"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
	"github.com/harmonium-fs/harmonium/replicate/internal/power"
)

const (
	// bufferBytes bounds the memory of the transfers that others have asked for.
	bufferBytes = 128 << 20
	// shedEvery is how often a hand-over that has failed is tried again.
	shedEvery = 30 * time.Second
)

// ErrExhausted says that backups wait for power.
var ErrExhausted = errors.New("this device has used up its power budget, or its battery is low; backups go on when that has passed")

// Options are what a device works with.
type Options struct {
	group.World
	Birthmark string
	Disk      lend.Disk
	Ledger    object.Indexes
	Meter     *power.Meter
	// Space also returns what is free on the disk.
	Space    func() (lend.Space, int64)
	Terms    func() pool.Terms
	Planning func() flashback.Settings
	// Wake asks for a step. PoolChanged is pool.Options.Changed, and LentChanged lend.Options.Changed.
	Wake, PoolChanged, LentChanged func()
	// Leave answers that call of a full member.
	Leave func(first bool) error
	// Syncer returns nil while sync is off. It may itself be nil.
	Syncer func() (Syncer, error)
	// These may be nil too.
	Errands      Errands
	CloudletHost CloudletHost
}

// Device is safe for concurrent use, except that steps must take turns.
type Device struct {
	Options
	Group    *group.Group
	Lender   *lend.Lender
	Pool     *pool.Pool
	Planner  *flashback.Planner
	Cloudlet *cloudlet.Node

	ranked    atomic.Pointer[ranked]
	processor thrift.TProcessor
	began     time.Time
	memory    *semaphore.Weighted
	// buffers has a pool for each power of two, up to the largest object.
	buffers [13]sync.Pool
	// shedAt and shedFailure are the step's own.
	shedAt      time.Time
	shedFailure error
}

// Open makes no call. The caller then gives the group its network.
func Open(o Options) (d *Device, err error) {
	d = &Device{Options: o, began: o.Now(), memory: semaphore.NewWeighted(bufferBytes)}
	d.processor = peerwire.NewPeerProcessor(service{d})
	if d.Group, err = group.Open(group.Options{
		World: o.World, Birthmark: o.Birthmark, State: d.state, Count: o.Meter.Spend, Changed: o.Wake,
		Own: func(ctx context.Context, stream link.Stream) { d.Serve(ctx, d.Group.Self, stream) },
	}); err != nil {
		return nil, err
	}
	if d.Lender, err = lend.Open(lend.Options{Group: d.Group, Disk: o.Disk, Changed: o.LentChanged, Space: func() lend.Space {
		space, _ := o.Space()
		return space
	}}); err != nil {
		return nil, err
	}
	if d.Pool, err = pool.Open(pool.Options{Group: d.Group, Ledger: o.Ledger, Terms: o.Terms, Changed: o.PoolChanged, Rank: func() []group.ID { return d.Planner.Rank() }}); err != nil {
		return nil, err
	}
	var seed [8]byte
	if _, err := io.ReadFull(o.Random, seed[:]); err != nil {
		return nil, err
	}
	d.Planner = flashback.New(d.Group, d.Pool, binary.LittleEndian.Uint64(seed[:]), o.Planning)
	d.openCloudlet(^binary.LittleEndian.Uint64(seed[:]))
	return d, nil
}

func (d *Device) state(to group.ID) *peerwire.State {
	_, free := d.Space()
	s := &peerwire.State{
		Lends: d.Lender.Space().Lends, Room: d.Lender.Room(), Free: free, Power: d.Meter.Left(), UpSeconds: int64(d.Now().Sub(d.began).Seconds()),
		Shelf: d.Lender.Summary(to).Digest, LeaseSeconds: int64(d.Lender.Term(to).Seconds()),
	}
	if own := d.Group.Roster().Device(d.Group.Self); own != nil && own.Acquisition != "" {
		s.Lends, s.Room = 0, 0 // it could not be given back if other planners used it
	} else if s.Power == 0 {
		s.Room = 0
	}
	return s
}

// Serve answers a device's calls on one stream, until that ends.
func (d *Device) Serve(ctx context.Context, caller group.ID, stream link.Stream) {
	link.Serve(ctx, stream, caller, func() bool { return d.Group.Admit(caller) == nil }, func(bytes int) {
		if caller != d.Group.Self && d.Group.Admit(caller) == nil { // a stranger cannot use up the budget
			d.Meter.Spend(bytes)
		}
	}, d.processor)
}

// Step does the work that is due. It returns what stands in the way of lending, and of making copies.
func (d *Device) Step(ctx context.Context) (lending, copying error) {
	if lending = d.Lender.Follow(ctx); d.Meter.Left() == 0 {
		return lending, ErrExhausted
	}
	lending = cmp.Or(lending, d.Cloudlet.Fit()) // those copies go before any other
	excess, handedBack := d.Lender.Excess() > 0, d.Lender.Summary(d.Group.Self).Held > 0
	if !excess {
		d.shedFailure = nil
	}
	if (excess || handedBack) && d.Now().Sub(d.shedAt).Abs() >= shedEvery {
		if d.shedAt = d.Now(); excess {
			d.shedFailure = d.Lender.Shed(ctx, false)
		} else {
			_ = d.Lender.Shed(ctx, true) // they are safe where they are
			d.Pool.MeetAll(ctx)
		}
	}
	return cmp.Or(lending, d.shedFailure), d.Planner.Step(ctx)
}

// HandOver makes the device lend nothing, and hands on all that it keeps for others. If that fails it lends again.
func (d *Device) HandOver(ctx context.Context) error {
	d.Lender.SetLeaving(true)
	err := cmp.Or(d.Cloudlet.Scan(), d.Cloudlet.Fit(), d.Lender.Shed(ctx, false))
	if err == nil && d.Lender.Excess() > 0 {
		err = errors.New("some of what it keeps for others is still here; retry")
	}
	if err != nil {
		d.Lender.SetLeaving(false)
	}
	return err
}

// Depart takes the device out of the group, after HandOver, and tells the members that it can reach.
func (d *Device) Depart(ctx context.Context) error {
	err := d.Group.Remove(d.Group.Self, true)
	if err == nil {
		d.Group.Announce(ctx)
	}
	return err
}
