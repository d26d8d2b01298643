package test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestRootOpensNoStoreOfAnotherUser(t *testing.T) {
	needRoot(t)
	home := &vol{t: t, dir: tempDir(t)}
	must(t, os.Chown(home.dir, rig.Nobody, rig.Nobody))
	home.asNobody("made\n$", `set -e; harmonium mount v; echo 1 >v/f; harmonium unmount v; echo a b 1 >edges; harmonium graph load g edges; echo made`)
	v, g := filepath.Join(home.dir, "v"), filepath.Join(home.dir, "g")
	for _, args := range [][]string{
		{"fsck", v}, {"set", v, "policy=lru"}, {"eject", v}, {"scrub", v},
		{"quota", g, "1M"}, {"eject", g}, {"graph", "load", g, filepath.Join(home.dir, "edges")},
	} {
		refused(t, "belongs to user 65534.*sudo -u '#65534'", args...)
	}
	if left := succeed(t, "find", home.dir, "-user", "root"); left != "" {
		t.Fatal("root has left", left)
	}
	home.asNobody("^1\n$", `harmonium eject v >/dev/null 2>&1; cat v/f`)
}
