package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// furnish gives a volume one of everything.
func (v *vol) furnish() {
	v.t.Helper()
	rig.NeedTools(v.t, "setfacl", "python3")
	v.scatter(12, 2*mib)
	for i := range 300 {
		v.write(fmt.Sprintf("src/%d/file %d", i%7, i), text(uint64(i), 100+i*37))
	}
	v.write("odd \xff\nname", text(1, 10))
	shell(v.t, v.dir, `
		mkdir -p empty/deeper locked; : > nothing; echo kept > locked/in; mkfifo pipe
		ln -s src/0 link; ln -s /nowhere dangling; ln f1 src/twin; ln f1 empty/twin
		truncate -s 40M sparse; echo middle | dd of=sparse bs=1M seek=20 conv=notrunc status=none
		python3 -c 'import os; [os.setxattr(n, k, v) for n in ("f2", "src", ".") for k, v in (("user.note", b"\0hi"), ("user.harm", b"own"), ("user.none", b""))]'
		setfacl -m u:12345:r f3; setfacl -d -m u:12345:rx empty
		chmod 4755 f4; chmod 400 f5; chmod 555 locked; chmod 1777 empty/deeper
		touch -d '1969-07-20 20:17:40.123456789' f6; touch -h -d 2001-01-01 link src
		if [ $(id -u) = 0 ]; then chown 1234:5678 f7 src/1; chown -h 7:8 dangling; mknod null c 1 3; fi
		echo one > in; harmonium derive out --from in -- sh -c 'tr a-z A-Z < in'
		harmonium derive lean --from f8 -- head -c 1500000 f8; harmonium contract lean; harmonium pin src/2`)
}

func TestALostDeviceIsRecovered(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		a, b, c := device(t, "a", "10M", append(flags, "--quota", "10M")...), device(t, "b", "200M"), device(t, "c", "200M")
		a.admit(b, c)
		a.furnish()
		want, key := a.portrait(), a.keyFile()
		harmonium(t, "quota", a.dir, "--wait")
		a.backUp("--copies", "2")
		a.lose()
		b.unmount()

		d := device(t, "a", "0", append(flags, "--quota", "10M")...)
		refused(t, "alone in its group", "recover", d.dir, "--device", "a", "--key-file", key)
		c.admit(d)
		refused(t, "no device has recovered a", "peer", "remove", d.dir, "a", "--lost", "--release")
		refused(t, "c is up", "peer", "remove", d.dir, "c", "--lost", "--release")
		refused(t, "not the key of a", "recover", d.dir, "--device", "a", "--key-file", c.keyFile())
		refused(t, "no other device", "recover", d.dir, "--device", "z", "--key-file", key)
		refused(t, "needs an empty volume", "recover", mounted(t).withFile(c).dir, "--device", "a", "--key-file", key)
		if _, err := os.Stat(d.path("f0")); !os.IsNotExist(err) { // the kernel remembers that
			t.Fatal(err)
		}
		if out := harmonium(t, "recover", d.dir, "--device", "A", "--key-file", key); !strings.Contains(out, "Not heard from: b") {
			t.Fatal(out)
		}
		d.expectPortrait(want)
		b.mount()
		eventually(t, "the recovery has heard from b", func() bool { return !d.needs("recovery") })
		harmonium(t, "peer", "remove", d.dir, "a", "--lost", "--release")
		c.unmount()
		d.remount()
		d.expectPortrait(want)
		if len(b.shelved("*.lease")) > 0 || !strings.Contains(harmonium(t, "explain", d.path("src/2/file 2")), "pinned") {
			t.Fatalf("b has the leases %v, or the pin is lost", b.shelved("*.lease"))
		}
		d.write("in", []byte("two\n"))
		d.expect("out", []byte("TWO\n"))
		harmonium(t, "fsck", "--deep", d.dir)

		// The heir can be lost in its turn, and a full member has the key.
		c.mount()
		want = d.portrait()
		d.backUp()
		d.lose()
		e := device(t, "e", "0")
		b.admit(e)
		harmonium(t, "recover", e.dir, "--device", "a")
		e.expectPortrait(want)
	})
}

// withFile joins a group, and is not empty.
func (v *vol) withFile(inviter *vol) *vol {
	v.write("mine", nil)
	harmonium(v.t, "peer", "start", v.dir, "--name", "other", "--listen", anyPort)
	inviter.admit(v)
	return v
}

func TestRecoveryFromARemoteAlone(t *testing.T) {
	onEveryBackEnd(t, func(t *testing.T, far *site) {
		a := mounted(t, "--quota", "10M")
		refused(t, "nowhere to back up to", "backup", "start", a.dir)
		far.add(a, "far")
		a.furnish()
		want, key := a.portrait(), a.keyFile()
		a.backUp()
		refused(t, "copies is 2, and there is a place for 1", "backup", "now", a.startedWith("--copies", "2"))
		a.lose()

		b := mounted(t, "--quota", "10M")
		far.add(b, "other")
		refused(t, "the name that it had", "recover", b.dir, "--key-file", key)
		harmonium(t, "remote", "remove", b.dir, "other")
		far.add(b, "far")
		refused(t, "key is needed", "recover", b.dir, "--device", "a")
		harmonium(t, "recover", b.dir, "--device", "a", "--key-file", key)
		b.expectPortrait(want)
		b.remount()
		shell(t, b.dir, "rm f0")
		harmonium(t, "recover", b.dir, "--key-file", key) // that only reports
		want = b.portrait()
		b.backUp()
		harmonium(t, "remote", "takeover", b.dir, "far", "--others-are-gone")
		harmonium(t, "fsck", "--deep", b.dir)
		b.lose()

		c := newVolume(t, tempDir(t))
		c.mount()
		far.add(c, "far")
		c.unmount()
		harmonium(t, "recover", c.dir, "--key-file", key)
		c.mount()
		if c.expectPortrait(want); strings.Contains(want, "./f0 ") {
			t.Fatal("a deleted file came back")
		}
	})
}

func (v *vol) startedWith(flags ...string) string {
	harmonium(v.t, append([]string{"backup", "start", v.dir}, flags...)...)
	return v.dir
}

func TestAMemberThatReturnsLaterBringsTheNewestVersions(t *testing.T) {
	a, b, c := device(t, "a", "0"), device(t, "b", "100M"), device(t, "c", "100M")
	a.admit(b, c)
	for _, name := range []string{"same", "edited", "deleted", "both", "mine", "moved", "dir/gone"} {
		a.write(name, []byte("old "+name))
	}
	a.backUp()
	b.unmount()
	shell(t, a.dir, "echo new > edited; echo new > both; echo new > added; rm -r deleted mine dir; mv moved there; ln -s same dir")
	refused(t, "not complete.*b is unreachable", "backup", "now", a.dir)
	key := a.keyFile()
	a.lose()
	c.unmount()
	b.mount()

	d := device(t, "d", "0")
	b.admit(d)
	harmonium(t, "recover", d.dir, "--device", "a", "--key-file", key)
	d.expect("edited", []byte("old edited"))
	shell(t, d.dir, "echo here > both; echo here > mine")
	d.remount()
	c.mount()
	eventually(t, "the newer backup is merged", func() bool { return !d.needs("waits for") })
	want := "./added new\n./both here\n./both.recovered new\n./edited new\n./mine here\n./same old same\n./there old moved\n./dir\n"
	if got := shell(t, d.dir, `for f in $(find . -type f | sort); do echo $f $(cat $f); done; find . -type l`); got != want {
		t.Fatal(got)
	}
	noticed := d.needs(`"both": another version has its name`)
	if refused(t, `"both": another version has its name`, "recover", d.dir); !noticed || d.needs("another version") {
		t.Fatal("the notice never came, or does not end")
	}
}

func TestRecoverySaysWhatIsMissing(t *testing.T) {
	a, b, c := device(t, "a", "0"), device(t, "b", "100M"), device(t, "c", "0")
	a.admit(b, c)
	a.write("early", noise(1, 2*mib))
	a.backUp("--copies", "1")
	harmonium(t, "peer", "start", c.dir, "--lend", "10G")
	a.write("late", noise(2, mib))
	harmonium(t, "backup", "now", a.dir)
	key := a.keyFile()
	a.lose()
	b.unmount()
	c.unmount()

	// The request waits for a member that has a backup, and then for the one that has the rest.
	d := device(t, "d", "0")
	c.mount()
	c.admit(d)
	c.unmount()
	refused(t, "goes on by itself", "recover", d.dir, "--device", "a", "--key-file", key)
	c.mount()
	eventually(t, "the tree is there", func() bool { _, err := os.Stat(d.path("late")); return err == nil })
	refused(t, "(?s)missing: early.*1 file is nowhere within reach", "recover", d.dir)
	d.expect("late", noise(2, mib))
	b.mount()
	harmonium(t, "recover", d.dir)
	d.expect("early", noise(1, 2*mib))
}

type backupStatus struct {
	Complete     bool
	Destinations []struct {
		Current bool
		Items   int
	}
}

func (v *vol) backedUp(items int) bool {
	var s backupStatus
	must(v.t, json.Unmarshal([]byte(harmonium(v.t, "backup", "status", "--json", v.dir)), &s))
	return s.Complete && s.Destinations[0].Current && s.Destinations[0].Items == items
}

func TestBackupsFollowChangesByThemselves(t *testing.T) {
	a, b, c, d := device(t, "a", "0"), device(t, "b", "100M"), device(t, "c", "100M"), device(t, "d", "100M")
	a.admit(b, c, d)
	a.configure("", "[[rule]]\nitems = 'name == \"f0\"'\nbackup = 'high'\n[[rule]]\nitems = 'name == \"f1\"'\nbackup = 'none'\n[[rule]]\nitems = 'name == \"f2\"'\nremotes = []")
	harmonium(t, "backup", "start", a.dir, "--delay", "1s")
	lent := func() int64 { return (b.lent() + c.lent() + d.lent()) / mib }
	for i, want := range []int64{3 * 4, 3 * 4, 3 * 4, 3*4 + 2*4} {
		a.write(fmt.Sprint("f", i), noise(uint64(i), 4*mib))
		eventually(t, fmt.Sprint("the peers have ", want, " MiB"), func() bool { return a.backedUp(1+i/3) && lent() == want })
	}
	if held := a.peers()["b"].Held; held != 0 {
		t.Fatalf("a backup has made holds of %d", held)
	}

	// Contraction turns a lease into a hold, and sends nothing.
	harmonium(t, "contract", a.path("f3"))
	if p := a.peers(); p["b"].Held+p["c"].Held+p["d"].Held < 8*mib || lent() != 20 {
		t.Fatalf("%+v", p)
	}
	shell(t, a.dir, "rm f0")
	eventually(t, "the deletion has spread", func() bool { return a.backedUp(1) && lent() == 8 })
	harmonium(t, "backup", "stop", a.dir, "--erase")
	eventually(t, "the backup is gone", func() bool { return len(b.shelved("*.head*"))+len(c.shelved("*.head*"))+len(d.shelved("*.head*")) == 0 })
	a.remount()
	a.expect("f3", noise(3, 4*mib))
}

func TestABackupSeesEveryKindOfChange(t *testing.T) {
	a, far := mounted(t), directorySite(t)
	far.add(a, "far")
	a.write("f", noise(1, mib))
	a.backUp("--delay", "1s")
	for _, change := range []string{
		"printf X | dd of=f conv=notrunc status=none", "touch -r f /tmp/$$.t; printf Y | dd of=f conv=notrunc status=none; touch -r /tmp/$$.t f; rm /tmp/$$.t",
		"chmod 600 f", "mv f g", "python3 -c 'import os; os.setxattr(\"g\", \"user.a\", b\"1\")'", "harmonium pin g",
		"python3 -c 'import mmap; f = open(\"g\", \"r+b\"); m = mmap.mmap(f.fileno(), 0); f.close(); m[5:6] = b\"Z\"'",
	} {
		heads := func() string { return shell(t, far.data, "ls */*.head | tail -1") }
		eventually(t, "the backup is current", func() bool { return a.backedUp(1) })
		before := heads()
		shell(t, a.dir, change)
		eventually(t, change+" is backed up", func() bool { return a.backedUp(1) && heads() != before })
	}
	b := mounted(t)
	far.add(b, "far")
	harmonium(t, "recover", b.dir, "--key-file", a.keyFile())
	b.expectPortrait(a.portrait())
}

func TestABackupWaitsForPower(t *testing.T) {
	supply := tempDir(t)
	battery := func(status, capacity string) {
		shell(t, supply, fmt.Sprintf("mkdir -p BAT0; cd BAT0; echo Battery > type; echo %s > status; echo %s > capacity", status, capacity))
	}
	battery("Discharging", "5")
	b := device(t, "b", "100M")
	t.Setenv("HARMONIUM_POWER_SUPPLY", supply)
	a := device(t, "a", "0")
	a.admit(b)
	a.write("f", noise(1, mib))
	harmonium(t, "backup", "start", a.dir, "--delay", "1s")
	eventually(t, "it says why", func() bool { return a.needs("battery is low") })
	if power := b.peers()["a"].Power; b.lent() > 0 || power == nil || *power != 0 {
		t.Fatalf("b keeps %d, and sees the power %v", b.lent(), power)
	}
	battery("Charging", "6")
	eventually(t, "it goes on", func() bool { return a.backedUp(1) })
}

func TestADatabaseIsRecovered(t *testing.T) {
	b, dir := device(t, "b", "200M"), filepath.Join(tempDir(t), "db")
	join := func(dir, name string) {
		harmonium(t, "peer", "start", dir, "--name", name, "--listen", anyPort)
		harmonium(t, "peer", "join", dir, b.invite())
	}
	db := openDatabase(t, dir, harmkv.Options{})
	join(dir, "db")
	fillDatabase(t, db, 100, noise)
	small := map[string]string{"": "no key", "empty": "", "\xff\xffharmkv\x00i": "reserved", "magic": "\xf8\x8dHarmKV\x1a\xc1!", ".": "dot"}
	for key, value := range small {
		must(t, db.Put([]byte(key), []byte(value), nil))
	}
	must(t, db.Derive([]byte("back"), harmkv.Motif{Template: "reverse", Inputs: [][]byte{[]byte("key1")}}))
	harmonium(t, "quota", dir, "4M", "--wait")
	harmonium(t, "backup", "start", dir)
	harmonium(t, "backup", "now", dir)
	key := (&vol{t: t, dir: dir}).keyFile()
	must(t, db.Close(), disk.RemoveTree(dir))

	v := device(t, "v", "0")
	b.admit(v)
	refused(t, "of a HarmKV database", "recover", v.dir, "--device", "db", "--key-file", key)
	harmonium(t, "peer", "leave", v.dir)

	must(t, openDatabase(t, dir, harmkv.Options{}).Close())
	join(dir, "new")
	harmonium(t, "recover", dir, "--device", "db", "--key-file", key)
	db = openDatabase(t, dir, harmkv.Options{})
	expectDatabase(t, db, 100, noise)
	small["back"] = string(reversed(noise(1, 100*kib)))
	for key, value := range small {
		if got, err := db.Get([]byte(key), nil); err != nil || string(got) != value {
			t.Fatalf("%q: %.20q, %v", key, got, err)
		}
	}
	must(t, db.Put([]byte("key1"), []byte("abc"), nil))
	if got, err := db.Get([]byte("back"), nil); err != nil || !bytes.Equal(got, []byte("cba")) {
		t.Fatalf("%.20q, %v", got, err)
	}
}

func TestWhatARuleKeepsAtOnePlaceComesFromThereHoweverLate(t *testing.T) {
	a, b, far := device(t, "a", "0"), device(t, "b", "100M"), directorySite(t)
	a.admit(b)
	far.add(a, "far")
	a.configure("", "[[rule]]\nitems = 'name == \"private\"'\nremotes = ['far']")
	a.write("dir/private", noise(1, mib))
	a.write("dir/public", noise(2, mib))
	a.backUp()
	want, key := a.portrait(), a.keyFile()
	a.lose()
	d := device(t, "d", "0")
	b.admit(d)
	far.add(d, "far")
	far.hideBackup(true)
	if out := harmonium(t, "recover", d.dir, "--device", "a", "--key-file", key); !strings.Contains(out, "Rules kept 1 file out") || !strings.Contains(out, `remote "far"`) {
		t.Fatal(out)
	}
	far.hideBackup(false)
	eventually(t, "the rest has come", func() bool { return !d.needs("recovery") })
	d.expectPortrait(want)
}

// hideBackup puts a link to itself in the place of each head, so that reading it fails as an outage does.
func (s *site) hideBackup(hide bool) {
	script := `for h in */*.head; do mv $h $h.away; ln -s ${h#*/} $h; done`
	if !hide {
		script = `for h in */*.head.away; do mv $h ${h%.away}; done`
	}
	shell(s.t, s.data, script)
}

func TestABackupSaysWhenARuleLeavesOutAnInput(t *testing.T) {
	a, far := mounted(t), directorySite(t)
	far.add(a, "far")
	a.configure("", "[[rule]]\nitems = 'name == \"in\"'\nbackup = 'none'")
	a.write("in", noise(1, mib))
	shell(t, a.dir, "harmonium derive out --from in -- cat in; harmonium contract out")
	refused(t, `"out" is not backed up.*keeps an input`, "backup", "now", a.startedWith())
	shell(t, a.dir, "harmonium pin out; harmonium expand out")
	harmonium(t, "backup", "now", a.dir)
}

func TestALiveStoreOutranksATrialRecovery(t *testing.T) {
	a, far := mounted(t), directorySite(t)
	far.add(a, "far")
	a.write("f", []byte("old"))
	a.backUp()
	recovered := func() *vol {
		v := mounted(t)
		far.add(v, "far")
		harmonium(t, "recover", v.dir, "--key-file", a.keyFile())
		return v
	}
	trial := recovered()
	trial.backUp()
	trial.unmount()
	a.write("f", []byte("new"))
	harmonium(t, "backup", "now", a.dir)
	recovered().expect("f", []byte("new"))
}

// The capture is driven by hand here, so that each change falls between taking the names and describing them.
func TestACaptureMissesNoFileThatIsMoved(t *testing.T) {
	v := mounted(t)
	shim, ctx := rpc.Shim(filepath.Join(v.store, "shim.sock")), t.Context()
	defer shim.Close()
	for _, change := range []string{"mv old/* new; rmdir old", "mv old zz", "mv old/f new/g", "cp old/f t; mv t old/f", "mv old/f t; rmdir old; mv t old"} {
		shell(t, v.dir, "rm -rf *; mkdir old new; echo precious > old/f")
		must(t, shim.Do(ctx, func(s wire.Shim, _ []byte) error { return s.Capture(ctx, true) }))
		shell(t, v.dir, change)
		nodes, err := rpc.Call(ctx, shim, func(s wire.Shim) ([]*wire.Node, error) { return s.Captured(ctx) })
		if err != nil || len(nodes) != 4 || string(nodes[3].Name) != "old/f" || nodes[3].Size != 9 {
			t.Errorf("%s: %v, %v", change, nodes, err)
		}
	}
}
