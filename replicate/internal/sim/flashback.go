package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/flashback"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
)

// These are from section 3.1 of the FlashBack paper, apart from firstBlocks, which it leaves open.
const (
	devices = 30
	// So many are of the weakest kind, and three of each other.
	weak        = 21
	blockBytes  = 1 << 10
	firstBlocks = 10
	writeEvery  = time.Hour
	firstCopy   = 30 * time.Minute
	lease       = 480 * time.Hour
	// tick is the shortest time that the paper names.
	tick = 3 * time.Minute
)

// Experiment is one run of the paper's section 3.
type Experiment struct {
	Seed      uint64
	Utility   string
	Copies    int
	KeepAlive time.Duration
	// Mobile devices stay for Up and are away for Down, on average.
	Mobile   int
	Up, Down time.Duration
	// WeakMove makes them all of the weakest kind. Otherwise they are of any.
	WeakMove bool
}

// Outcome is that of an experiment.
type Outcome struct {
	// Lifetime is when half the devices have no power left. It is measured only if none is mobile.
	Lifetime time.Duration
	// Recall is the share of blocks whose newest version another device within reach has. It is the mean, hour by hour
	// until the first device has no power left, over the devices that are present and, unless all are, not mobile.
	Recall float64
	// Uncopied is the share whose newest version has no copy yet. The rest of what is not recalled is on devices that are away.
	Uncopied float64
}

type block struct {
	// name is that of its newest version, and stored that of the last one that has a copy.
	name, stored string
	writtenAt    time.Time
}

// A user has one device, and writes to it.
type user struct {
	*Node
	id               string
	mobile           bool
	blocks           []*block
	versions         int
	writeAt, movesAt time.Time
}

func (w *World) after(mean time.Duration) time.Duration {
	return time.Duration(w.Random.ExpFloat64() * float64(mean))
}

func (e Experiment) setUp() (*World, []*user, error) {
	w, users := New(e.Seed), make([]*user, devices)
	mobile := w.Random.Perm(devices)[:e.Mobile]
	if e.WeakMove {
		mobile = w.Random.Perm(weak)[:e.Mobile]
	}
	for i := range users {
		n, err := w.Add(&Node{
			Terms:    pool.Terms{Holds: 1, Lease: lease, Stall: time.Minute},
			Settings: flashback.Settings{Utility: e.Utility, Neighbours: e.Copies, Delay: firstCopy, KeepAlive: e.KeepAlive},
		})
		if err != nil {
			return nil, nil, err
		}
		users[i] = &user{Node: n, id: n.Group.Self, mobile: slices.Contains(mobile, i), writeAt: w.Now.Add(w.after(writeEvery)), movesAt: w.Now.Add(w.after(e.Up))}
	}
	// Forming the group is not charged for, and teaches the devices nothing but who is in it.
	for i, u := range users {
		kind := max(0, (i-weak+3)/3)
		u.Lends, u.Budget = 32<<20<<kind, []int64{300_000, 800_000, 1_000_000, 2_000_000}[kind]
		if err := u.Start(); err != nil {
			return nil, nil, err
		}
		for range firstBlocks {
			u.write(false)
		}
	}
	return w, users, nil
}

func (u *user) write(update bool) {
	b := &block{}
	if update {
		b = u.blocks[u.world.Random.IntN(len(u.blocks))]
	} else {
		u.blocks = append(u.blocks, b)
	}
	if u.versions++; b.name == b.stored {
		b.writtenAt = u.world.Now
	}
	b.name = fmt.Sprint(u.versions)
}

// work stands for the backup's rounds: it gives a block its first copy, and gives up the version before.
func (u *user) work(ctx context.Context, copies int) {
	w := u.world
	for ; !u.writeAt.After(w.Now); u.writeAt = u.writeAt.Add(w.after(writeEvery)) {
		u.write(w.Random.IntN(2) == 0)
	}
	wanted := map[string]int{}
	for _, b := range u.blocks {
		if b.name != b.stored && w.Now.Sub(b.writtenAt) >= firstCopy && len(u.Planner.Neighbours()) > 0 && u.Pool.Put(ctx, b.name, make([]byte, blockBytes), nil) == nil {
			if b.stored != "" {
				_ = u.Pool.Delete(ctx, b.stored) // the disk does not fail here
			}
			b.stored = b.name
		}
		wanted[b.stored] = copies
	}
	u.Pool.Want(wanted)
	_, _ = u.Step(ctx) // what it could not do, it tries again
}

// recall looks at the disks, and not at what any device believes.
func (u *user) recall(users []*user) (found, uncopied float64) {
	share := 1 / float64(len(u.blocks))
	for _, b := range u.blocks {
		if slices.ContainsFunc(users, func(other *user) bool {
			return other != u && other.Device != nil && other.Island == u.Island && other.Shelves[u.id][b.name+".lease"] != nil
		}) {
			found += share
		} else if b.name != b.stored {
			uncopied += share
		}
	}
	return found, uncopied
}

// Run takes seconds.
func (e Experiment) Run(ctx context.Context) (o Outcome, err error) {
	w, users, err := e.setUp()
	if err != nil {
		return o, err
	}
	began, dead, samples := w.Now, 0, 0.0
	for ; dead < devices/2 && (dead == 0 || e.Mobile == 0) && ctx.Err() == nil; w.Now = w.Now.Add(tick) {
		for _, i := range w.Random.Perm(devices) {
			u := users[i]
			for u.mobile && !u.movesAt.After(w.Now) {
				if u.Island == 0 {
					u.Island, u.movesAt = 1+i, u.movesAt.Add(w.after(e.Down))
				} else {
					u.Island, u.movesAt = 0, u.movesAt.Add(w.after(e.Up))
				}
			}
			if u.Device != nil && u.Meter.Left() == 0 {
				u.Device, dead = nil, dead+1
			} else if u.Device != nil {
				u.work(ctx, e.Copies)
			}
		}
		if o.Lifetime = w.Now.Sub(began); o.Lifetime%time.Hour != 0 || o.Lifetime == 0 || dead > 0 {
			continue
		}
		for _, u := range users {
			if u.Island == 0 && (!u.mobile || e.Mobile == devices) {
				found, uncopied := u.recall(users)
				o.Recall, o.Uncopied, samples = o.Recall+found, o.Uncopied+uncopied, samples+1
			}
		}
	}
	o.Recall, o.Uncopied = o.Recall/max(samples, 1), o.Uncopied/max(samples, 1)
	return o, ctx.Err()
}
