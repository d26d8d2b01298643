package sim

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// FuzzCalls has a storage-only member, or a stranger, send anything to a lender that holds an object for a third device.
func FuzzCalls(f *testing.F) {
	ctx := context.Background()
	for _, call := range []func(*link.Client) error{
		func(c *link.Client) error { _, err := c.Join(ctx, make([]byte, 16)); return err },
		func(c *link.Client) error { _, err := c.Exchange(ctx, []*peerwire.Signed{{}}); return err },
		func(c *link.Client) error { _, err := c.Greet(ctx, &peerwire.State{Room: 1}); return err },
		func(c *link.Client) error { c.Attach(make([]byte, 20), nil); return c.Put(ctx, "", "a.pack", 60) },
		func(c *link.Client) error { return c.Get(ctx, "", "a.pack", 0, 4) },
		func(c *link.Client) error { _, err := c.Stat(ctx, "", "a.pack"); return err },
		func(c *link.Client) error { _, err := c.Objects(ctx, "", "a", ""); return err },
		func(c *link.Client) error { return c.MakeDir(ctx, "d") },
		func(c *link.Client) error { _, err := c.Hold(ctx, []string{"a.pack"}); return err },
		func(c *link.Client) error { return c.Release(ctx, []string{"a.pack"}, false) },
		func(c *link.Client) error { return c.Renew(ctx, 60) },
		func(c *link.Client) error { return c.Push(ctx, "a.pack", "d", 60) },
		func(c *link.Client) error { _, err := c.KeyOf(ctx, "d"); return err },
		func(c *link.Client) error { return c.Entrust(ctx, make([]byte, 32)) },
		func(c *link.Client) error {
			c.Attach(wire.Encode("", &peerwire.Question{Tally: new(int32(1))}), nil)
			return c.Cloudlet(ctx)
		},
	} {
		_, _ = link.NewClient(link.Direct(func(request []byte) ([]byte, error) {
			f.Add(request, true)
			return nil, errOff
		}), func(int) {}).Do(ctx, time.Minute, call)
	}
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0x0f, 0}, false)
	f.Fuzz(func(t *testing.T, request []byte, isMember bool) {
		w := New(1)
		owner, errOwner := w.Add(&Node{})
		lender, errLender := w.Add(&Node{Lends: 1 << 20})
		sender, errSender := w.Add(&Node{Role: group.Role{StorageOnly: true}})
		if err := errors.Join(errOwner, errLender, errSender); err != nil {
			t.Fatal(err)
		}
		id, held, got := owner.Group.Self, []byte("an object that its owner relies on"), make([]byte, 34)
		if err := lender.Lender.Put(ctx, id, id, "a.pack", held, 0); err != nil {
			t.Fatal(err)
		}
		caller := map[bool]group.ID{true: sender.Group.Self, false: "stranger"}[isMember]
		bytes := rig.Allocated(func() { _, _ = link.Answer(request, func(stream link.Stream) { lender.Serve(ctx, caller, stream) }) })
		if most := map[bool]int{true: 4 * objstore.MaxObject, false: 4 * link.MaxMessage}[isMember]; bytes > most {
			t.Errorf("it takes %d bytes of memory", bytes)
		}
		if err := lender.Lender.Get(ctx, id, "a.pack", 0, got); err != nil || !slices.Equal(got, held) || len(lender.Group.Roster().Others("")) != 3 {
			t.Errorf("the lender has %q, or other members: %v", got, err)
		}
	})
}

// outOfStep returns two replicas that have synced, and whose source has changed since.
func outOfStep(t testing.TB) (source, target *Replica) {
	t.Helper()
	c, err := NewCollection(1, "*", `name != "b"`)
	if err != nil {
		t.Fatal(err)
	}
	source, target = c.Replicas[0], c.Replicas[1]
	link := func(to string) cim.State { return cim.State{Form: cim.Link, Body: to} }
	if err := errors.Join(source.Edit("a", link("1")), source.Edit("b", link("1")), target.Pull(source), source.Edit("a", link("2")), source.Edit("b", link("2"))); err != nil {
		t.Fatal(err)
	}
	return source, target
}

// FuzzSync changes the request and the answer of one exchange. Each replica must still start from what it then stores.
func FuzzSync(f *testing.F) {
	source, target := outOfStep(f)
	request := target.Request(source.ID())
	answer, err := source.Answer(target.ID(), request, cim.PageVersions)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(wire.Encode("", request), wire.Encode("", answer))
	f.Fuzz(func(t *testing.T, asked, answered []byte) {
		source, target := outOfStep(t)
		if request := new(peerwire.Request); wire.Decode(asked, request) == nil {
			if answer, err := source.Answer(target.ID(), request, cim.PageVersions); err == nil {
				if _, err := cim.Check(target.Node.Group.Roster(), source.ID(), answer, inTurn); err != nil {
					t.Errorf("the source's answer is refused: %v", err)
				}
			}
		}
		if answer := new(peerwire.Answer); wire.Decode(answered, answer) == nil {
			if delivery, err := cim.Check(target.Node.Group.Roster(), source.ID(), answer, inTurn); err == nil {
				target.Absorb(delivery)
			}
		}
		source.Save()
		target.Save()
		if err := errors.Join(source.Restart(), target.Restart(), target.Edit("c", cim.State{Form: cim.Directory})); err != nil || !slices.Equal(source.Names(), []string{"a", "b"}) {
			t.Errorf("the source shows %q: %v", source.Names(), err)
		}
	})
}

// FuzzJournal replaces one entry of a replica's. It must then refuse to start, or be able to write and to ask.
func FuzzJournal(f *testing.F) {
	_, target := outOfStep(f)
	keys := slices.Sorted(maps.Keys(target.Disk))
	for i, key := range keys {
		f.Add(uint8(i), target.Disk[key])
	}
	f.Fuzz(func(t *testing.T, key uint8, value []byte) {
		source, target := outOfStep(t)
		if target.Disk[keys[int(key)%len(keys)]] = value; target.Restart() != nil {
			return
		}
		if err := target.Edit("c", cim.State{Form: cim.Directory}); err != nil {
			t.Error("it cannot write:", err)
		} else if _, err := target.Ask(source); err != nil {
			t.Error("it cannot ask:", err)
		}
	})
}

// FuzzNotes replaces one of a device's notes, and an entry of its ledger. It must then name the damage, or take a step.
func FuzzNotes(f *testing.F) {
	begin := func(t testing.TB) *Node {
		w := New(1)
		n, errFirst := w.Add(&Node{Lends: 1 << 20})
		other, errOther := w.Add(&Node{})
		if err := errors.Join(errFirst, errOther); err != nil {
			t.Fatal(err)
		} else if err := n.Lender.Put(context.Background(), other.Group.Self, other.Group.Self, "a.pack", make([]byte, 20), time.Hour); err != nil {
			t.Fatal(err)
		}
		return n
	}
	n := begin(f)
	names := slices.Sorted(maps.Keys(n.Notes["."]))
	for i, name := range names {
		f.Add(uint8(i), n.Notes["."][name], append([]byte(roster.KeyOf(n.Group.Self)), 20, 0, 0, 0, 1))
	}
	f.Fuzz(func(t *testing.T, which uint8, note, copies []byte) {
		n, name := begin(t), names[int(which)%len(names)]
		n.Notes["."][name], n.Ledger["b.pack"] = append([]byte{}, note...), copies
		if err := n.Start(); err == nil {
			if _, _ = n.Step(t.Context()); n.Group.Roster().Device(n.Group.Self) == nil {
				t.Error("it is not in its own roster")
			}
		} else if !strings.Contains(err.Error(), "damaged") {
			t.Errorf("%s: %v", name, err)
		}
	})
}
