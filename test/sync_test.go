package test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestChangesSyncByThemselves(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		rig.NeedTools(t, "python3")
		all := replicas(t, flags, "*", "*")
		a, b := all[0], all[1]
		step := func(on *vol, script string) {
			t.Helper()
			shell(t, on.dir, script)
			eventually(t, "both have what came of "+script, func() bool {
				same, _ := run(t, "sh", "-c", `for d in "$0" "$1"; do cd "$d"; find . -mindepth 1 \( -type d -printf '%p %m\n' \) -o -printf '%p %m %s %T@\n' | sort | sha1sum; done | uniq | wc -l`, a.dir, b.dir)
				return same == "1\n"
			})
			level(b)
			expectAlike(a, b)
		}
		a.write("big", noise(1, 3*mib))
		a.write("odd \xff\nname", text(1, 10))
		step(a, `mkdir -p d/e empty locked; echo one > d/e/x; echo in > locked/in; chmod 555 locked; : > nothing; ln -s d/e link; ln -s /nowhere dangling
			{ truncate -s 9M sparse; echo middle | dd of=sparse bs=1M seek=4 conv=notrunc status=none; } 3>sparse
			echo two > old; touch -d '1969-07-20 20:17:40.5' old; chmod 400 old`)
		inode := shell(t, b.dir, "stat -c %i d/e/x big")
		step(a, `mv d moved; mv big moved/big; harmonium tag moved rating=4 tags+=sea; chmod 700 empty; touch -d 2001-01-01 moved/big`)
		if shell(t, b.dir, "stat -c %i moved/e/x moved/big") != inode || len(b.trash()) > 0 {
			t.Fatalf("a rename has made new files, or filled the trash: %q", b.trash())
		}
		step(b, `echo more >> moved/e/x; echo new > t; mv t nothing; ln -sfn moved link; rmdir empty; echo file > empty; rm dangling; mkdir dangling
			chmod 755 locked; echo again > locked/in; echo too > locked/too; chmod 555 locked; harmonium tag moved/big rating=
			python3 -c 'import mmap; f = open("moved/big", "r+b"); m = mmap.mmap(f.fileno(), 0); m[5:8] = b"abc"; m.close(); f.close()'`)
		step(a, `rm -r moved; ln sparse twin`)
		if got := fmt.Sprint(a.trash(), b.trash()); got != "[dangling link locked/in moved/big moved/e/x nothing] [moved/big moved/e/x]" {
			t.Fatal(got)
		}
		harmonium(t, "trash", "restore", b.path("moved"))
		harmonium(t, "trash", "restore", a.path("locked/in"))
		level(a)
		a.expect("moved/e/x", []byte("one\nmore\n"))
		b.expect("locked/in", []byte("in\n"))
		expectAlike(a, b)

		harmonium(t, "trash", "empty", a.dir, b.dir)
		eventually(t, "nothing is kept that nobody needs", func() bool {
			return len(a.cellar())+len(b.cellar()) == 0 && a.syncStatus().Held+b.syncStatus().Held == 0
		})
		if s := a.syncStatus(); s.Fragments != 1 || len(s.OnlyHere)+len(s.Problems)+len(s.Conflicts) > 0 || s.Replicas[0].Bytes > 2*kib {
			t.Fatalf("%+v", s)
		}
	})
}

func TestThreeDevicesWithTheirOwnFiltersAndQuotasConverge(t *testing.T) {
	all := replicas(t, nil, "*", "*", `kind == "photo" && rating >= 4`)
	nas, laptop, frame := all[0], all[1], all[2]
	harmonium(t, "quota", laptop.dir, "6M")
	harmonium(t, "quota", frame.dir, "0")
	for i := range 6 {
		laptop.write(fmt.Sprintf("photos/%d.jpg", i), noise(uint64(i), 2*mib))
		harmonium(t, "tag", laptop.path(fmt.Sprintf("photos/%d.jpg", i)), fmt.Sprint("rating=", i))
	}
	laptop.write("notes/todo", []byte("first\n"))
	level(laptop, frame)
	harmonium(t, "quota", laptop.dir, "--wait") // nobody lends disk, and noise does not shrink
	frame.expectNames("photos photos/4.jpg photos/5.jpg")

	// Each works alone.
	edits := map[*vol]string{
		nas:    `echo nas > notes/todo; harmonium tag photos/1.jpg rating=5; rm photos/0.jpg`,
		laptop: `echo laptop > notes/todo; harmonium tag photos/4.jpg rating=2; harmonium tag photos/1.jpg place=sea; echo edit > photos/0.jpg`,
		frame:  `echo stray > photos/note.txt; mv photos/5.jpg photos/best.jpg`,
	}
	for _, v := range all {
		v.unmount()
	}
	for _, v := range all {
		v.mount()
		shell(t, v.dir, edits[v])
		if level(v); len(v.syncStatus().OnlyHere) == 0 {
			t.Fatal("its changes are said to be elsewhere")
		}
		v.unmount()
	}
	for _, v := range all {
		v.mount()
	}
	level(nas, laptop, frame, frame)
	expectAlike(nas, laptop)
	frame.expectNames("photos photos/1.jpg photos/best.jpg")
	conflicts := nas.syncStatus().Conflicts
	if len(conflicts) != 1 || !strings.HasPrefix(conflicts[0].Path, "notes/todo.conflict-a-") || !strings.Contains(harmonium(t, "tag", frame.path("photos/1.jpg")), "place=sea rating=5") {
		t.Fatal(conflicts)
	}
	laptop.expect(conflicts[0].Path, []byte("nas\n"))
	nas.expect("notes/todo", []byte("laptop\n"))
	nas.expect("photos/0.jpg", []byte("edit\n"))
	nas.expect("photos/note.txt", []byte("stray\n"))
	if slices.Contains(frame.trash(), "photos/4.jpg") {
		t.Fatal("leaving a filter was taken for a delete")
	}

	harmonium(t, "sync", "filter", frame.dir, `place == "sea" || ext == "txt" || rating == 3`)
	level(frame)
	frame.expectNames("photos photos/1.jpg photos/3.jpg photos/note.txt")
	nas.expect("photos/best.jpg", noise(5, 2*mib))
	laptop.unmount()
	if frame.states()["photos/3.jpg"] != "contracted" {
		t.Fatal(frame.states())
	}
	frame.expect("photos/3.jpg", noise(3, 2*mib))
	harmonium(t, "fsck", "--deep", frame.dir)
	harmonium(t, "set", frame.dir, "read_timeout=2s")
	nas.unmount()
	if _, err := os.ReadFile(frame.path("photos/1.jpg")); err == nil || !strings.Contains(harmonium(t, "explain", frame.path("photos/1.jpg")), "unreachable") {
		t.Fatal(err)
	}
}

func TestAWriterKeepsWhatOthersStillNeed(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		all := replicas(t, flags, "*", "*")
		a, b := all[0], all[1]
		harmonium(t, "quota", b.dir, "0")
		names := []string{"appended", "deleted", "emptied", "mapped", "replaced", "squeezed"}
		for i, name := range names {
			a.write(name, text(uint64(i), 700*kib))
		}
		level(a)
		harmonium(t, "contract", a.path("squeezed"))
		shell(t, a.dir, `echo more >> appended; rm deleted; : > emptied; echo new > t; mv t replaced; echo over > squeezed
			python3 -c 'import mmap; r = open("mapped"); f = open("mapped", "r+b"); m = mmap.mmap(f.fileno(), 0); f.close(); m[5:8] = b"ABC"; m.close()'`)
		level(a)
		a.crash()
		a.mount()
		b.remount()
		for i, name := range names {
			harmonium(t, "trash", "restore", b.path(name))
			b.expect(name, text(uint64(i), 700*kib))
		}
	})
}

func TestAnEditMovesOnlyItsChunksAndARenameNone(t *testing.T) {
	a, b := device(t, "a", "0"), device(t, "b", "0")
	proxy := a.behindProxy()
	harmonium(t, "peer", "start", b.dir, "--advertise", "127.0.0.1:1") // so every connection is b's
	a.admit(b)
	harmonium(t, "sync", "start", a.dir)
	harmonium(t, "sync", "start", b.dir)
	data := noise(1, 16*mib)
	a.write("d/large", data)
	moved := func(most int64, script string) {
		t.Helper()
		before := proxy.Sent.Load() + proxy.Received.Load()
		shell(t, a.dir, script)
		level(b)
		if bytes := proxy.Sent.Load() + proxy.Received.Load() - before; bytes > most || b.status().Contracted > 0 {
			t.Fatalf("%s moved %d bytes", script, bytes)
		}
		expectAlike(a, b)
	}
	moved(17*mib, "true")
	moved(100*kib, "mv d e; cp e/large copy")
	moved(700*kib, "echo edit | dd of=e/large bs=1M seek=5 conv=notrunc status=none")
	if proxy.Received.Load() < 16*mib {
		t.Fatal("the content has gone another way")
	}
}

func TestCrossedMovesAndClashesEndInOneTree(t *testing.T) {
	all := replicas(t, nil, "*", "*")
	a, b := all[0], all[1]
	shell(t, a.dir, `mkdir x y gone; chmod 750 gone; echo 1 > x/1; echo 2 > y/2; echo 3 > gone/3`)
	level(a)
	b.unmount()
	outside := tempDir(t)
	shell(t, a.dir, `mv x y/; rm -r gone; echo file > clash; ln -s `+outside+` trap`)
	a.unmount()
	b.mount()
	shell(t, b.dir, `mv y x/; echo 4 > gone/4; mkdir clash trap; echo in > clash/in; echo in > trap/in`)
	a.mount()
	level(a, b)
	expectAlike(a, b)
	conflicts := a.syncStatus().Conflicts
	if escaped, _ := os.ReadDir(outside); len(conflicts) != 2 || len(escaped) > 0 {
		t.Fatal(conflicts, escaped)
	}
	a.expectNames(fmt.Sprintf("clash clash/in %s gone gone/4 trap trap/in %s x x/y x/y/2 y y/x y/x/1", conflicts[0].Path, conflicts[1].Path))
}

func TestAStoreThatIsEmptiedOrRolledBackDeletesNothing(t *testing.T) {
	rig.NeedTools(t, "rsync")
	all := replicas(t, nil, "*", "*")
	a, b := all[0], all[1]
	shell(t, b.dir, `mkdir -p d/empty; echo 1 > d/1; ln -s d link; : > nothing`)
	level(b)
	b.unmount()
	snapshot := filepath.Join(tempDir(t), "snapshot")
	succeed(t, "cp", "-a", b.store, snapshot)
	for i, damage := range []func(){
		func() { shell(t, b.store, `rm -r files/*; rm -r catalog`) },
		func() { succeed(t, "rsync", "-aHX", "--inplace", "--delete", snapshot+"/", b.store+"/") }, // it stays the same device
		func() { must(t, disk.RemoveTree(filepath.Join(b.store, "sync"))) },
		func() { shell(t, b.store, `echo junk > sync/CURRENT`) },
	} {
		b.mount()
		shell(t, b.dir, fmt.Sprintf("echo %d > before%[1]d", i))
		level(b)
		b.unmount()
		want := a.names() + " z"
		damage()
		a.unmount()
		b.mount()
		b.write("z", fmt.Append(nil, i))
		eventually(t, "z has a version", func() bool { return len(b.syncStatus().OnlyHere) > 0 })
		a.mount()
		level(b, a)
		a.expectNames(want)
		expectAlike(a, b)
		must(t, os.Remove(a.path("z")))
		if level(a); len(a.trash()) > 0 {
			t.Fatal(i, a.trash())
		}
		b.unmount()
	}
}

func TestWhatDoesNotTravel(t *testing.T) {
	a, reader, blind := replicas(t, nil, "*")[0], device(t, "reader", "0"), device(t, "blind", "0")
	harmonium(t, "peer", "join", reader.dir, a.invite("--read-only"))
	harmonium(t, "peer", "join", blind.dir, a.invite("--storage-only"))
	refused(t, "cannot sync", "sync", "start", blind.dir)
	refused(t, "only a full member", "peer", "invite", reader.dir)
	harmonium(t, "sync", "start", a.dir, "--ignore", "*.tmp", "--ignore", "/build/")
	harmonium(t, "sync", "start", reader.dir)
	a.write("broken.jpg", append([]byte("\xff\xd8\xff\xe1\x00\x20Exif\x00\x00MM\x00*\xff\xff"), noise(1, 100)...))
	a.write("broken.mp3", append([]byte("ID3\x03\x00\x00\x7f\x7f\x7f\x7fTIT2\xff\xff\xff\xff"), noise(1, 100)...))
	shell(t, a.dir, `mkdir -p build src/build; echo 1 > build/out; echo 2 > src/build/in; echo 3 > src/x.tmp; mkfifo pipe; echo id > suid; chmod 6755 suid
		echo one > in; harmonium derive out --from in -- sh -c 'tr a-z A-Z < in'; harmonium motif create made.gz gzip source=in`)
	eventually(t, "the derived files have come", func() bool {
		level(a)
		return strings.Contains(reader.names(), "made.gz")
	})
	reader.expectNames("broken.jpg broken.mp3 in made.gz out src src/build src/build/in suid")
	reader.expect("out", []byte("ONE\n"))
	if mode := shell(t, reader.dir, "stat -c %a suid"); mode != "755\n" || strings.Contains(harmonium(t, "motif", "list", reader.dir), "command") {
		t.Fatal(mode)
	}

	shell(t, reader.dir, `echo mine > own; echo changed > in; rm suid`)
	level(reader, a)
	a.expect("in", []byte("one\n"))
	if _, err := os.Stat(a.path("own")); !os.IsNotExist(err) || len(reader.syncStatus().OnlyHere) != 2 || !strings.Contains(reader.names(), "suid") {
		t.Fatal(err, reader.syncStatus(), reader.names())
	}
	a.write("in", []byte("two\n"))
	a.expect("out", []byte("TWO\n"))
	level(a, reader)
	reader.expect("in", []byte("two\n"))
	reader.expect("out", []byte("TWO\n"))
	if kept := shell(t, reader.dir, "cat in.conflict-reader-*"); kept != "changed\n" {
		t.Fatal(kept)
	}
}

func TestStoppingHandsEverythingOn(t *testing.T) {
	all := replicas(t, nil, "*", "*", `ext == "jpg"`)
	a, b, c := all[0], all[1], all[2]
	harmonium(t, "quota", b.dir, "0")
	harmonium(t, "quota", c.dir, "0")
	a.write("a.jpg", text(1, mib))
	c.write("c.jpg", text(2, mib))
	level(a, c)
	harmonium(t, "contract", c.dir)
	refused(t, "first run harmonium sync stop", "peer", "leave", a.dir)
	b.unmount()
	refused(t, "that b cannot do without", "sync", "stop", a.dir)
	b.mount()
	harmonium(t, "sync", "stop", a.dir)
	if _, err := os.Stat(filepath.Join(a.store, "cellar")); !os.IsNotExist(err) {
		t.Fatal(err)
	}
	must(t, os.Remove(a.path("a.jpg")))
	a.unmount()
	level(b, c)
	if s := c.syncStatus(); !slices.ContainsFunc(s.Replicas, func(r replica) bool { return r.Name == "b" && r.Parent }) {
		t.Fatalf("%+v", s)
	}
	harmonium(t, "sync", "stop", c.dir)
	for _, v := range []*vol{b, c} {
		v.unmount()
	}
	for _, v := range []*vol{b, c} {
		v.mount()
		v.expect("a.jpg", text(1, mib))
		v.expect("c.jpg", text(2, mib))
		v.unmount()
	}
}

func TestAWrongCopyIsPassedOver(t *testing.T) {
	all := replicas(t, nil, "*", "*", "*")
	a, b, c := all[0], all[1], all[2]
	harmonium(t, "quota", c.dir, "0")
	data := noise(1, 2*mib)
	a.write("f", data)
	level(a, c)
	for _, rotten := range []*vol{a, b} {
		path := filepath.Join(rotten.store, "files", "f")
		rot := func(content []byte) {
			info, err := os.Stat(path)
			must(t, err)
			rotten.unmount()
			must(t, os.WriteFile(path, content, 0o644), unix.UtimesNano(path, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, unix.NsecToTimespec(info.ModTime().UnixNano())}))
			rotten.mount()
		}
		rot(bytes.Repeat([]byte("x"), len(data)))
		c.remount()
		c.expect("f", data)
		rot(data)
	}
}

func TestADirectoryKeepsItsModeAndItsUsers(t *testing.T) {
	all := replicas(t, nil, "*", "*")
	a, b := all[0], all[1]
	harmonium(t, "sync", "start", b.dir, "--ignore", "*.tmp")
	shell(t, a.dir, `mkdir -p d/e trashed/in edited; chmod 700 trashed edited; chmod 750 trashed/in; for f in d/e/1 d/2 trashed/in/3 edited/4 both; do echo $f > $f; done`)
	level(a)
	inode := shell(t, b.dir, "echo mine > d/e/x.tmp; stat -c %i d d/e")
	shell(t, a.dir, `mkdir new; mv d new/; rm -r trashed`)
	level(a)
	b.expectNames("both edited edited/4 new new/d new/d/2 new/d/e new/d/e/1 new/d/e/x.tmp")
	if shell(t, b.dir, "rm new/d/e/x.tmp; stat -c %i new/d new/d/e") != inode {
		t.Fatal("the directories have been made anew")
	}
	b.unmount()
	shell(t, a.dir, `rm -r edited; chmod 640 both; harmonium tag both tags+=sea; harmonium sync now .`)
	a.unmount()
	b.mount()
	shell(t, b.dir, `echo more >> edited/4; chmod 604 both; harmonium tag both tags+=sun; harmonium trash restore trashed`)
	a.mount()
	level(a, b)
	expectAlike(a, b)
	if got := shell(t, a.dir, "stat -c %a trashed trashed/in edited both; harmonium tag both"); got != "700\n750\n700\n600\nboth: tags=sea,sun\n" || len(a.syncStatus().Conflicts) > 0 {
		t.Fatal(got, a.names())
	}
}

func TestAHoldLeavesAReplicaThatStopsAlthoughThereIsAnother(t *testing.T) {
	all := replicas(t, nil, "*", "*", "*")
	a, b, c := all[0], all[1], all[2]
	c.write("f", noise(1, mib))
	level(c, a, b)
	harmonium(t, "quota", c.dir, "0")
	c.contract("f")
	if a.syncStatus().Held == 0 || b.syncStatus().Held == 0 {
		t.Fatal("it has not two holds")
	}
	harmonium(t, "sync", "stop", a.dir)
	a.unmount()
	c.expect("f", noise(1, mib))
}

// The shim's news dies with it, so all that tells a delete from an emptied store must be on disk.
func TestADeleteThatACrashFollowsStaysADelete(t *testing.T) {
	all := replicas(t, nil, "*", "*")
	a, b := all[0], all[1]
	shell(t, a.dir, `for f in plain appended emptied replaced labelled moved; do echo $f >$f; done`)
	level(a)
	must(t, unix.Kill(a.runtimePID, unix.SIGSTOP))
	shell(t, a.dir, `echo >>appended; : >emptied; echo >new; mv new replaced; chmod 600 labelled; echo >>moved; mv moved there
		rm plain appended emptied replaced labelled`)
	a.crash()
	if err := unix.Kill(a.runtimePID, unix.SIGKILL); !errors.Is(err, unix.ESRCH) { // the kernel continues a stopped orphan, with SIGHUP
		must(t, err)
	}
	a.mount()
	level(a, b)
	a.expectNames("there")
	b.expectNames("there")
}

// A filtered replica hands its deletes to its parent, and keeps none.
func TestANameThatIsMadeAnewIsNoConflictWithItsPast(t *testing.T) {
	all := replicas(t, nil, "*", "*", `ext != "iso"`)
	parent, away, writer := all[0], all[1], all[2]
	shell(t, writer.dir, `echo old | tee mine >theirs`)
	level(writer, away)
	away.unmount()
	must(t, os.Remove(writer.path("mine")), os.Remove(parent.path("theirs")))
	level(writer, parent, writer)
	parent.unmount()
	shell(t, writer.dir, `echo new | tee mine >theirs`)
	away.mount()
	level(writer, away)
	away.expectNames("mine theirs")
	away.expect("mine", []byte("new\n"))
}
