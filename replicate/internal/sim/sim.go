// Package sim runs the devices' production code on a simulated network, disk and clock, from a seed and in one thread.
package sim

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/flashback"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
	"github.com/harmonium-fs/harmonium/replicate/internal/power"
)

var errOff = errors.New("it is off, or out of reach")

// World is some devices, and what is between them.
type World struct {
	Now    time.Time
	Random *rand.Rand
	Nodes  []*Node
	// Pause, if set, runs while each call and each answer is on its way.
	Pause func()
	// Fails, if set, reports whether a node loses power just before a write.
	Fails func(*Node) bool

	entropy *rand.ChaCha8
}

// New returns a world without devices.
func New(seed uint64) *World {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	return &World{Now: time.Date(2003, 1, 1, 0, 0, 0, 0, time.UTC), Random: rand.New(rand.NewPCG(seed, 1)), entropy: rand.NewChaCha8(key)}
}

// A Node is one machine. Its settings may change at any time.
type Node struct {
	// Device is nil while it is off.
	*device.Device
	Name, Birthmark string
	// Role is that with which it joins.
	Role group.Role
	// Island is the same for the nodes that can reach each other.
	Island int
	// Skew is how wrong its clock is.
	Skew time.Duration
	// Lends is in bytes, and so is Budget, which is never refilled. 0 is mains power.
	Lends, Budget int64
	Settings      flashback.Settings
	Terms         pool.Terms
	// Shelves, Notes and Ledger outlast a crash.
	Shelves, Notes Files
	Ledger         Ledger
	// Wrap, if set, comes between the lender and its disk.
	Wrap func(lend.Disk) lend.Disk

	world *World
}

// Add starts a node, which joins the group of the first.
func (w *World) Add(n *Node) (*Node, error) {
	n.world, n.Name, n.Shelves, n.Notes, n.Ledger = w, fmt.Sprint("d", len(w.Nodes)), Files{}, Files{".": {}}, Ledger{}
	w.Nodes = append(w.Nodes, n)
	if err := n.Start(); err != nil || len(w.Nodes) == 1 {
		return n, err
	}
	token, err := w.Nodes[0].Group.Invite(n.Role, time.Hour)
	if err == nil {
		err = n.Group.Join(context.Background(), token)
	}
	if err == nil {
		n.Group.Announce(context.Background())
	}
	return n, err
}

// Start ends the process that the node has, if any, and starts another. What is left of the old one can do nothing.
func (n *Node) Start() error {
	w, starting := n.world, true
	var d *device.Device
	write := func() error {
		if !starting && n.Device == d && w.Fails != nil && w.Fails(n) {
			n.Device = nil
		}
		if !starting && n.Device != d {
			return errOff
		}
		return nil
	}
	now := func() time.Time { return w.Now.Add(n.Skew) }
	var shelves lend.Disk = disk{n.Shelves, write}
	if n.Ledger = maps.Clone(n.Ledger); n.Wrap != nil {
		shelves = n.Wrap(shelves)
	}
	d, err := device.Open(device.Options{
		World: group.World{Now: now, Random: w.entropy, Each: inTurn, Notes: notes.Notes{Store: disk{n.Notes, write}}}, Birthmark: n.Birthmark, Disk: shelves, Ledger: n.Ledger,
		Meter: &power.Meter{
			Now: now, Period: math.MaxInt64, Sense: func() power.Battery { return power.Battery{} }, Budget: func() (int64, bool) { return n.Budget, n.Budget > 0 },
		},
		Space: func() (lend.Space, int64) {
			return lend.Space{Lends: n.Lends, Lendable: 1 << 40, Most: 1 << 40}, 1 << 40
		},
		Terms: func() pool.Terms { return n.Terms }, Planning: func() flashback.Settings { return n.Settings },
		Wake: func() {}, PoolChanged: func() {}, LentChanged: func() {}, Leave: func(bool) error { return errors.ErrUnsupported },
	})
	if err != nil {
		return err
	}
	d.Group.Network, n.Device = network{n, d}, d
	d.Meter.Resume(power.Day{Since: now()})
	_ = d.Group.Describe(&peerwire.Card{Name: n.Name}, nil) // a device that has been removed has no say
	starting = false
	return nil
}

func inTurn(n int, do func(int)) {
	for i := range n {
		do(i)
	}
}

// network implements group.Network for one process of a node.
type network struct {
	node   *Node
	device *device.Device
}

func (network) Drop(group.ID) {}

func (from network) Dial(_ context.Context, id group.ID) (link.Stream, error) {
	w := from.node.world
	for _, to := range w.Nodes {
		process := to.Device
		connected := func() bool {
			return from.node.Device == from.device && to.Device == process && from.node.Island == to.Island
		}
		if process == nil || process.Group.Self != id || !connected() {
			continue
		}
		arrives := func() bool {
			if connected() && w.Pause != nil {
				w.Pause()
			}
			return connected()
		}
		return link.Direct(func(request []byte) ([]byte, error) {
			if !arrives() {
				return nil, errOff
			}
			answer, err := link.Answer(request, func(stream link.Stream) { process.Serve(context.Background(), from.device.Group.Self, stream) })
			if !arrives() {
				return nil, errOff
			}
			return answer, err
		}), nil
	}
	return nil, errOff
}
