package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func (v *vol) fill(count, size int) {
	v.t.Helper()
	for i := range count {
		v.write(fmt.Sprintf("%03d", i), text(uint64(i), size))
	}
}

func TestTheGoTreeFitsItsQuota(t *testing.T) {
	source := filepath.Join(strings.TrimSpace(succeed(t, "go", "env", "GOROOT")), "src") + "/"
	v := mounted(t, "--quota", "60M")
	succeed(t, "cp", "-a", source, v.path("src"))
	harmonium(t, "quota", v.dir, "--wait")
	if used := du(t, v.store); used > 60*mib {
		t.Errorf("the store takes %d", used)
	}
	refused(t, "nothing more can be contracted", "quota", v.dir, "0", "--wait")
	if used, plain := du(t, v.store), du(t, source); used > plain*33/100 {
		t.Errorf("at quota 0 the store takes %d, and the tree %d", used, plain)
	}
	v.remount()
	succeed(t, "diff", "-r", source, v.path("src"))
}

func TestTheFootprintIsWhatDuSays(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		v.fill(20, 300*kib)
		for _, change := range []string{
			"true", "harmonium contract 00*", "cat 001 002 >both", "ln 011 link; mkdir d; ln -s $(seq -s/ 90) d/long", "rm 012 003; truncate -s 5000 013 004",
			"fallocate -l 3M big", "(cd d; touch $(seq 900))", "rm -r d",
		} {
			shell(t, v.dir, change)
			eventually(t, "after "+change+" status equals du", func() bool { return v.status().Footprint == du(t, v.store) })
		}
	})
}

func TestWritersWaitForContraction(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, append(flags, "--quota", "16M")...)
		for i := range 100 {
			v.write(fmt.Sprint(i), []byte(strings.Repeat(fmt.Sprintln("line", i), mib/8)))
			// Beyond the quota are the file being written, and those whose release is still on its way.
			if used := du(t, v.store); used > 20*mib {
				t.Fatalf("after %d files the store takes %d", i+1, used)
			}
		}
	})
}

func TestTheLeastRecentlyUsedGoFirstAndTheMostRecentComeBack(t *testing.T) {
	v := mounted(t)
	content := func(i int) []byte { return []byte(strings.Repeat(fmt.Sprintf("%07d\n", i), mib/8)) }
	for i := range 30 {
		v.write(fmt.Sprint(i), content(i))
	}
	hot := []int{3, 17, 0, 9}
	for _, i := range hot {
		v.expect(fmt.Sprint(i), content(i))
	}
	v.remount() // the order outlasts it
	hotResident := func() bool {
		states := v.states()
		for _, i := range hot {
			if states[fmt.Sprint(i)] != "resident" {
				return false
			}
		}
		return states["1"] == "contracted" && states["20"] == "contracted"
	}
	if harmonium(t, "quota", v.dir, "12M", "--wait"); !hotResident() {
		t.Fatal(v.states())
	}
	refused(t, "exceeded", "quota", v.dir, "0", "--wait")
	harmonium(t, "quota", v.dir, "12M")
	eventually(t, "the hot files are back", hotResident)
	if used := du(t, v.store); used > 12*mib {
		t.Errorf("the store takes %d", used)
	}
	v.remount("--quota", "none")
	eventually(t, "everything is back", func() bool { return v.status().Contracted == 0 })
}

func TestAQuotaThatCannotBeMet(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, append(flags, "--quota", "8M")...)
		v.write("noise", noise(1, 12*mib))
		refused(t, `exceeded by .* 1 incompressible file \(12.0 MiB\)`, "quota", v.dir, "--wait")
		if s := v.status(); s.Objects != 0 || len(s.Attention) != 1 {
			t.Errorf("%+v", s)
		}
		must(t, os.Remove(v.path("noise")))

		v.remount("--hard")
		for i := range 40 { // five times the quota, but it shrinks
			v.write(fmt.Sprint(i), []byte(strings.Repeat(fmt.Sprintln(i), mib/3)))
		}
		if err := os.WriteFile(v.path("noise"), noise(1, 12*mib), 0o644); !errors.Is(err, unix.EDQUOT) {
			t.Errorf("a write beyond a hard quota: %v", err)
		}
		if used := du(t, v.store); used > 8*mib+256*kib || used < 5*mib {
			t.Errorf("the store takes %d", used)
		}
		v.expect("17", []byte(strings.Repeat("17\n", mib/3)))
		must(t, os.Remove(v.path("noise")))
		v.write("noise", noise(1, 4*mib))
	})
}

func TestMinFree(t *testing.T) {
	disk := newLoopDisk(t, "128M")
	v := newVolume(t, disk.dir)
	v.mount("--min-free", "40M")
	for i := range 40 {
		v.write(fmt.Sprint(i), []byte(strings.Repeat(fmt.Sprintln(i), mib/3)))
	}
	if s := v.status(); s.Contracted > 0 {
		t.Fatalf("%+v", s)
	}
	shell(t, disk.dir, "fallocate -l 55M neighbour")
	eventually(t, "the volume has made way", func() bool {
		var st unix.Statfs_t
		return unix.Statfs(disk.dir, &st) == nil && st.Bavail*4096 >= 40*mib
	})
}

func TestEqualContentIsStoredOnce(t *testing.T) {
	v := mounted(t)
	for _, name := range []string{"a", "b", "c"} {
		v.write(name+".text", text(1, 4*mib))
		v.write(name+".noise", noise(2, 3*mib))
	}
	v.write("lone", noise(3, 3*mib))
	v.contract("a.text", "b.text", "c.text", "a.noise", "b.noise", "c.noise")
	if s := v.status(); s.Objects > 5*mib+512*kib || v.states()["lone"] != "resident" {
		t.Errorf("%+v, %v", s, v.states())
	}
	shell(t, v.dir, "rm a.* b.*")
	refused(t, "exceeded", "quota", v.dir, "0", "--wait")
	v.remount()
	v.expect("c.text", text(1, 4*mib))
	v.expect("c.noise", noise(2, 3*mib))
}

func TestDeadObjectsAreReclaimed(t *testing.T) {
	v := mounted(t)
	v.fill(100, 100*kib)
	v.contract("000")
	full := v.status().Objects
	shell(t, v.dir, "rm 0[0-3]?; for f in 0[4-7]?; do : >$f; done")
	eventually(t, "the packs have shrunk", func() bool { return v.status().Objects < full/4 })
	v.expect("099", text(99, 100*kib))
	shell(t, v.dir, "rm *")
	eventually(t, "the packs are gone", func() bool { return len(v.packs()) == 0 })
}

func TestAFileLargerThanTheQuotaIsReadThrough(t *testing.T) {
	v := mounted(t, "--quota", "12M")
	want := []byte(strings.Repeat("0123456789abcde\n", 40*mib/16) + "end")
	v.write("f", want)
	v.contract("f")
	v.expect("f", want)
	if used := du(t, v.store); used > 12*mib {
		t.Errorf("the store takes %d", used)
	}
}

func TestOtherFileSystems(t *testing.T) {
	for _, mkfs := range []string{"mkfs.xfs", "mkfs.btrfs"} {
		t.Run(mkfs, func(t *testing.T) {
			v := newVolume(t, newLoopDisk(t, "320M", mkfs).dir)
			v.mount()
			shell(t, v.dir, "for i in 1 2 3 4; do seq 200000 >>log; done; fallocate -n -l 9M log; cp log ../log")
			v.contract("log")
			if used := du(t, v.store+"/files"); used > 64*kib {
				t.Errorf("a placeholder takes %d", used)
			}
			v.remount("--quota", "20M", "--hard")
			output, _ := run(t, "dd", "if=/dev/urandom", "of="+v.path("noise"), "bs=64k", "count=480")
			if used := du(t, v.store); !strings.Contains(output, "quota exceeded") || used > 20*mib+256*kib {
				t.Errorf("the store takes %d: %s", used, output)
			}
			shell(t, v.dir, "cmp log ../log")
		})
	}
}

func TestAHardQuotaDropsNothingWrittenThroughAMapping(t *testing.T) {
	v := mounted(t, "--quota", "3M", "--hard", "--no-passthrough")
	want := noise(1, 8*mib)
	f, err := os.Create(v.path("f"))
	must(t, err, f.Truncate(8*mib))
	mapping, err := unix.Mmap(int(f.Fd()), 0, 8*mib, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	copy(mapping, want)
	must(t, unix.Munmap(mapping), f.Close())
	v.remount()
	v.expect("f", want)
}
