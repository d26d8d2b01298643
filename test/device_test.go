package test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

// anyPort is where a device listens. It keeps the port that it is given, from one mount to the next.
var anyPort = rig.Loopback() + ":0"

// device mounts a volume that listens on loopback.
func device(t testing.TB, name, lend string, flags ...string) *vol {
	t.Helper()
	v := mounted(t, flags...)
	harmonium(t, "peer", "start", v.dir, "--name", name, "--listen", anyPort, "--lend", lend)
	return v
}

func (v *vol) invite(flags ...string) string {
	v.t.Helper()
	return strings.TrimSpace(harmonium(v.t, append([]string{"peer", "invite", v.dir}, flags...)...))
}

func (v *vol) admit(others ...*vol) {
	v.t.Helper()
	for _, other := range others {
		harmonium(v.t, "peer", "join", other.dir, v.invite())
	}
}

type peer struct {
	KeptBytes                int64 `json:"kept_bytes"`
	ID, Name                 string
	Self, Reachable, Relayed bool
	StorageOnly              bool `json:"storage_only"`
	Addresses                []string
	Attributes               map[string]string
	Lends                    int64   `json:"lends_bytes"`
	Free                     int64   `json:"free_bytes"`
	Power                    *int64  `json:"power_bytes"`
	Latency                  float64 `json:"latency_seconds"`
	Bandwidth                float64 `json:"bytes_per_second"`
	Held                     int64   `json:"held_bytes"`
	Leased                   int64   `json:"leased_bytes"`
	Lease                    string
}

// peers has this device under "" too.
func (v *vol) peers() map[string]peer {
	v.t.Helper()
	all := map[string]peer{}
	for line := range strings.Lines(harmonium(v.t, "peer", "list", "--json", v.dir)) {
		var p peer
		if must(v.t, json.Unmarshal([]byte(line), &p)); p.Self {
			all[""] = p
		}
		all[p.Name] = p
	}
	return all
}

// behindProxy makes the others reach the device through a proxy. It comes before they first meet.
func (v *vol) behindProxy() *rig.Proxy {
	v.t.Helper()
	address := v.peers()[""].Addresses[0]
	proxy, err := rig.NewProxy(address, *seed)
	must(v.t, err)
	v.t.Cleanup(proxy.Close)
	harmonium(v.t, "peer", "start", v.dir, "--advertise", proxy.Address, "--relay=false")
	return proxy
}

func (v *vol) keyFile() string {
	v.t.Helper()
	path := filepath.Join(tempDir(v.t), "key")
	must(v.t, os.WriteFile(path, []byte(harmonium(v.t, "key", "export", v.dir)), 0o600))
	return path
}

// lose kills the device, and deletes its store.
func (v *vol) lose() {
	v.t.Helper()
	v.crash()
	harmonium(v.t, "unmount", v.dir)
	v.checkLog()
	must(v.t, disk.RemoveTree(v.store))
}

// shelved returns the paths of the objects that the device keeps for others.
func (v *vol) shelved(pattern string) []string {
	paths, _ := filepath.Glob(filepath.Join(v.store, "lent", "*", pattern))
	return paths
}

func (v *vol) lent() int64 {
	if len(v.shelved("*")) == 0 {
		return 0
	}
	return du(v.t, filepath.Join(v.store, "lent"))
}

func (v *vol) needs(what string) bool {
	return strings.Contains(strings.Join(v.status().Attention, "\n"), what)
}

func (v *vol) backUp(flags ...string) {
	v.t.Helper()
	harmonium(v.t, append([]string{"backup", "start", v.dir}, flags...)...)
	harmonium(v.t, "backup", "now", v.dir)
}

// portrait is all that programs can tell of a tree, but for inode numbers, and the ctimes of what is no regular file.
func (v *vol) portrait() string {
	v.t.Helper()
	return shell(v.t, v.dir, `
		find . -printf '%p %y %m %U %G %T@ %l\n' | sort
		find . -type f -printf '%p %s %n %C@\n' | sort
		find . -type f -readable -print0 | sort -z | xargs -0r sha256sum
		find . -print0 | sort -z | python3 -c '
import os, sys
for name in sys.stdin.buffer.read().split(b"\0")[:-1]:
    for key in sorted(os.listxattr(name, follow_symlinks=False)):
        print(name, key, os.getxattr(name, key, follow_symlinks=False))'`)
}

func (v *vol) expectPortrait(want string) {
	v.t.Helper()
	if got := v.portrait(); got != want {
		dir := tempDir(v.t)
		must(v.t, os.WriteFile(dir+"/want", []byte(want), 0o600), os.WriteFile(dir+"/got", []byte(got), 0o600))
		difference, _ := run(v.t, "diff", "-a", dir+"/want", dir+"/got")
		v.t.Fatalf("the tree differs:\n%.3000s", difference)
	}
}
