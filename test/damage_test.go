package test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// damages are ways to spoil a pack, given as $0.
var damages = map[string]string{
	"a wrong byte": `printf '\377\376' | dd of="$0" bs=1 seek=5000 conv=notrunc`,
	"cut short":    `truncate -s 5000 "$0"`,
	"missing":      `rm "$0"`,
}

func (v *vol) expectEIO(name string) {
	v.t.Helper()
	if data, err := os.ReadFile(v.path(name)); !errors.Is(err, unix.EIO) {
		v.t.Fatalf("%s: read %d bytes, %v", name, len(data), err)
	}
}

func TestADamagedObjectFailsOnlyItsOwnFiles(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			v := mounted(t)
			v.write("victim", text(1, 2*mib))
			v.contract("victim")
			pack := v.packs()[0]
			v.write("sound", text(2, 2*mib))
			v.contract("sound")
			v.unmount()
			backup := filepath.Join(tempDir(t), "pack")
			succeed(t, "cp", pack, backup)
			succeed(t, "sh", "-c", damage, pack)
			refused(t, "victim: .*damaged", "fsck", v.dir)
			v.mount()
			v.expectEIO("victim")
			v.expect("sound", text(2, 2*mib))
			if explanation := harmonium(t, "explain", v.path("victim")); !strings.Contains(explanation, "damaged") || len(v.status().Attention) == 0 {
				t.Errorf("%s%+v", explanation, v.status())
			}
			refused(t, "1 file cannot come back", "fsck", "--deep", "--repair", v.dir)
			refused(t, "victim", "eject", v.dir)
			if _, err := os.OpenFile(v.path("victim"), os.O_RDWR, 0); !errors.Is(err, unix.EIO) {
				t.Errorf("an open for writing: %v", err)
			}
			succeed(t, "cp", backup, pack)
			harmonium(t, "fsck", "--repair", v.dir)
			v.expect("victim", text(1, 2*mib))
		})
	}
}

func TestNothingIsContractedOnTheStrengthOfADamagedCopy(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			v := mounted(t)
			v.write("f", text(1, 2*mib))
			v.contract("f")
			harmonium(t, "expand", v.dir)
			succeed(t, "sh", "-c", damage, v.packs()[0])
			v.contract("f")
			v.remount()
			v.expect("f", text(1, 2*mib))
		})
	}
}

func TestADamagedCatalogLosesNothing(t *testing.T) {
	for _, damage := range []string{
		"rm -r catalog", "rm catalog/CURRENT", "rm catalog/MANIFEST*", "for f in catalog/*; do seq 500 >$f; done",
		"for f in catalog/*.ldb; do seq 50 | dd of=$f bs=1 seek=20 conv=notrunc; done", "rm catalog/*.ldb", "truncate -s 0 catalog/*",
	} {
		v := mounted(t)
		v.fill(20, 100*kib)
		v.contract("000", "019")
		harmonium(t, "pin", v.path("007"))
		v.remount()
		v.unmount()
		shell(t, v.store, damage)
		v.mount("--quota", "0")
		refused(t, "1 pinned file", "quota", v.dir, "--wait")
		v.unmount()
		shell(t, v.store, damage+" || true")
		if output := harmonium(t, "fsck", "--repair", "--deep", v.dir); !strings.Contains(output, "items catalogued: 20") {
			t.Errorf("%s: %s", damage, output)
		}
		v.mount()
		for i := range 20 {
			v.expect(fmt.Sprintf("%03d", i), text(uint64(i), 100*kib))
		}
		if log := shell(t, v.store, "ls catalog"); !strings.Contains(log, "CURRENT") {
			t.Errorf("%s: the catalog was not rebuilt: %s", damage, log)
		}
	}
}

func TestADamagedPlaceholderNeverReadsAsZeros(t *testing.T) {
	for name, damage := range map[string]func(path string, record []byte) error{
		"a flipped flag": func(path string, record []byte) error {
			record[1] ^= 1
			return unix.Setxattr(path, "user.harm", record, 0)
		},
		"a short record": func(path string, record []byte) error { return unix.Setxattr(path, "user.harm", record[:20], 0) },
		"another size":   func(path string, _ []byte) error { return os.Truncate(path, 9000) },
	} {
		t.Run(name, func(t *testing.T) {
			v := mounted(t)
			v.write("f", text(1, 50*kib))
			v.contract("f")
			v.unmount()
			backing, record := filepath.Join(v.store, "files/f"), make([]byte, 100)
			n, err := unix.Getxattr(backing, "user.harm", record)
			must(t, err, damage(backing, record[:n]))
			v.mount("--quota", "0")
			v.expectEIO("f")
			refused(t, "f: .*damaged", "fsck", v.dir)
			if run(t, "harmonium", "quota", v.dir, "--wait"); len(v.packs()) == 0 {
				t.Error("its content was reclaimed")
			}
			v.write("f", text(2, 100))
			v.remount()
			v.expect("f", text(2, 100))
		})
	}
}

func TestACopiedStoreMounts(t *testing.T) {
	v := mounted(t)
	v.fill(5, 700*kib)
	shell(t, v.dir, "ln 001 link; mkdir keep; harmonium pin keep")
	v.contract("001")
	want := survey(t, v.dir)
	v.contract("001")
	v.unmount()

	twin := newVolume(t, tempDir(t))
	succeed(t, "cp", "-r", v.store, twin.store)
	refused(t, "lost its extended attributes", "mount", twin.dir)
	succeed(t, "rm", "-r", twin.store)
	succeed(t, "cp", "-a", v.store, twin.store)
	twin.mount()
	if got := survey(t, twin.dir); got != want {
		t.Errorf("the copy has\n%s\nthe original\n%s", got, want)
	}
	twin.write("keep/later", text(9, 9000))
	refused(t, "pinned", "contract", twin.path("keep/later"))
}

func TestFilesChangedInTheStoreWhileUnmounted(t *testing.T) {
	v := mounted(t)
	v.write("f", text(1, 9000))
	v.contract("f")
	harmonium(t, "expand", v.dir)
	v.unmount()
	// Even an edit that keeps the size and the time is not undone by the old copy.
	shell(t, v.store+"/files", "touch -r f ../time; printf edit | dd of=f conv=notrunc; touch -r ../time f; seq 5000 >new; ln new ../../outside; cp -a f twin")
	v.mount()
	refused(t, "new: .*hard link outside", "contract", v.dir)
	v.remount()
	for _, name := range []string{"f", "twin"} {
		v.expect(name, append([]byte("edit"), text(1, 9000)[4:]...))
	}
	shell(t, v.dir, "seq 5000 | cmp - ../outside")
}

// interrupt runs harmonium again and again, killing it a little later each time, until done holds.
func interrupt(t *testing.T, done func() bool, args ...string) {
	for delay := time.Millisecond; !done(); delay += delay/8 + time.Millisecond {
		var output strings.Builder
		command := exec.Command("harmonium", args...)
		command.Stderr = &output
		must(t, command.Start())
		timer := time.AfterFunc(delay, func() { _ = command.Process.Kill() })
		if _ = command.Wait(); timer.Stop() && command.ProcessState.ExitCode() != 0 {
			t.Fatalf("harmonium %q: %s", args, &output)
		}
	}
}

func TestAnInterruptedAdoptOrEjectFinishes(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := newVolume(t, tempDir(t))
		for i := range 400 {
			v.write(fmt.Sprintf("d%03d/f", i), text(uint64(i), 5000))
		}
		shell(t, v.dir, "ln d001/f link; chmod 444 d*[0-4]/f; chmod 555 d*[13579]; chmod 750 .")
		want := survey(t, v.dir)
		refused(t, "--adopt", "mount", v.dir)
		moved := func() bool {
			entries, _ := os.ReadDir(v.store + "/files")
			return len(entries) > 100
		}
		interrupt(t, moved, append([]string{"mount", "--adopt", "--foreground", v.dir}, flags...)...)
		v.mount("--adopt")
		if got := survey(t, v.dir); got != want {
			t.Fatalf("adopted:\n%s\nwant:\n%s", got, want)
		}
		v.contract("d000/f")
		v.unmount()
		shell(t, v.store, "touch .harmonium-probe-1") // as a mount leaves when it is killed early
		interrupt(t, func() bool {
			entries, _ := os.ReadDir(v.store)
			return len(entries) == 0
		}, "eject", v.dir)
		if got := survey(t, v.dir); got != want || shell(t, v.dir, "stat -c %a .") != "750\n" {
			t.Fatalf("ejected:\n%s\nwant:\n%s", got, want)
		}
	})
}

func TestAStoreOnAnotherDisk(t *testing.T) {
	disk := newLoopDisk(t, "64M")
	v := newVolume(t, tempDir(t))
	v.store = filepath.Join(disk.dir, strings.Repeat("a long, odd name ", 10))
	v.write("first", nil)
	refused(t, "another file system", "mount", v.dir, "--adopt", "--store", v.store)
	must(t, os.Remove(v.path("first")))
	v.mount("--store", v.store)
	v.fill(5, 700*kib)
	shell(t, v.dir, "ln 001 link; truncate -s 20M 002")
	want := survey(t, v.dir)
	v.contract("001")
	v.unmount()
	succeed(t, "umount", disk.dir)
	refused(t, "attach its disk", "mount", v.dir)
	disk.mount()
	v.mount()
	harmonium(t, "eject", v.dir)
	v.ended()
	if _, err := os.Stat(v.store); survey(t, v.dir) != want || du(t, v.dir) > 4*mib || err == nil {
		t.Errorf("ejected:\n%s\nwant:\n%s", survey(t, v.dir), want)
	}
}

func TestWhatTheMachineLacksIsNamed(t *testing.T) {
	needRoot(t)
	rig.NeedTools(t, "unshare", "setpriv")
	const asUser = "setpriv --reuid 65534 --regid 65534 --clear-groups "
	for script, want := range map[string]string{
		"mount -t ramfs none disk; harmonium mount v --store disk/s":                                      "lacks extended attributes.*--store",
		"mount -t tmpfs none /dev; harmonium mount v":                                                     "/dev/fuse is missing.*modprobe",
		"touch /tmp/f; chmod 600 /tmp/f; mount --bind /tmp/f /dev/fuse; " + asUser + "harmonium mount v":  "/dev/fuse cannot be opened.*chmod",
		"touch /tmp/f; mount --bind /tmp/f $(realpath /bin/fusermount3); " + asUser + "harmonium mount v": "fusermount3 is missing.*fuse3",
		"touch /tmp/f; mount --bind /tmp/f /etc/fuse.conf; " + asUser + "harmonium mount --allow-other v": "user_allow_other",
	} {
		dir := tempDir(t)
		shell(t, dir, "mkdir disk; chmod 777 .")
		script = strings.ReplaceAll(script, "/tmp/f", filepath.Join(dir, "disk/f"))
		output, code := run(t, "unshare", "--mount", "sh", "-ec", `cd "$0"; `+script, dir)
		if left := shell(t, dir, "ls -A"); code != 1 || !regexp.MustCompile(want).MatchString(output) || left != "disk\n" {
			t.Errorf("%s: exit status %d, %s, leaving %q", script, code, output, left)
		}
	}
}

func TestAPartlyCopiedStoreKeepsItsObjects(t *testing.T) {
	v := mounted(t, "--quota", "0")
	v.write("d/f", text(1, 900*kib))
	v.write("deleted", text(2, 900*kib))
	v.contract("d/f")
	must(t, os.Remove(v.path("deleted")))
	away := func(expectHeld bool) {
		t.Helper()
		output, _ := run(t, "harmonium", "quota", v.dir, "--wait")
		if strings.Contains(output, "vanished from the store while it was not mounted: 1") != expectHeld {
			t.Fatal(output)
		}
	}
	v.unmount()
	shell(t, v.store, "mv files/d ../aside")
	v.mount()
	away(true)
	refused(t, "still a volume.*vanished", "eject", v.dir)
	v.crash()
	v.mount()
	away(true)
	v.unmount()
	shell(t, v.store, "mv ../aside files/d")
	v.mount()
	away(false)
	v.expect("d/f", text(1, 900*kib))
	v.unmount()
	shell(t, v.store, "rm -r files/d")
	harmonium(t, "fsck", "--repair", v.dir)
	v.mount()
	if away(false); len(v.packs()) > 0 {
		t.Error("its objects are still there")
	}
}

// Without birth times, a new file on a reused inode has the identity of the old one.
func TestAProofIsNotTakenForALaterFile(t *testing.T) {
	v := newVolume(t, newLoopDisk(t, "64M", "mkfs.ext4", "-I", "128").dir)
	v.mount()
	shim := rpc.Shim(v.store + "/shim.sock")
	defer shim.Close()
	must(t, shim.Do(t.Context(), func(shim wire.Shim, _ []byte) error {
		look := func(content []byte) *wire.Item {
			v.write("f", content)
			var entries []*wire.Entry
			eventually(t, "it is released", func() bool {
				entries, _ = shim.Browse(t.Context(), []byte("f"), false, nil)
				return !entries[0].Item.Open
			})
			return entries[0].Item
		}
		old := look(text(1, 9000))
		must(t, os.Remove(v.path("f")))
		eventually(t, "it is forgotten", func() bool { return v.status().Items == 0 })
		if later := look(text(2, 9000)); later.ID != old.ID {
			t.Fatal("the identity was not reused, so this tests nothing")
		}
		hash := object.Sum(text(1, 9000))
		refusals, err := shim.Contract(t.Context(), []*wire.Proof{{Item: old.ID, Generation: old.Generation, Hash: hash[:]}})
		if len(refusals) != 1 {
			t.Error("the old proof was accepted")
		}
		return err
	}))
	v.expect("f", text(2, 9000))
}

func TestOtherMountsAreNoticed(t *testing.T) {
	needRoot(t)
	v := newVolume(t, tempDir(t))
	v.write("data/f", text(1, 9000))
	hold := func(script string) (end func()) {
		command := exec.Command("unshare", "--mount", "sh", "-c", script+"; echo; exec cat", v.dir)
		in, _ := command.StdinPipe()
		out, _ := command.StdoutPipe()
		must(t, command.Start())
		_, _ = out.Read(make([]byte, 1))
		return func() { _, _ = in.Close(), command.Wait() }
	}
	end := hold(`mount --bind "$0/data" /mnt`)
	defer end()
	refused(t, `also mounted at /mnt in the mount namespace of "(cat|sh)"`, "mount", "--adopt", v.dir)
	end()
	v.mount("--adopt")
	end = hold("true")
	defer end()
	refused(t, "still mounted at .* in the mount namespace", "unmount", v.dir)
	v.ended()
	end()
	v.mount()
}
