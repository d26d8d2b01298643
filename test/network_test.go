package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// A lan is network namespaces on one bridge, which is in a namespace too. None has a way to the machine's own network.
type lan struct {
	t     *testing.T
	dir   string
	hosts int
}

type host struct {
	*vol
	namespace, address string
}

func newLAN(t *testing.T) *lan {
	needRoot(t)
	rig.NeedTools(t, "ip", "nft", "nsenter", "unshare")
	l := &lan{t: t, dir: tempDir(t)}
	within(t, l.namespace("hub"), "ip link add hub type bridge mcast_snooping 0; ip link set hub up")
	return l
}

func (l *lan) namespace(name string) string {
	path := filepath.Join(l.dir, name)
	must(l.t, os.WriteFile(path, nil, 0o600))
	succeed(l.t, "unshare", "--net="+path, "true")
	l.t.Cleanup(func() { run(l.t, "umount", path) })
	return path
}

func within(t testing.TB, namespace, script string) {
	t.Helper()
	succeed(t, "nsenter", "--net="+namespace, "sh", "-ec", script)
}

// host returns one without a volume.
func (l *lan) host(name string) *host {
	l.hosts++
	h := &host{namespace: l.namespace(name), address: fmt.Sprint("10.77.0.", l.hosts)}
	within(l.t, filepath.Join(l.dir, "hub"), fmt.Sprintf("ip link add %s-port type veth peer name wire netns %s; ip link set %[1]s-port master hub up", name, h.namespace))
	within(l.t, h.namespace, "ip link set lo up; ip link set wire up; ip address add "+h.address+"/24 dev wire")
	return h
}

// start makes a volume the host's device.
func (h *host) start(name string, v *vol, flags ...string) {
	h.vol = v
	h.launcher = []string{"nsenter", "--net=" + h.namespace}
	h.mount()
	harmonium(h.t, append([]string{"peer", "start", h.dir, "--name", name, "--listen", ":7370"}, flags...)...)
}

func (l *lan) device(name string, flags ...string) *host {
	h := l.host(name)
	h.start(name, newVolume(l.t, tempDir(l.t)), flags...)
	return h
}

// cutOff drops, without a word, all that passes between the host and some others. With none it heals.
func (h *host) cutOff(others ...*host) {
	script := "nft flush ruleset; nft add table ip cut; nft 'add chain ip cut in { type filter hook input priority 0; }'"
	for _, other := range others {
		script += "; nft add rule ip cut in ip saddr " + other.address + " drop"
	}
	within(h.t, h.namespace, script)
}

func TestRecoveryAcrossAPartition(t *testing.T) {
	l := newLAN(t)
	a, b, c := l.device("a"), l.device("b", "--lend", "200M"), l.device("c", "--lend", "200M")
	a.admit(b.vol, c.vol)
	harmonium(t, "quota", a.dir, "10M")
	a.furnish()
	a.backUp()

	// b misses the last changes, and c the start of the recovery.
	b.cutOff(a, c)
	shell(t, a.dir, "rm f0; head -c 3000000 /dev/urandom > f9; echo more >> src/0/'file 0'")
	want, key := a.portrait(), a.keyFile()
	refused(t, "b is unreachable", "backup", "now", a.dir)
	a.lose()
	d := l.device("d")
	harmonium(t, "quota", d.dir, "10M")
	c.cutOff(b, d)
	b.cutOff(c)
	b.admit(d.vol)
	if out := harmonium(t, "recover", d.dir, "--device", "a", "--key-file", key); !strings.Contains(out, "Not heard from: c") {
		t.Fatal(out)
	}
	d.expect("f0", noise(0, 2*mib))
	b.cutOff()
	c.cutOff()
	harmonium(t, "recover", d.dir)
	d.expectPortrait(want)
}

func TestRecoveryThroughARelay(t *testing.T) {
	l := newLAN(t)
	a, relay, c := l.device("a"), l.device("relay"), l.device("c", "--lend", "200M")
	d := l.device("d")
	c.cutOff(a, d)
	relay.admit(a.vol, c.vol)
	eventually(t, "a reaches c through the relay", func() bool { p := a.peers()["c"]; return p.Reachable && p.Relayed })
	harmonium(t, "quota", a.dir, "10M")
	a.furnish()
	want, key := a.portrait(), a.keyFile()
	a.backUp()
	a.lose()
	harmonium(t, "quota", d.dir, "10M")
	relay.admit(d.vol)
	harmonium(t, "recover", d.dir, "--device", "a", "--key-file", key)
	if d.expectPortrait(want); !d.peers()["c"].Relayed || relay.lent() > 0 {
		t.Fatalf("%+v, and the relay keeps %d", d.peers(), relay.lent())
	}
	harmonium(t, "peer", "start", relay.dir, "--relay=false")
	eventually(t, "d no longer reaches c", func() bool { return !d.peers()["c"].Reachable })
}

func TestLocalDiscoveryIsOptIn(t *testing.T) {
	l := newLAN(t)
	a, b := l.device("a"), l.device("b")
	a.admit(b.vol)
	for i, h := range []*host{a, b} {
		h.unmount()
		within(t, h.namespace, fmt.Sprintf("ip address flush dev wire; ip address add 10.77.0.%d/24 dev wire", 100+i))
	}
	a.mount()
	b.mount()
	if p := a.peers()["b"]; p.Reachable {
		t.Fatalf("%+v", p)
	}
	harmonium(t, "peer", "start", a.dir, "--discover")
	harmonium(t, "peer", "start", b.dir, "--discover")
	eventually(t, "they have found each other", func() bool { return a.peers()["b"].Reachable })
	if p := a.peers()["b"]; p.Addresses[0] != "10.77.0.101:7370" {
		t.Fatalf("%+v", p)
	}
}
