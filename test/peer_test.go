package test

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func (v *vol) scatter(files, size int) {
	v.t.Helper()
	for i := range files {
		v.write(fmt.Sprint("f", i), noise(uint64(i), size))
	}
}

func (v *vol) expectScattered(files, size int) {
	v.t.Helper()
	for i := range files {
		v.expect(fmt.Sprint("f", i), noise(uint64(i), size))
	}
}

func TestOnlyInvitedDevicesGetIn(t *testing.T) {
	a, b, c := device(t, "a", "10M"), device(t, "B", "20M"), device(t, "c", "0")
	harmonium(t, "peer", "start", b.dir, "--attr", "Fixed=true", "--attr", "room=attic")
	token, brief := a.invite(), a.invite("--expires", "1s")
	refused(t, "not a token", "peer", "join", b.dir, token[:len(token)-3])
	refused(t, "gave out that token", "peer", "join", a.dir, token)
	harmonium(t, "peer", "join", b.dir, " "+strings.ToUpper(token)+"\r\n")
	refused(t, "has been used", "peer", "join", c.dir, token)
	time.Sleep(time.Second)
	refused(t, "has expired", "peer", "join", c.dir, brief)
	refused(t, "in another group", "peer", "join", b.dir, c.invite())

	// Bytes that are no handshake do no harm.
	conn, err := net.Dial("tcp", a.peers()[""].Addresses[0])
	must(t, err)
	_, _ = conn.Write(noise(1, mib))
	conn.Close()

	harmonium(t, "peer", "join", c.dir, b.invite("--storage-only"))
	eventually(t, "a has measured b, and heard of c", func() bool {
		p := a.peers()
		return p["b"].Reachable && p["b"].Free > 0 && p["b"].Latency > 0 && p["c"].StorageOnly
	})
	if p := a.peers(); p["b"].Lends != 20*mib || p["b"].Attributes["fixed"] != "true" {
		t.Fatalf("%+v", p)
	}
	refused(t, "only a full member", "peer", "invite", c.dir)
	refused(t, "only a full member", "peer", "remove", c.dir, "a", "--lost")
	refused(t, "first run harmonium peer leave", "eject", a.dir)

	// The news of a removal reaches c only through a, and b is then shut out there too.
	c.unmount()
	b.unmount()
	refused(t, "add --lost", "peer", "remove", a.dir, "b")
	harmonium(t, "peer", "remove", a.dir, "b", "--lost")
	c.mount()
	eventually(t, "c has heard it from a", func() bool { p := c.peers(); return len(p) == 3 && p["a"].Reachable })
	b.mount()
	eventually(t, "b knows", func() bool { b.peers(); return b.needs("has been removed") })
	if p := b.peers(); p["a"].Reachable || p["c"].Reachable {
		t.Fatalf("%+v", p)
	}
	a.admit(b)
	eventually(t, "b is back", func() bool { p := b.peers(); return p["a"].Reachable && p["c"].Reachable })
}

func TestNothingListensUnasked(t *testing.T) {
	v := mounted(t)
	sockets := func() (n int) {
		links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", v.status().RuntimePID))
		tables := shell(t, "/proc/net", "cat tcp udp tcp6 udp6 2>/dev/null || true")
		for _, link := range links {
			if target, _ := os.Readlink(link); strings.HasPrefix(target, "socket:") && strings.Contains(tables, " "+strings.Trim(target, "socket:[]")+" ") {
				n++
			}
		}
		return n
	}
	refused(t, "networking is off", "peer", "list", v.dir)
	before := sockets()
	harmonium(t, "peer", "start", v.dir, "--name", "a", "--listen", anyPort)
	during := sockets()
	refused(t, "cannot listen on", "peer", "start", mounted(t).dir, "--name", "b", "--listen", v.peers()[""].Addresses[0])
	harmonium(t, "peer", "leave", v.dir)
	if after := sockets(); before != 0 || during != 1 || after != 0 {
		t.Fatalf("network sockets: %d, then %d, then %d", before, during, after)
	}
	harmonium(t, "eject", v.dir)
	v.ended()
}

func TestFilesContractOntoPeersAndComeBack(t *testing.T) {
	a, b, c := device(t, "a", "0", "--quota", "12M"), device(t, "b", "100M"), device(t, "c", "100M")
	a.admit(b)
	harmonium(t, "peer", "join", c.dir, a.invite("--storage-only"))
	secret := bytes.Repeat([]byte("the secret plan "), 1000)
	a.write("secret name", append(noise(99, mib), secret...))
	a.scatter(20, 2*mib)
	harmonium(t, "quota", a.dir, "--wait")
	if used := du(t, a.store); used > 12*mib {
		t.Fatalf("du says %d", used)
	}
	a.contract("f0", "f19")
	if p := a.peers(); p["b"].Held < 41*mib || p["c"].Held < 41*mib || p["b"].Bandwidth == 0 {
		t.Fatalf("%+v", p)
	}
	if s := b.status(); s.Footprint < 41*mib || s.Footprint > du(t, b.store)+mib {
		t.Fatalf("%+v", s)
	}
	if out := harmonium(t, "explain", a.path("f0")); !strings.Contains(out, "a hold on b") {
		t.Fatal(out)
	}

	// The storage-only member has neither the key, in any spelling, nor anything in the clear.
	if escrow := shell(t, "/", fmt.Sprintf("grep -lc '\"keys\"' %s/devices/group.json %s/devices/group.json || true", b.store, c.store)); escrow != b.store+"/devices/group.json\n" {
		t.Fatalf("keys are in %q", escrow)
	}
	must(t, filepath.WalkDir(c.store, func(path string, _ fs.DirEntry, _ error) error {
		if data, _ := os.ReadFile(path); bytes.Contains(data, secret[:32]) || bytes.Contains(data, noise(99, 64)) {
			t.Errorf("%s has plain text", path)
		}
		return nil
	}))

	b.crash()
	a.remount()
	a.expectScattered(20, 2*mib)
	a.contract("f0")
	c.unmount()
	a.readTimeout(2 * time.Second)
	if _, err := os.ReadFile(a.path("f0")); err == nil || !strings.Contains(harmonium(t, "explain", a.path("f0")), "unreachable") {
		t.Fatalf("with no holder up: %v", err)
	}
	b.mount()
	eventually(t, "it is back", func() bool { _, err := os.ReadFile(a.path("f0")); return err == nil })

	// Deletions reach a holder that was away, too.
	shell(t, a.dir, "rm *")
	c.mount()
	eventually(t, "the holds are released", func() bool { return b.lent()+c.lent() == 0 })
}

func TestAReadUsesSeveralHoldersAndFailsOver(t *testing.T) {
	a, b, c := device(t, "a", "0"), device(t, "b", "200M"), device(t, "c", "200M")
	harmonium(t, "peer", "start", a.dir, "--relay=false")
	proxies := []*rig.Proxy{b.behindProxy(), c.behindProxy()}
	a.admit(b, c)
	a.remount() // so that it is a that connects
	data := noise(1, 64*mib)
	a.write("big", data)
	for round, strike := range []func(){
		func() {},
		func() { proxies[0].Set(rig.Faults{CutEvery: mib}) },
		func() { must(t, unix.Kill(b.status().RuntimePID, unix.SIGSTOP)) },
	} {
		if a.contract("big"); round == 0 {
			a.remount() // it forgets the speeds of the uploads, by which one holder may seem not worth asking
			eventually(t, "a reaches both", func() bool { p := a.peers(); return p["b"].Reachable && p["c"].Reachable })
		}
		f, err := os.Open(a.path("big"))
		must(t, err)
		got, runtime := make([]byte, len(data)), b.status().RuntimePID
		_, err = io.ReadFull(f, got[:8*mib])
		strike()
		_, rest := io.ReadFull(f, got[8*mib:])
		must(t, unix.Kill(runtime, unix.SIGCONT), err, rest, f.Close())
		if proxies[0].Set(rig.Faults{}); !bytes.Equal(got, data) {
			t.Fatal("wrong bytes")
		}
		if fromB, fromC := proxies[0].Received.Load(), proxies[1].Received.Load(); min(fromB, fromC) < 256*kib {
			t.Fatalf("%d bytes came from b, and %d from c", fromB, fromC)
		}
		a.peers()
	}
}

func TestWrongCopiesAreRoutedAroundAndMended(t *testing.T) {
	for name, harm := range map[string]string{
		"flipped": `for p in lent/*/*.pack; do printf XXXX | dd of=$p bs=1 seek=700000 conv=notrunc status=none; done`,
		"short":   `truncate -s 1000 lent/*/*.pack`,
		"gone":    `rm lent/*/*.pack`,
	} {
		t.Run(name, func(t *testing.T) {
			a, b, c := device(t, "a", "0"), device(t, "b", "100M"), device(t, "c", "100M")
			a.admit(b, c)
			harmonium(t, "backup", "start", a.dir, "--delay", "1s")
			a.scatter(3, 2*mib)
			a.contract("f0")
			harmonium(t, "backup", "now", a.dir)
			c.unmount()
			shell(t, b.store, strings.ReplaceAll(harm, "lent/*/*.pack", "$(find lent -name '*.pack*' -size +1M)"))
			a.readTimeout(2 * time.Second)
			if got, err := os.ReadFile(a.path("f0")); err == nil && !bytes.Equal(got, noise(0, 2*mib)) {
				t.Fatal("wrong bytes")
			}
			run(t, "harmonium", "fsck", "--deep", a.dir)
			a.readTimeout(usualTimeout)
			c.mount()
			a.peers()
			a.expectScattered(3, 2*mib)
			harmonium(t, "backup", "now", a.dir)
			a.contract("f0")
			c.unmount()
			a.remount()
			a.expectScattered(3, 2*mib)
		})
	}
}

func TestHoldsAreHandedOn(t *testing.T) {
	a, b, c := device(t, "a", "0"), device(t, "b", "100M"), device(t, "c", "0")
	a.admit(b, c)
	a.scatter(10, 2*mib)
	a.contract("f0")
	a.unmount()

	// With the owner away and no other room, b can neither leave nor drop anything.
	refused(t, "cannot be handed on", "peer", "leave", b.dir)
	refused(t, "cannot be handed on", "peer", "start", b.dir, "--lend", "0")
	if b.lent() < 20*mib {
		t.Fatalf("b keeps %d", b.lent())
	}
	harmonium(t, "peer", "start", c.dir, "--lend", "100M")
	harmonium(t, "peer", "start", b.dir, "--lend", "0")
	if b.lent() > 0 || c.lent() < 20*mib {
		t.Fatalf("b keeps %d, and c %d", b.lent(), c.lent())
	}
	harmonium(t, "peer", "start", b.dir, "--lend", "100M")
	c.write("own", noise(50, mib))
	c.contract("own")
	harmonium(t, "peer", "remove", b.dir, "c")
	refused(t, "networking is off", "peer", "list", c.dir)
	c.expect("own", noise(50, mib))
	c.unmount()
	a.mount()
	a.expectScattered(10, 2*mib)

	// The last lender hands them back to their owner.
	a.contract("f0")
	harmonium(t, "peer", "leave", b.dir)
	b.unmount()
	a.remount()
	harmonium(t, "fsck", "--deep", a.dir)
	harmonium(t, "peer", "leave", a.dir)
	if a.expectScattered(10, 2*mib); a.lent() > 0 {
		t.Fatalf("a keeps %d", a.lent())
	}
}

func TestALenderKeepsWithinWhatItLendsAndItsQuota(t *testing.T) {
	a, b := device(t, "a", "0"), device(t, "b", "20M", "--quota", "40M")
	a.admit(b)
	b.write("own", text(1, 32*mib))
	a.scatter(15, 2*mib)
	for i := range 15 {
		run(t, "harmonium", "contract", a.path(fmt.Sprint("f", i)))
	}
	harmonium(t, "quota", b.dir, "--wait")
	if s := a.status(); b.lent() > 20*mib || b.lent() < 16*mib || du(t, b.store) > 40*mib || s.Contracted > 9 {
		t.Fatalf("b keeps %d in %d, and a has %+v", b.lent(), du(t, b.store), s)
	}
	refused(t, "has room", "contract", a.dir)
	a.expectScattered(15, 2*mib)
}

func TestACopyOfAStoreIsADeviceOfItsOwn(t *testing.T) {
	a, b := device(t, "a", "0"), device(t, "b", "100M")
	a.admit(b)
	a.scatter(3, 2*mib)
	a.contract("f0")
	a.unmount()
	twin := newVolume(t, tempDir(t))
	succeed(t, "cp", "-a", a.store, twin.store)
	twin.mount()
	twin.peers()
	twin.unmount()
	a.mount()
	shell(t, a.dir, "rm *")
	eventually(t, "a has released its holds", func() bool { return a.peers()["b"].Held == 0 })
	a.unmount()
	twin.mount()
	twin.expectScattered(3, 2*mib)
}

func TestKillsAmidContractionOntoPeersLoseNothing(t *testing.T) {
	a, b, c := device(t, "a", "0", "--quota", "8M"), device(t, "b", "200M"), device(t, "c", "200M")
	a.admit(b, c)
	a.backUp("--delay", "1s")
	for round, victim := range []*vol{b, a, c, a} {
		stop := a.churn()
		for i := range 8 {
			a.write(fmt.Sprint("f", i), noise(uint64(10*round+i), mib))
		}
		must(t, unix.Kill(victim.status().RuntimePID, unix.SIGKILL))
		stop()
		victim.crash()
		victim.mount()
		a.peers()
		for i := range 8 {
			a.expect(fmt.Sprint("f", i), noise(uint64(10*round+i), mib))
		}
	}
	harmonium(t, "backup", "now", a.dir)
	harmonium(t, "fsck", "--deep", a.dir)
}

func TestALeaseBecomesAHoldWhenTheLastHoldIsLost(t *testing.T) {
	a, lenders := device(t, "a", "0"), map[string]*vol{"b": device(t, "b", "100M"), "c": device(t, "c", "100M")}
	a.admit(lenders["b"], lenders["c"])
	harmonium(t, "peer", "start", a.dir, "--holds", "1")
	a.write("f", noise(1, 2*mib))
	a.backUp()
	a.contract("f")
	holder, other := "b", "c"
	if a.peers()["b"].Held == 0 {
		holder, other = other, holder
	}
	if lenders[holder].lose(); a.peers()[other].Held > 0 {
		t.Fatal("it has two holds")
	}
	harmonium(t, "peer", "remove", a.dir, holder, "--lost")
	eventually(t, "it has a hold again", func() bool { return a.peers()[other].Held > 2*mib })
}
