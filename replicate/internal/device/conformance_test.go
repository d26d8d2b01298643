package device_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/conformance"
	"github.com/harmonium-fs/harmonium/internal/p2p"
	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/power"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
	"github.com/harmonium-fs/harmonium/replicate/internal/sim"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

type network struct{ *p2p.Host }

func (n network) Drop(id group.ID) { n.Host.Drop(roster.KeyOf(id)) }

func (n network) Dial(ctx context.Context, id group.ID) (link.Stream, error) {
	return n.Host.Dial(ctx, roster.KeyOf(id))
}

// start returns a device on a real disk and a real host, which finds every other at one address.
func start(t *testing.T, address string) (d *device.Device, host *p2p.Host, lent string) {
	lent = t.TempDir()
	disk, err := lend.OpenDisk(lent)
	must(t, err)
	d, err = device.Open(device.Options{
		World: group.World{Now: time.Now, Random: rand.Reader, Notes: notes.In(t.TempDir())}, Disk: disk, Ledger: sim.Ledger{}, Meter: &power.Meter{},
		Space: func() (lend.Space, int64) { return lend.Space{Lends: 1 << 30, Lendable: 1 << 30}, 0 }, Wake: func() {}, LentChanged: func() {},
	})
	must(t, err)
	d.Meter.Now, d.Meter.Sense, d.Meter.Budget = time.Now, func() power.Battery { return power.Battery{} }, func() (int64, bool) { return 0, false }
	host, err = p2p.New(p2p.Options{
		Key: d.Group.Key(), Addresses: func(ed25519.PublicKey) []string { return []string{address} }, Relays: func() []ed25519.PublicKey { return nil },
		Member: func(key ed25519.PublicKey) bool { return d.Group.Admit(roster.IDOf(key)) == nil },
		Serve:  func(caller ed25519.PublicKey, s p2p.Stream) { d.Serve(t.Context(), roster.IDOf(caller), s) },
	})
	must(t, err)
	t.Cleanup(host.Close)
	d.Group.Network = network{host}
	must(t, host.Listen("127.0.0.1:0"), d.Group.Describe(&peerwire.Card{Name: "d"}, nil))
	return d, host, lent
}

func TestAPeerIsAnObjectStore(t *testing.T) {
	conformance.Run(t, func(t *testing.T) (objstore.Store, string, *rig.Proxy) {
		lender, host, lent := start(t, "")
		proxy, err := rig.NewProxy(host.Listening()[0], 1)
		must(t, err)
		t.Cleanup(proxy.Close)
		owner, _, _ := start(t, proxy.Address)
		token, err := lender.Group.Invite(group.Role{}, time.Minute)
		must(t, err, owner.Group.Join(t.Context(), token))
		return lend.Shelf{Group: owner.Group, Device: lender.Group.Self}, filepath.Join(lent, owner.Group.Self), proxy
	})
}

func TestAStrangerIsHungUpOn(t *testing.T) {
	member, host, _ := start(t, "")
	_, stranger, _ := start(t, host.Listening()[0])
	key := roster.KeyOf(member.Group.Self)
	stream, err := stranger.Dial(t.Context(), key)
	must(t, err)
	if _, err = stream.Read(make([]byte, 1)); err == nil {
		t.Fatal("it was answered")
	}
	for stranger.Connected(key) {
		time.Sleep(10 * time.Millisecond)
	}
	_, impostor, _ := start(t, "")
	_, caller, _ := start(t, impostor.Listening()[0])
	if _, err := caller.Dial(t.Context(), key); err == nil || err.Error() != "another device answers at its address" {
		t.Fatal(err)
	}
}
