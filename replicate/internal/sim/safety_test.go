package sim

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"iter"
	"slices"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/flashback"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
)

var seeds = flag.Int("seeds", 20, "how many histories the safety simulation tries")

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func world(t *testing.T, seed uint64, nodes int) *World {
	w := New(seed)
	for range nodes {
		_, err := w.Add(&Node{
			Lends: 1 << 20, Terms: pool.Terms{Holds: 1 + int(seed%2), Lease: time.Hour, Stall: time.Second},
			Settings: flashback.Settings{Utility: "balanced", Neighbours: 2, Delay: time.Minute, KeepAlive: time.Minute, Sociable: true},
		})
		must(t, err)
	}
	for _, n := range w.Nodes {
		n.Pool.MeetAll(t.Context())
	}
	return w
}

func bytesOf(name string) []byte { return bytes.Repeat([]byte(name), 200) }

type item struct {
	owner *Node
	// object has its content. Once it is contracted, nothing else has.
	object           string
	contracted, busy bool
}

// history runs the devices' work side by side: a task gives way whenever a message is on the wire.
type history struct {
	*World
	t     *testing.T
	items []*item
	tasks []func() (struct{}, bool)
	// stepping has the processes that are in a step or a hand-over, which take turns, and left the nodes that have left.
	stepping map[*device.Device]bool
	left     map[*Node]bool
	// ids has each identity that a node has had.
	ids     map[*Node][]string
	objects int
	done    map[string]int
}

func (h *history) spawn(work func(context.Context)) {
	next, _ := iter.Pull(func(yield func(struct{}) bool) {
		var pause func()
		pause = func() {
			yield(struct{}{})
			h.Pause = pause
		}
		h.Pause = pause
		work(h.t.Context())
	})
	h.tasks = append(h.tasks, next)
}

func (h *history) advance() {
	i := h.Random.IntN(len(h.tasks))
	if _, more := h.tasks[i](); !more {
		h.tasks = slices.Delete(h.tasks, i, i+1)
	}
	h.Pause = nil
	for _, it := range h.items {
		if it.contracted && !slices.ContainsFunc(h.Nodes, func(n *Node) bool {
			return !h.left[n] && slices.ContainsFunc(h.ids[it.owner], func(id string) bool { return lend.Intact(it.object, n.Shelves[id][it.object]) })
		}) {
			h.t.Fatalf("%s of %s has no hold", it.object, it.owner.Name)
		}
	}
}

func (h *history) start(n *Node) {
	must(h.t, n.Start())
	if !slices.Contains(h.ids[n], n.Group.Self) {
		h.ids[n] = append(h.ids[n], n.Group.Self)
	}
}

// change does to an item what the keeper does.
func (h *history) change(ctx context.Context, it *item, d *device.Device) {
	alive := func() bool { return it.owner.Device == d }
	h.objects++
	name := fmt.Sprint("o", h.objects)
	switch choice := h.Random.IntN(4); {
	case it.object == "" && choice == 0:
		if d.Pool.Put(ctx, name, bytesOf(name), nil) == nil && alive() {
			it.object = name
		}
	case it.object == "":
		if d.Pool.Put(pool.WithHolds(ctx), name, bytesOf(name), nil) == nil && d.Pool.Hold(ctx, []string{name}) == nil && alive() {
			it.object, it.contracted = name, true
			h.done["contracted"]++
		}
	case !it.contracted && choice == 0:
		_ = d.Pool.Delete(ctx, it.object)
		it.object = ""
	case !it.contracted:
		if it.contracted = d.Pool.Hold(ctx, []string{it.object}) == nil && alive(); it.contracted {
			h.done["upgraded"]++
		}
	case choice == 0:
		if data, err := objstore.ReadWhole(ctx, d.Pool, it.object); err == nil && !bytes.Equal(data, bytesOf(it.object)) {
			h.t.Errorf("%s has wrong bytes", it.object)
		} else if err == nil && alive() {
			it.contracted = false
		}
	case choice == 1:
		if old := it.object; d.Pool.Put(ctx, name, bytesOf(name), nil) == nil && d.Pool.Succeed(ctx, old, []string{name}, true) == nil && alive() {
			it.object = name
			_ = d.Pool.Delete(ctx, old)
			h.done["rewritten"]++
		}
	}
}

func (h *history) inTurn(d *device.Device, work func(context.Context)) {
	if !h.stepping[d] {
		h.stepping[d] = true
		h.spawn(func(ctx context.Context) {
			work(ctx)
			h.stepping[d] = false
		})
	}
}

func (h *history) disturb() {
	n, it := h.Nodes[h.Random.IntN(len(h.Nodes))], h.items[h.Random.IntN(len(h.items))]
	d := n.Device
	switch choice := h.Random.IntN(100); {
	case h.left[n]:
	case d == nil:
		if h.Random.IntN(3) == 0 {
			n.Ledger = Ledger{}
		}
		if h.Random.IntN(4) == 0 && slices.Index(h.Nodes, n) < owners { // its store has been copied to another disk
			n.Birthmark += "+"
		}
		h.start(n)
	case choice < 35 && !it.busy && it.owner.Device != nil:
		it.busy, d = true, it.owner.Device
		h.spawn(func(ctx context.Context) {
			h.change(ctx, it, d)
			it.busy = false
		})
	case choice < 55:
		h.inTurn(d, func(ctx context.Context) { _, _ = d.Step(ctx) })
	case choice < 58: // every lender gives way to the others at once
		for _, n := range h.Nodes {
			if d := n.Device; d != nil {
				n.Lends = 1
				h.inTurn(d, func(ctx context.Context) { _ = d.Lender.Shed(ctx, false) })
			}
		}
	case choice < 66:
		n.Lends = []int64{0, 9 << 10, 14 << 10, 1 << 20}[h.Random.IntN(4)]
		h.inTurn(d, func(ctx context.Context) {
			if before := d.Lender.Kept(); d.Lender.Shed(ctx, false) == nil && d.Lender.Kept() < before {
				h.done["handed on"]++
			}
		})
	case choice < 80:
		n.Lends = 1 << 20
	case choice < 90:
		n.Island = h.Random.IntN(5) / 4
	case choice < 93:
		n.Device = nil
	case choice < 96:
		n.Skew = time.Duration(h.Random.IntN(2001)-1000) * time.Hour
	case choice < 99:
		h.Now = h.Now.Add(h.after(time.Hour))
	case slices.Index(h.Nodes, n) > owners:
		h.inTurn(d, func(ctx context.Context) {
			if d.HandOver(ctx) == nil && n.Device == d {
				h.left[n] = true
				h.done["left"]++
				_ = d.Depart(ctx)
				n.Device = nil
			}
		})
	}
}

const owners = 2

func TestNoHistoryLeavesAnItemWithoutACopy(t *testing.T) {
	done := map[string]int{}
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := &history{World: world(t, seed, 5), t: t, stepping: map[*device.Device]bool{}, left: map[*Node]bool{}, ids: map[*Node][]string{}, done: done}
			for i := range 12 {
				h.items = append(h.items, &item{owner: h.Nodes[i%owners]})
				h.ids[h.Nodes[i%owners]] = []string{h.Nodes[i%owners].Group.Self}
			}
			h.Fails = func(*Node) bool { return h.Random.IntN(60) == 0 }
			for range 6000 {
				if len(h.tasks) == 0 || h.Random.IntN(8) == 0 {
					h.disturb()
				} else {
					h.advance()
				}
			}
			for h.Fails = nil; len(h.tasks) > 0; {
				h.advance()
			}

			// Once all is well again, each owner finds all that it has contracted.
			for _, n := range h.Nodes {
				if n.Island = 0; !h.left[n] {
					h.start(n)
				}
			}
			for _, n := range slices.Concat(h.Nodes, h.Nodes) {
				if !h.left[n] {
					n.Pool.MeetAll(t.Context())
				}
			}
			for _, it := range h.items {
				it.owner.Pool.MeetAll(t.Context())
				if data, err := objstore.ReadWhole(t.Context(), it.owner.Pool, it.object); it.contracted && (err != nil || !bytes.Equal(data, bytesOf(it.object))) {
					t.Fatalf("%s of %s: %v", it.object, it.owner.Name, err)
				}
			}
		})
	}
	if t.Log(done); len(done) < 5 {
		t.Error("some kind of work never succeeded")
	}
}
