package test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestPosixSuite(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, append(flags, "--quota", "0")...)
		v.churn()
		for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
			// That one wants a process's own fcntl locks to conflict, which POSIX forbids. See TestLocks.
			if name != "FcntlFlockLocksFile" {
				t.Run(name, func(t *testing.T) {
					must(t, os.Mkdir(v.path(name), 0o755))
					posixtest.All[name](t, v.path(name))
				})
			}
		}
	})
}

func TestLocks(t *testing.T) {
	v := mounted(t)
	v.write("f", text(1, 10*kib))
	v.contract("f")
	must(t, os.Link(v.path("f"), v.path("g")))
	f, err := os.OpenFile(v.path("f"), os.O_RDWR, 0)
	must(t, err)
	defer f.Close()
	g, err := os.OpenFile(v.path("g"), os.O_RDWR, 0)
	must(t, err)
	defer g.Close()
	must(t, unix.Flock(int(f.Fd()), unix.LOCK_EX), unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 10}))
	for _, err := range []error{
		unix.Flock(int(g.Fd()), unix.LOCK_SH|unix.LOCK_NB),
		unix.FcntlFlock(g.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 5, Len: 10}),
	} {
		if !errors.Is(err, unix.EAGAIN) {
			t.Errorf("a conflicting lock: %v", err)
		}
	}
	must(t, unix.FcntlFlock(g.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 10}), f.Close())
	must(t, unix.Flock(int(g.Fd()), unix.LOCK_EX|unix.LOCK_NB))
}

// observe returns all that a program can learn of a file without reading it, from the shim and not the kernel's cache.
func observe(t *testing.T, path string) string {
	t.Helper()
	var st unix.Statx_t
	must(t, unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_FORCE_SYNC|unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS, &st))
	return fmt.Sprint(st.Ino, st.Size, st.Blocks, st.Mode, st.Uid, st.Gid, st.Nlink, st.Atime, st.Mtime, st.Ctime, xattrs(path))
}

func xattrs(path string) []string {
	list, value := make([]byte, 4*kib), make([]byte, 4*kib)
	n, err := unix.Llistxattr(path, list)
	all := []string{fmt.Sprint(err)}
	for name := range strings.SplitSeq(string(list[:max(n, 0)]), "\x00") {
		if name != "" {
			length, err := unix.Lgetxattr(path, name, value)
			all = append(all, fmt.Sprintf("%s=%q,%v", name, value[:max(length, 0)], err))
		}
	}
	slices.Sort(all)
	return all
}

func TestProgramsCannotTell(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		contents := map[string][]byte{}
		for i, mode := range []uint32{0o644, 0o444, 0o4755, 0o2555, 0o1600} {
			for _, size := range []int{100, 200 * kib, 3 * mib} {
				name := fmt.Sprintf("%o-%d", mode, size)
				contents[name] = text(uint64(i), size)
				v.write(name, contents[name])
				if i == 1 {
					must(t, unix.Setxattr(v.path(name), "user.harm", noise(1, 500), 0), os.Link(v.path(name), v.path(name+".link")))
				}
				must(t, unix.Chmod(v.path(name), mode))
				if i%2 == 0 {
					must(t, unix.UtimesNano(v.path(name), []unix.Timespec{{Sec: -1e6, Nsec: 5}, {Sec: 1e10, Nsec: 123456789}}))
				}
			}
		}
		names, before := slices.Collect(maps.Keys(contents)), map[string]string{}
		for _, name := range names {
			before[name] = observe(t, v.path(name))
		}
		readAll := func() {
			for name, data := range contents {
				v.expect(name, data)
			}
		}
		contract := func() { v.contract(names...) }
		remount := func() { v.remount() }
		for i, step := range []func(){
			contract, readAll, contract, remount, readAll, remount, contract,
			func() { harmonium(t, "pin", v.dir) },
			func() { harmonium(t, "unpin", v.dir) },
			contract,
			func() { shell(t, v.dir, ": <>644-100 <>644-3145728") }, // open for writing, but not written
			contract, readAll, v.crash,
		} {
			time.Sleep(5 * time.Millisecond) // more than a tick of the clock that stamps files
			if step(); v.shimPID == 0 {
				v.mount()
			}
			for _, name := range names {
				if after := observe(t, v.path(name)); after != before[name] {
					t.Fatalf("step %d: %s\nwas %s\nnow %s", i, name, before[name], after)
				}
			}
		}
	})
}

func TestRealChangesMoveCtimeWithoutExpanding(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		v.write("f", text(1, 9000))
		v.contract("f")
		ctime := func() string { return shell(t, v.dir, "stat -c %z f") }
		for _, change := range []string{"chmod 640 f", "touch -d 2001-01-01 f", "ln f g", "rm g", "mv f g; mv g f", "chgrp $(id -g) f"} {
			before := ctime()
			time.Sleep(15 * time.Millisecond)
			shell(t, v.dir, change)
			after := ctime()
			if v.remount(); after == before || ctime() != after || v.states()["f"] != "contracted" {
				t.Errorf("%s: ctime %s, then %s, then %s; %s", change, before, after, ctime(), v.states()["f"])
			}
		}
		if got := shell(t, v.dir, "stat -c '%a %.10y' f"); got != "640 2001-01-01\n" {
			t.Error(got)
		}
		v.expect("f", text(1, 9000))
	})
}

func TestAMappingOutlivesItsDescriptor(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, append(flags, "--quota", "0")...)
		stop := v.churn()
		for _, size := range []int{8 * kib, 2 * mib} {
			for _, writable := range []bool{false, true} {
				name, want := fmt.Sprint(size, writable), text(uint64(size), size)
				v.write(name, want)
				flag, protection := os.O_RDONLY, unix.PROT_READ
				if writable {
					flag, protection = os.O_RDWR, unix.PROT_READ|unix.PROT_WRITE
				}
				f, err := os.OpenFile(v.path(name), flag, 0)
				must(t, err)
				mapping, err := unix.Mmap(int(f.Fd()), 0, size, protection, unix.MAP_SHARED)
				must(t, err, f.Close())
				for round := range 3 {
					v.tryToContract(name)
					if writable {
						mapping[round*1000], want[round*1000] = '!', '!'
					}
					if !bytes.Equal(mapping, want) {
						t.Fatalf("%s: the mapping has wrong bytes", name)
					}
					v.expect(name, want)
				}
				must(t, unix.Munmap(mapping))
				eventually(t, name+" is contracted", func() bool { return v.states()[name] == "contracted" })
				v.expect(name, want)
			}
		}
		stop()
	})
}

func TestAnUnlinkedFileStaysReadable(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, append(flags, "--quota", "0")...)
		want := text(1, 3*mib)
		v.write("f", want)
		v.contract("f")
		f, err := os.Open(v.path("f"))
		must(t, err, os.Remove(v.path("f")))
		defer f.Close()
		run(t, "harmonium", "quota", v.dir, "--wait") // reclaims whatever it can
		got := make([]byte, len(want))
		if _, err := f.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("wrong bytes (%v)", err)
		}
		must(t, f.Close())
		eventually(t, "its objects are reclaimed", func() bool { return len(v.packs()) == 0 })
	})
}

func TestNamesOfAnyBytesAndDepth(t *testing.T) {
	v := mounted(t)
	names := []string{"\xff\xfe", "new\nline", "-rf", " ", "é", "e\u0301", "\x1b[2J", strings.Repeat("n", 255)}
	for i, name := range names {
		v.write(name, text(uint64(i), 5000))
	}
	if err := os.WriteFile(v.path(strings.Repeat("n", 256)), nil, 0o644); !errors.Is(err, unix.ENAMETOOLONG) {
		t.Errorf("a name of 256 bytes: %v", err)
	}
	const descend = `d=$(printf 'd%.0s' {1..200}); for i in {1..30}; do mkdir -p $d; cd -P $d; done; `
	shell(t, v.dir, descend+"seq 5000 >deep")
	v.contract()
	v.remount()
	if s := v.status(); s.Contracted != len(names)+1 {
		t.Errorf("%+v", s)
	}
	if listing := harmonium(t, "ls", "-R", v.dir); strings.Count(listing, "\n") != len(names)+1 || strings.Contains(listing, "\x1b") {
		t.Errorf("%q", listing)
	}
	for i, name := range names {
		v.expect(name, text(uint64(i), 5000))
	}
	shell(t, v.dir, descend+"seq 5000 | cmp - deep")
}

func TestUnreadableModesDoNotHideFiles(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		names := []string{"none", "write", "shut/f", "shut/sub/f", "blind/f"}
		for i, name := range names {
			v.write(name, text(uint64(i), 9000))
		}
		shell(t, v.dir, "chmod 0 none; chmod 200 write")
		v.contract(names...)
		shell(t, v.dir, "chmod 0 shut; chmod 100 blind")
		v.remount("--quota", "0")
		run(t, "harmonium", "quota", v.dir, "--wait")
		v.expect("blind/f", text(4, 9000))
		if got := shell(t, v.dir, "stat -c %a none write shut blind | xargs; chmod -R u+rwx ."); got != "0 200 0 100\n" {
			t.Error(got)
		}
		for i, name := range names {
			v.expect(name, text(uint64(i), 9000))
		}
	})
}

func TestHolesStayHoles(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		const size = 200 << 30
		f, err := os.Create(v.path("f"))
		must(t, err)
		for _, offset := range []int64{8 * kib, 5<<30 - 4*kib, size - 64*kib} {
			_, err := f.WriteAt(text(uint64(offset), 16*kib), offset)
			must(t, err)
		}
		must(t, f.Truncate(size), f.Close())
		extents := func() (found []string) {
			f, err := os.Open(v.path("f"))
			must(t, err)
			defer f.Close()
			for end := int64(0); ; {
				start, err := f.Seek(end, unix.SEEK_DATA)
				if err != nil {
					return found
				}
				end, _ = f.Seek(start, unix.SEEK_HOLE)
				data := make([]byte, min(end-start, mib))
				_, err = f.ReadAt(data, start)
				found = append(found, fmt.Sprint(start, end, bytes.Equal(data, text(uint64(start), 16*kib)), err))
			}
		}
		before := extents()
		v.contract("f")
		if after := extents(); len(before) != 3 || !slices.Equal(before, after) || du(t, v.store) > 6*mib {
			t.Errorf("extents %v, then %v; the store takes %d", before, after, du(t, v.store))
		}
	})
}

func TestAReplacedFileIsAlwaysThere(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, append(flags, "--quota", "0")...)
		v.churn()
		v.write("f", bytes.Repeat([]byte{1}, 9000))
		done := make(chan struct{})
		var readers sync.WaitGroup
		defer readers.Wait()
		defer close(done)
		for range 3 {
			readers.Go(func() {
				for {
					data, err := os.ReadFile(v.path("f"))
					if err != nil || len(data) != 9000 || bytes.Count(data, data[:1]) != 9000 || data[0] == 0 {
						t.Errorf("read %d bytes, %v", len(data), err)
						return
					}
					select {
					case <-done:
						return
					default:
					}
				}
			})
		}
		for i := range 300 {
			v.write("new", bytes.Repeat([]byte{byte(1 + i%200)}, 9000))
			must(t, os.Rename(v.path("new"), v.path("f")))
		}
	})
}

func TestOtherUsersGetTheUsualRules(t *testing.T) {
	rig.NeedTools(t, "setfacl")
	for _, flags := range [][]string{{"--allow-other"}, {"--allow-other", "--no-passthrough"}, {"--allow-other", "--hard"}} {
		needRoot(t)
		v, plain := mounted(t, flags...), tempDir(t)
		var results []string
		for _, dir := range []string{v.dir, plain} {
			shell(t, dir, `mkdir -m 1777 open; mkdir -m 2777 group; chgrp 123 group; mkdir -m 777 inherit; setfacl -dm o::rwx inherit
				for f in secret granted write trunc reopen; do seq 3000 >open/$f; done
				chmod 600 open/secret open/granted; setfacl -m u:65534:r open/granted; chmod 6777 open/write open/trunc open/reopen`)
			if dir == v.dir {
				v.contract("open/secret", "open/write")
			}
			output, _ := rig.AsNobody(exec.Command("sh", "-c", `cd "$0"; cat open/secret; tail -1 open/granted; rm -f open/secret; touch denied
				echo x >open/mine; mkdir group/sub; echo x >group/mine; ln -s x open/link; echo x >inherit/mine
				echo x >>open/write; truncate -s 5 open/trunc; : >open/reopen
				stat -c '%n %a %u %g' open/* group/* inherit/*`, dir)).CombinedOutput()
			results = append(results, string(output))
		}
		if results[0] != results[1] || !strings.Contains(results[1], "open/write 777") {
			t.Errorf("with %v, the volume:\n%s\na plain folder:\n%s", flags, results[0], results[1])
		}
	}
}

// The kernel puts a write in its cache before it asks the shim, and some kernels leave it there when that refuses.
func TestARefusedWriteDoesNotShow(t *testing.T) {
	for cause, refuse := range map[error]func(*vol, *loopDisk){
		unix.EDQUOT: func(v *vol, _ *loopDisk) { harmonium(v.t, "set", v.dir, "hard=true", "quota=0") },
		unix.ENOSPC: func(_ *vol, disk *loopDisk) { disk.fill("filler") },
	} {
		t.Run(cause.Error(), func(t *testing.T) {
			disk := newLoopDisk(t, "32M")
			v := newVolume(t, disk.dir)
			v.mount("--no-passthrough")
			f, err := os.Create(v.path("f"))
			must(t, err, f.Truncate(8*mib))
			defer f.Close()
			want := make([]byte, 8*mib)
			v.expect("f", want)
			refuse(v, disk)
			for offset := 100; err == nil; offset += 10_000 {
				var written int
				data := noise(uint64(offset), 10_000)
				written, err = f.WriteAt(data, int64(offset))
				copy(want[offset:], data[:written])
			}
			if !errors.Is(err, cause) {
				t.Fatal(err)
			}
			eventually(t, "the open file has only what was written", func() bool {
				got := make([]byte, len(want))
				_, err := f.ReadAt(got, 0)
				return err == nil && bytes.Equal(got, want)
			})
			v.expect("f", want)
		})
	}
}
