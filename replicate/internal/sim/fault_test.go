package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
)

// callAs calls a node under any identity, as the network would after a handshake.
func callAs(t *testing.T, caller string, to *Node, calls func(context.Context, *link.Client) error) error {
	client := link.NewClient(link.Direct(func(request []byte) ([]byte, error) {
		return link.Answer(request, func(s link.Stream) { to.Serve(t.Context(), caller, s) })
	}), func(int) {})
	_, err := client.Do(t.Context(), time.Second, func(c *link.Client) error { return calls(t.Context(), c) })
	return err
}

func hold(t *testing.T, n *Node, name string) {
	t.Helper()
	must(t, errors.Join(n.Pool.Put(pool.WithHolds(t.Context()), name, bytesOf(name), nil), n.Pool.Hold(t.Context(), []string{name})))
}

func expect(t *testing.T, n *Node, name string) {
	t.Helper()
	if data, err := objstore.ReadWhole(t.Context(), n.Pool, name); err != nil || !bytes.Equal(data, bytesOf(name)) {
		t.Fatalf("%s: %d bytes, %v", name, len(data), err)
	}
}

func ignoring[T any](_ T, err error) error { return err }

func TestStrangersAndRemovedDevicesCanDoNothing(t *testing.T) {
	w, other := world(t, 0, 3), world(t, 2, 1).Nodes[0]
	a, b, c := w.Nodes[0], w.Nodes[1], w.Nodes[2]
	c.Lends = 0
	a.Pool.MeetAll(t.Context())
	hold(t, a, "x")
	must(t, b.Group.Remove(c.Group.Self, false))
	must(t, c.Group.Remove(a.Group.Self, true)) // too late
	owner := a.Group.Self
	for _, caller := range []*Node{other, c} {
		for name, call := range map[string]func(context.Context, *link.Client) error{
			"join": func(ctx context.Context, l *link.Client) error { return ignoring(l.Join(ctx, make([]byte, 16))) },
			"exchange": func(ctx context.Context, l *link.Client) error {
				return ignoring(l.Exchange(ctx, caller.Group.Roster().Statements()))
			},
			"greet":     func(ctx context.Context, l *link.Client) error { return ignoring(l.Greet(ctx, &peerwire.State{})) },
			"recommend": func(ctx context.Context, l *link.Client) error { return ignoring(l.Recommend(ctx)) },
			"leave":     func(ctx context.Context, l *link.Client) error { return l.Leave(ctx, true) },
			"entrust":   func(ctx context.Context, l *link.Client) error { return l.Entrust(ctx, make([]byte, 32)) },
			"keyOf":     func(ctx context.Context, l *link.Client) error { return ignoring(l.KeyOf(ctx, owner)) },
			"put":       func(ctx context.Context, l *link.Client) error { return l.Put(ctx, owner, "y", 0) },
			"get":       func(ctx context.Context, l *link.Client) error { return l.Get(ctx, owner, "x", 0, 1) },
			"stat":      func(ctx context.Context, l *link.Client) error { return ignoring(l.Stat(ctx, owner, "x")) },
			"objects":   func(ctx context.Context, l *link.Client) error { return ignoring(l.Objects(ctx, "", "", "")) },
			"makeDir":   func(ctx context.Context, l *link.Client) error { return l.MakeDir(ctx, "d") },
			"release":   func(ctx context.Context, l *link.Client) error { return l.Release(ctx, []string{"x"}, false) },
			"hold":      func(ctx context.Context, l *link.Client) error { return ignoring(l.Hold(ctx, []string{"x"})) },
			"renew":     func(ctx context.Context, l *link.Client) error { return l.Renew(ctx, 1) },
			"push":      func(ctx context.Context, l *link.Client) error { return l.Push(ctx, "x", owner, 0) },
		} {
			if err := callAs(t, caller.Group.Self, b, call); !errors.Is(err, link.ErrStranger) && !errors.Is(err, link.ErrRemoved) && (name != "join" || !errors.Is(err, objstore.ErrRefused)) {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
	expect(t, a, "x")
}

func TestAMemberCanReleaseAndReplaceOnlyItsOwn(t *testing.T) {
	w := world(t, 0, 3)
	a, b, c := w.Nodes[0], w.Nodes[1], w.Nodes[2]
	c.Lends = 0
	a.Pool.MeetAll(t.Context())
	hold(t, a, "x")
	own, theirs := lend.Shelf{Group: c.Group, Device: b.Group.Self}, lend.Shelf{Group: c.Group, Device: b.Group.Self, Owner: a.Group.Self}
	must(t, own.Delete(t.Context(), "x"))
	for _, name := range []string{"../" + a.Group.Self + "/x", "/x", "", ".", "x.lease", "x.part", "a\x00", strings.Repeat("a", 300)} {
		if err := own.Delete(t.Context(), name); !errors.Is(err, objstore.ErrRefused) || own.Put(t.Context(), name, nil, nil) == nil {
			t.Errorf("%q: %v", name, err)
		}
	}
	if err := theirs.Put(t.Context(), "x", lend.WithTrailer("x", bytesOf("y")), nil); !errors.Is(err, objstore.ErrRefused) {
		t.Error(err)
	}
	expect(t, a, "x")
}

// forgetful says that it has stored what it has not, or has stored otherwise.
type forgetful struct {
	lend.Disk
	keeps func([]byte) []byte
}

func (f forgetful) Put(ctx context.Context, name string, data []byte, pace objstore.Pace) error {
	if data = f.keeps(data); data == nil {
		return nil
	}
	return f.Disk.Put(ctx, name, data, pace)
}

func TestAPeerThatLiesGroundsNothing(t *testing.T) {
	for _, keeps := range []func([]byte) []byte{func([]byte) []byte { return nil }, func(data []byte) []byte { return make([]byte, len(data)) }} {
		w := world(t, 0, 3)
		a, liar, c := w.Nodes[0], w.Nodes[1], w.Nodes[2]
		liar.Lends, liar.Wrap, c.Island = 1<<30, func(d lend.Disk) lend.Disk { return forgetful{d, keeps} }, 1
		must(t, liar.Start())
		a.Pool.MeetAll(t.Context())
		if err := a.Pool.Put(pool.WithHolds(t.Context()), "x", bytesOf("x"), nil); err == nil || !strings.Contains(err.Error(), "does not have what it said") {
			t.Fatal(err)
		}
		c.Island = 0
		a.Pool.MeetAll(t.Context())
		hold(t, a, "y")

		// Nor does a hold pass to it, from a lender that lends less or from one that pushes a copy.
		a.Island, c.Lends = 1, 0
		if err := c.Lender.Shed(t.Context(), false); err == nil {
			t.Fatal("it was handed on")
		}
		a.Island, liar.Island = 0, 1
		expect(t, a, "y")
	}
}

func TestNoMessageHarmsADevice(t *testing.T) {
	w := world(t, 0, 3)
	a, b, c := w.Nodes[0], w.Nodes[1], w.Nodes[2]
	c.Lends = 0
	a.Pool.MeetAll(t.Context())
	hold(t, a, "x")
	var samples [][]byte
	recorder := link.NewClient(link.Direct(func(request []byte) ([]byte, error) {
		samples = append(samples, request)
		return link.Answer(request, func(s link.Stream) { b.Serve(t.Context(), c.Group.Self, s) })
	}), func(int) {})
	_, _ = recorder.Do(t.Context(), time.Second, func(l *link.Client) error {
		ctx := t.Context()
		l.Attach([]byte("data"), nil)
		return errors.Join(l.Put(ctx, a.Group.Self, "y", 5), ignoring(l.Exchange(ctx, c.Group.Roster().Statements()[:2])), ignoring(l.Greet(ctx, &peerwire.State{})),
			ignoring(l.Hold(ctx, []string{"x"})), ignoring(l.Objects(ctx, "", "a", "")), l.Push(ctx, "x", a.Group.Self, 1), l.Get(ctx, a.Group.Self, "x", 1, 2))
	})
	if len(samples) != 7 {
		t.Fatalf("%d samples", len(samples))
	}
	random, roster := rand.New(rand.NewPCG(1, 1)), b.Group.Roster()
	for range 20_000 {
		message := bytes.Clone(samples[random.IntN(len(samples))])
		for range 1 + random.IntN(3) {
			message[random.IntN(len(message))] = []byte{0, 0xff, 0x7f, byte(random.Uint32())}[random.IntN(4)]
		}
		_, _ = link.Answer(message[:len(message)-random.IntN(2)], func(s link.Stream) { b.Serve(t.Context(), c.Group.Self, s) })
	}
	if expect(t, a, "x"); b.Group.Roster() != roster {
		t.Fatal("the roster has changed")
	}
}

// endless has a beginning, and then zeros for ever. It counts what is read of it.
type endless struct {
	io.Reader
	read int
}

func (e *endless) Read(p []byte) (int, error) {
	n, _ := e.Reader.Read(p)
	if n == 0 {
		clear(p)
		n = len(p)
	}
	e.read += n
	return n, nil
}

func (*endless) Write(p []byte) (int, error) { return len(p), nil }
func (*endless) Close() error                { return nil }
func (*endless) SetDeadline(time.Time) error { return nil }

func TestOversizedAndEndlessMessagesAreCutOff(t *testing.T) {
	w := world(t, 0, 2)
	frame := func(message, attached uint64) []byte {
		return binary.AppendUvarint(binary.AppendUvarint(nil, message), attached)
	}
	for _, start := range [][]byte{frame(link.MaxMessage+1, 0), frame(1, objstore.MaxObject+1), frame(1<<63, 0), bytes.Repeat([]byte{0xff}, 64), frame(link.MaxMessage, 0), nil} {
		request, answer := &endless{Reader: bytes.NewReader(start)}, &endless{Reader: bytes.NewReader(start)}
		w.Nodes[0].Serve(t.Context(), w.Nodes[1].Group.Self, request)
		answered, err := link.NewClient(answer, func(int) {}).Do(t.Context(), time.Second, func(c *link.Client) error { return ignoring(c.Recommend(t.Context())) })
		if answered || err == nil || max(request.read, answer.read) > link.MaxMessage+4096 {
			t.Errorf("%x: %v, after %d and %d bytes", start, err, request.read, answer.read)
		}
	}
}

func TestAWrongClockCostsNoHoldAndAdmitsNoOldToken(t *testing.T) {
	w := world(t, 0, 3)
	a, b, c := w.Nodes[0], w.Nodes[1], w.Nodes[2]
	a.Lends, c.Lends, b.Lends = 0, 0, 14<<10
	a.Pool.MeetAll(t.Context())
	c.Pool.MeetAll(t.Context())
	hold(t, a, "held")
	must(t, a.Pool.Put(t.Context(), "leased", bytesOf("leased"), nil))
	b.Skew = 100_000 * time.Hour
	_, _ = b.Step(t.Context())
	expect(t, a, "leased") // an expired lease goes only for room
	for i := 0; c.Pool.Put(pool.WithHolds(t.Context()), strings.Repeat("z", i+1), make([]byte, 1000), nil) == nil; {
		i++
	}
	if expect(t, a, "held"); b.Shelves[a.Group.Self]["leased.lease"] != nil {
		t.Fatal("an expired lease has kept its room")
	}

	token, err := a.Group.Invite(group.Role{}, time.Minute)
	must(t, err)
	w.Now = w.Now.Add(time.Hour)
	late := &Node{world: w, Name: "late", Skew: -time.Hour, Shelves: Files{}, Notes: Files{".": {}}, Ledger: Ledger{}}
	must(t, late.Start())
	if err := late.Group.Join(t.Context(), token); err == nil || !strings.Contains(err.Error(), "expired") {
		t.Fatal(err)
	}
}

// The lender that hands on has not heard of the recovery, and the one that takes over has already served it.
func TestAHandOverAmidARecoveryReachesTheHeir(t *testing.T) {
	w := world(t, 0, 4)
	lost, giver, taker, heir := w.Nodes[0], w.Nodes[1], w.Nodes[2], w.Nodes[3]
	taker.Lends, heir.Lends = 0, 0
	lost.Pool.MeetAll(t.Context())
	hold(t, lost, "x")
	id := lost.Group.Self
	lost.Device, taker.Lends, giver.Lends = nil, 1<<20, 0
	calls := 0
	// The news comes just before the object is put.
	w.Pause = func() {
		if calls++; len(taker.Group.Roster().Recoveries()) == 0 && giver.Group.Standing(taker.Group.Self).State.Lends > 0 && calls > 4 {
			w.Pause = nil
			must(t, heir.Group.Succeed(id))
			must(t, ignoring(heir.Group.Greet(t.Context(), taker.Group.Self)))
		}
	}
	must(t, giver.Lender.Shed(t.Context(), false))
	if len(giver.Group.Roster().Recoveries()) > 0 || taker.Shelves[id]["x"] == nil {
		t.Fatal("that is not the order that this is to test")
	}
	heir.Pool.MeetAll(t.Context())
	expect(t, heir, "x")
}

func TestNewsThatComesAmidAGreetingSpreadsWithTheNext(t *testing.T) {
	for moment := range 8 {
		w := world(t, 0, 3)
		a, b, c := w.Nodes[0], w.Nodes[1], w.Nodes[2]
		must(t, a.Group.Describe(&peerwire.Card{Name: "renamed"}, nil))
		w.Pause = func() {
			if moment--; moment == -1 {
				must(t, a.Group.Succeed(c.Group.Self))
			}
		}
		for range 3 {
			must(t, ignoring(a.Group.Greet(t.Context(), b.Group.Self)))
		}
		if len(b.Group.Roster().Recoveries()) != 1 {
			t.Errorf("the news is lost, %d messages before the end", -moment)
		}
	}
}

func TestACopyOfAnotherSizeSpoilsNoOther(t *testing.T) {
	for _, size := range []int{10, 10_000} {
		for wrong := 1; wrong <= 2; wrong++ {
			w := world(t, 1, 3)
			a := w.Nodes[0]
			hold(t, a, "x")
			w.Nodes[wrong].Shelves[a.Group.Self]["x"], a.Ledger = make([]byte, size), Ledger{}
			must(t, a.Start())
			a.Pool.ListAll(t.Context())
			w.live(t, 10*time.Minute)
			if got := w.Nodes[wrong].Shelves[a.Group.Self]["x"]; !lend.Intact("x", got) || !lend.Intact("x", w.Nodes[3-wrong].Shelves[a.Group.Self]["x"]) {
				t.Errorf("a copy of %d bytes on %d is not mended", size, wrong)
			}
		}
	}
}

func TestAJoinOutlastsALostMessage(t *testing.T) {
	for lost := 1; lost <= 2; lost++ { // the request, or its answer
		w, messages := world(t, 1, 1), 0
		w.Pause = func() {
			if messages++; messages == lost {
				must(t, w.Nodes[0].Start())
			}
		}
		n, err := w.Add(&Node{})
		if must(t, err); w.Nodes[0].Group.Roster().Member(n.Group.Self) == nil {
			t.Fatal("it is no member")
		}
	}
}
