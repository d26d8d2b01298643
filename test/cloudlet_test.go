package test

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestPeersServeTheReadsAndOutlastTheCloudAndBothMasters(t *testing.T) {
	l := newLab(t, 3)
	servers := []*vol{l.addStorage("s0", "0", "--attr", "always_on=true"), l.addStorage("s1", "0", "--attr", "always_on=true")}
	l.start("--heartbeat", "1h", "--delay", "1h") // so no takeover can have ended when the reads begin
	l.fill(6, 2*mib)
	harmonium(t, "cloudlet", "now", l.dir)
	if s := l.cloudlet(); fmt.Sprint(s.stewards()) != "[s0 s1]" || s.Copies != 2 || !s.TargetReachable || !l.eachHas(2, l.site.packs()) {
		t.Fatalf("%+v", s)
	}
	if !strings.Contains(harmonium(t, "explain", l.path("f0")), "motif cloudlet   cloud: proven") {
		t.Fatal("explain does not show the motif")
	}
	for _, path := range l.lenders[0].shelved("cloudlet/*") {
		data, _ := os.ReadFile(path)
		for _, plain := range l.files {
			if bytes.Contains(data, plain[:64]) {
				t.Fatal("a peer has plain bytes")
			}
		}
	}

	before := l.site.proxy.Received.Load()
	l.expectCold()
	egress, s := l.site.proxy.Received.Load()-before, l.cloudlet()
	t.Logf("of 12 MiB that were read, the server sent %d bytes; the status says %v from peers", egress, *s.PeerShare)
	if egress > 12*mib/10 || *s.PeerShare < 0.9 || s.Saved < 11*mib {
		t.Fatalf("%+v", s)
	}

	l.remount()
	l.cloudlet()
	l.site.server.Close()
	for _, v := range append(servers, l.lenders[0]) {
		v.crash()
	}
	for name, data := range l.files {
		l.expect(name, data)
	}
	l.expectCold()
	if output := harmonium(t, "fsck", "--deep", l.dir); !strings.Contains(output, "peers that are online have it") {
		t.Fatal(output)
	}
	for _, v := range append(servers, l.lenders[0]) {
		v.mount()
	}
}

func TestTheNextMemberTakesOverAndHandsBack(t *testing.T) {
	l := newLab(t, 3)
	servers := []*vol{l.addStorage("s0", "0", "--attr", "always_on=yes"), l.addStorage("s1", "0", "--attr", "always_on=yes")}
	l.start("--delay", "1h") // so that nothing is uploaded while a master is away
	l.fill(3, 100*kib)
	harmonium(t, "cloudlet", "now", l.dir)
	for _, v := range servers {
		v.crash()
	}
	l.fill(2, 100*kib)
	eventually(t, "other masters know every copy", func() bool {
		s := l.cloudlet()
		return s.Online == 2 && !slices.Contains(s.stewards(), "s0") && !slices.Contains(s.stewards(), "s1")
	})
	// The masters can learn of its new copies only from those who stood in. A status is a heartbeat, so their backups know too.
	l.lenders[0].cloudlet()
	l.lenders[0].unmount()
	for _, v := range servers {
		v.mount()
	}
	eventually(t, "the masters are back, and know every copy", func() bool {
		s := l.cloudlet()
		return fmt.Sprint(s.stewards()) == "[s0 s1]" && s.Copies == 2
	})
	for _, v := range append(servers, l.vol, l.lenders[1], l.lenders[2]) {
		v.unmount()
	}
	for _, v := range append(servers, l.vol, l.lenders[1], l.lenders[2]) {
		v.mount()
	}
	eventually(t, "a restart of all has not forgotten the one that is away", func() bool { return l.cloudlet().Copies == 2 })
	if !l.eachHas(2, l.site.largest(5)) {
		t.Fatal("a copy that was only away has been replaced:", l.lenders[0].copies(), l.lenders[1].copies(), l.lenders[2].copies(), l.site.largest(5))
	}
}

func TestWritesWaitForTheCloudAndReadsDoNot(t *testing.T) {
	for name, outage := range map[string]rig.Faults{"down": {Down: true}, "hanging": {Hang: true}} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, 2)
			harmonium(t, "set", l.dir, "read_timeout=10s")
			l.start("--delay", "1h")
			l.fill(2, mib)
			harmonium(t, "cloudlet", "now", l.dir)
			l.start()
			l.site.proxy.Set(outage)
			l.expectCold()
			late := noise(9, 2*mib)
			l.write("late", late)
			refused(t, "not complete.*unreachable", "cloudlet", "now", l.dir)
			refused(t, "stays on.*unreachable", "cloudlet", "stop", l.dir)
			eventually(t, "the outage is measured, and costs no availability", func() bool {
				s := l.cloudlet()
				return !s.CloudReachable && s.Waiting && s.Cloud < 0.9322 && s.Measured != nil && s.Online == 2
			})
			l.expect("late", late)
			if slices.ContainsFunc(append(l.lenders[0].shelved("*.pack"), l.lenders[0].shelved("cloudlet/*.pack")...), func(path string) bool {
				info, err := os.Stat(path)
				return err == nil && info.Size() > 2*mib
			}) {
				t.Fatal("a peer has something before the cloud does")
			}
			l.site.proxy.Set(rig.Faults{})
			eventually(t, "it has been uploaded, and copied", func() bool {
				return l.states()["late"] == "contracted" && l.site.bytes() > 4*mib && l.isSpread(2, l.lenders...)
			})
			l.files["late"] = late
			for _, v := range l.lenders {
				v.unmount()
			}
			if l.expectCold(); l.cloudlet().CloudBytes < 4*mib {
				t.Fatal("the cloud has not served it")
			}
		})
	}
}

func TestCopiesFollowTheMembersAndTheFiles(t *testing.T) {
	l := newLab(t, 1)
	l.fill(2, 1100*kib) // before it starts
	if output := l.start("--availability", "99%"); !strings.Contains(output, "6.08 copies") || !strings.Contains(output, "99% cannot be reached with 1 lender: 95.05% can") {
		t.Fatal(output)
	}
	if s := l.cloudlet(); s.TargetReachable || s.Wanted != 7 || math.Abs(s.Attainable-0.9505) > 0.001 || !l.needs("too few members lend") {
		t.Fatalf("%+v", s)
	}
	l.files["resident"] = noise(7, 1100*kib)
	l.write("resident", l.files["resident"])
	spread := func(what string, copies int, lenders ...*vol) {
		t.Helper()
		eventually(t, what, func() bool { return l.site.bytes() > 3*mib && !l.cloudlet().Waiting && l.isSpread(copies, lenders...) })
	}
	spread("old and new files have copies", 1, l.lenders...)
	if l.states()["resident"] != "resident" {
		t.Fatal("an upload has contracted it")
	}

	const limit = 1024 * kib
	began, second := time.Now(), l.addLender("--repair-limit", "1M")
	spread("a new member has its copies", 2, l.lenders...)
	if repaired := second.cloudlet().Repaired; repaired < 3*mib || float64(repaired) > limit*(time.Since(began).Seconds()+0.5) {
		t.Fatalf("%d bytes have come in %v", repaired, time.Since(began))
	}
	third := l.addLender("--attr", "visitor=true")
	spread("so has another", 3, l.lenders...)
	l.start()
	spread("a lower target has freed copies", 2, l.lenders...)

	l.lenders[0].lose()
	harmonium(t, "peer", "remove", l.dir, "p0", "--lost")
	spread("a lost member's copies are replaced", 2, second, third)
	harmonium(t, "peer", "start", second.dir, "--lend", "0")
	if len(second.copies()) > 0 {
		t.Fatal("it keeps more than it lends")
	}
	must(t, disk.RemoveTree(filepath.Dir(third.shelved("cloudlet/*")[0])))
	third.remount()
	spread("the cloud has made up for the last copy", 1, third)

	harmonium(t, "peer", "start", second.dir, "--lend", "1G", "--repair-limit", "none")
	harmonium(t, "sync", "start", l.dir)
	policy := filepath.Join(tempDir(t), "policy.toml")
	must(t, os.WriteFile(policy, []byte("[[policy]]\nname = 'private'\nitems = 'name == \"f0\"'\ndevices = 'visitor'\ncopies = 'none'\n"), 0o600))
	harmonium(t, "policy", "apply", l.dir, policy)
	spread("a policy has emptied the visitor", 1, second)
	eventually(t, "the visitor has nothing", func() bool { return len(third.copies()) == 0 })
	harmonium(t, "sync", "stop", l.dir)

	must(t, os.Remove(l.path("f1")))
	eventually(t, "a deleted file has left the peers", func() bool { return l.site.bytes() < 3*mib && l.isSpread(1, second) })
	refused(t, "first run harmonium cloudlet stop", "remote", "remove", l.dir, "cloud")
	refused(t, "first run harmonium cloudlet stop", "peer", "leave", l.dir)
	harmonium(t, "peer", "leave", second.dir)
	fourth := l.addLender()
	eventually(t, "another has taken its place", func() bool { return len(second.shelved("*")) == 0 && l.isSpread(1, fourth) })
	harmonium(t, "cloudlet", "stop", l.dir)
	eventually(t, "the copies have gone", func() bool { return len(fourth.shelved("*")) == 0 })
	l.expect("f0", l.files["f0"])
}

func TestHungPeersLeaveTheCloudItsTurn(t *testing.T) {
	l := newLab(t, 4)
	harmonium(t, "set", l.dir, "read_timeout=10s")
	l.start("--min-copies", "4", "--heartbeat", "1h")
	l.fill(1, mib)
	harmonium(t, "cloudlet", "now", l.dir)
	l.remount("--quota", "0")
	for _, v := range l.lenders {
		pid := v.status().RuntimePID
		must(t, unix.Kill(pid, unix.SIGSTOP))
		t.Cleanup(func() { _ = unix.Kill(pid, unix.SIGCONT) })
	}
	l.expect("f0", l.files["f0"])
}
