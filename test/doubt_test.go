package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

// In these tests something is not known, or no longer true, and nothing may be given up on the strength of it.

func TestABackupOutlastsPoliciesThatCannotBeRead(t *testing.T) {
	far, a := directorySite(t), device(t, "a", "0")
	far.add(a, "far")
	a.write("f", noise(1, mib))
	a.backUp("--delay", "1s")
	key := a.keyFile()
	a.unmount()
	must(t, os.WriteFile(a.store+"/devices/group.json", []byte(`{"version": 2}`), 0o600))
	a.mount()
	refused(t, "until the group's policies can be read", "backup", "now", a.dir)
	a.lose()
	far.recovered(key).expect("f", noise(1, mib))
}

// recovered returns a new volume with the backup that is at the remote "far".
func (s *site) recovered(key string) *vol {
	s.t.Helper()
	v := mounted(s.t)
	s.add(v, "far")
	harmonium(s.t, "recover", v.dir, "--key-file", key)
	return v
}

func TestABackupKeepsAFileThatAVetoCannotJudge(t *testing.T) {
	far, a := directorySite(t), household(t, "a")[0]
	far.add(a, "far", "--attr", "cloud=true")
	a.apply(policy("not in the cloud", `tag.private`, "cloud", `copies = "none"`))
	a.write("f", noise(1, mib))
	level(a)
	a.backUp()
	key := a.keyFile()
	a.unmount()
	must(t, unix.Setxattr(a.store+"/files/f", "user.harm", []byte("damaged"), 0))
	a.mount()
	refused(t, `"f" is not backed up as it is now`, "backup", "now", a.dir)
	a.lose()
	far.recovered(key).expect("f", noise(1, mib))
}

func TestNoReplicaGivesUpItsCopyForOneThatIsGone(t *testing.T) {
	for name, lose := range map[string]func(a *vol, far *site){
		"a remote that is down": func(_ *vol, far *site) { far.down(true) },
		"a pack that is gone":   func(_ *vol, far *site) { hide(t, far.packs()) },
	} {
		t.Run(name, func(t *testing.T) {
			all, far := replicas(t, nil, "*", "*"), directorySite(t)
			a, b := all[0], all[1]
			far.add(a, "far")
			a.configure("", "[[rule]]\nitems = 'true'\nremotes = ['far']")
			a.write("f", noise(1, 2*mib))
			level(a, b)
			harmonium(t, "expand", b.dir)
			a.contract("f")
			lose(a, far)
			run(t, "harmonium", "contract", b.dir)
			b.remount()
			b.expect("f", noise(1, 2*mib))
		})
	}
}

// dropTable takes a table out of the settings of a volume that is not mounted, as a user might.
func (v *vol) dropTable(name string) {
	v.t.Helper()
	path := filepath.Join(v.store, "harmonium.toml")
	settings, err := os.ReadFile(path)
	table := regexp.MustCompile(`(?m)^\[` + name + `\]\n(^[^\[\n].*\n|^\n)*`)
	if must(v.t, err); !table.Match(settings) {
		v.t.Fatalf("there is no [%s] in:\n%s", name, settings)
	}
	must(v.t, os.WriteFile(path, table.ReplaceAll(settings, nil), 0o600))
}

func TestAReplicaDoesNotStopWithTheOnlyVersionOfAFileThatItIgnores(t *testing.T) {
	all := replicas(t, nil, "*", `ext != "iso"`)
	nas, laptop := all[0], all[1]
	harmonium(t, "sync", "start", nas.dir, "--ignore", "*.iso", "--ignore", "*.tmp")
	laptop.write("wanted.tmp", text(1, 100))
	laptop.write("x.iso", text(2, mib))
	level(laptop, nas, laptop)
	refused(t, `"x.iso" is ignored here`, "sync", "stop", nas.dir)
	harmonium(t, "sync", "start", laptop.dir, "--filter", "*")
	level(laptop, nas, laptop)
	harmonium(t, "sync", "stop", nas.dir)
	laptop.expect("x.iso", text(2, mib))
}

func TestAReplicaWhoseNetworkingIsOffIsNotEjected(t *testing.T) {
	a := replicas(t, nil, "*")[0]
	a.unmount()
	a.dropTable("sync")
	a.dropTable("peer")
	refused(t, "may keep content for other devices", "eject", a.dir)
}

// onALender has a policy put a desk's photos on a device that only lends, and nowhere else.
func onALender(t *testing.T, others ...string) (all []*vol, lender *vol) {
	all, lender = household(t, append([]string{"desk"}, others...)...), device(t, "vm", "100M")
	harmonium(t, "peer", "start", lender.dir, "--attr", "cloud=true")
	all[0].admit(lender)
	for _, v := range all {
		harmonium(t, "quota", v.dir, "0")
	}
	all[0].takePhotos(3)
	all[0].apply(policy("on the lender", "*", "cloud", `copies = "any"`))
	harmonium(t, "contract", all[0].dir)
	return all, lender
}

func TestLeavingBringsBackWhatAPolicyHasLeftOnALender(t *testing.T) {
	all, lender := onALender(t)
	desk := all[0]
	desk.readTimeout(3 * time.Second)
	lender.unmount()
	harmonium(t, "sync", "stop", desk.dir, "--force")
	refused(t, "on a lender", "peer", "leave", desk.dir)
	lender.mount()
	desk.readTimeout(usualTimeout)
	eventually(t, "it has left", func() bool { _, code := run(t, "harmonium", "peer", "leave", desk.dir); return code == 0 })
	desk.remount()
	desk.expectPhotos(3)
}

func TestAReleaseWaitsForTheSalvage(t *testing.T) {
	all, _ := onALender(t, "laptop")
	desk, laptop := all[0], all[1]
	eventually(t, "the laptop knows where the photos are", func() bool {
		surveys, _ := filepath.Glob(filepath.Join(laptop.store, "sync", "surveys", "*.json"))
		return len(surveys) > 0 && strings.Contains(laptop.names(), "2.jpg")
	})
	desk.lose()
	heir := device(t, "heir", "0")
	laptop.admit(heir)
	refused(t, "no backup", "recover", heir.dir, "--device", "desk")
	release := []string{"harmonium", "peer", "remove", laptop.dir, "desk", "--lost", "--release"}
	eventually(t, "the laptop has heard of the recovery", func() bool {
		said, code := run(t, release[0], release[1:]...)
		if code == 0 {
			t.Fatal("it was released at once")
		}
		return strings.Contains(said, "--lost alone")
	})
	harmonium(t, "peer", "remove", laptop.dir, "desk", "--lost")
	eventually(t, "it can be released", func() bool { _, code := run(t, release[0], release[1:]...); return code == 0 })
	laptop.expectPhotos(3)
}

func TestAStoreThatHasLostFilesDoesNotReplaceItsBackup(t *testing.T) {
	rig.NeedTools(t, "rsync")
	for name, c := range map[string]struct{ script, cause string }{
		"emptied":                   {`rm -r files/*`, "has lost files"},
		"mostly emptied":            {`rm files/f? files/f1?`, "has lost files"},
		"rolled back to before any": {`rsync -aHXS --delete --checksum --exclude /format ../older/ ./; cp ../old/harmonium.toml .`, "an old copy"},
		"one placeholder":           {`rm files/f0`, "vanished"},
		"rolled back":               {`rsync -aHXS --delete --checksum --exclude /format ../old/ ./`, "rolled back"},
		"an old copy":               {`store=$PWD; cd ..; mv "$store" lost; cp -a old "$store"`, "an old copy"},
	} {
		t.Run(name, func(t *testing.T) {
			far, a := directorySite(t), mounted(t)
			far.add(a, "far")
			for i := range 24 {
				a.write(fmt.Sprint("f", i), text(uint64(i), 20*kib))
			}
			a.unmount()
			shell(t, a.store, `cp -a . ../older`)
			a.mount()
			a.backUp("--delay", "1s")
			key := a.keyFile()
			a.unmount()
			shell(t, a.store, `cp -a . ../old`)
			a.mount()
			a.write("late", noise(99, mib))
			if c.cause == "vanished" {
				a.contract("f0")
			}
			harmonium(t, "backup", "now", a.dir)
			a.unmount()
			shell(t, a.store, c.script)

			for range 2 {
				a.mount()
				refused(t, "kept as it is.*"+c.cause, "backup", "now", a.dir)
				if !a.needs("kept as it is") {
					t.Error(a.attention())
				}
				if c.cause == "an old copy" {
					refused(t, "another store's backup", "remote", "takeover", a.dir, "far", "--others-are-gone")
				}
				if name != "an old copy" { // that could delete only objects of its own
					settings := shell(t, a.store, "cat harmonium.toml")
					refused(t, "stays", "remote", "remove", a.dir, "far")
					if refused(t, "still a volume", "eject", a.dir); shell(t, a.store, "cat harmonium.toml") != settings {
						t.Error("a refusal has changed the settings")
					}
				}
				a.unmount()
			}
			heir := far.recovered(key)
			heir.expect("f0", text(0, 20*kib))
			heir.expect("late", noise(99, mib))
			refused(t, "another store's backup", "remote", "takeover", heir.dir, "far", "--others-are-gone")

			a.mount()
			harmonium(t, "backup", "now", a.dir, "--replace")
			if c.cause != "vanished" {
				a.remount()
				harmonium(t, "backup", "now", a.dir)
			}
		})
	}
}

func TestAFileThatCannotBeReadStaysInTheBackup(t *testing.T) {
	a, b, c := device(t, "a", "0"), device(t, "b", "100M"), device(t, "c", "0")
	a.admit(b, c)
	a.write("d/f", noise(1, mib))
	a.backUp("--delay", "1h", "--copies", "1")
	a.unmount()
	b.unmount()
	harmonium(t, "peer", "start", c.dir, "--lend", "100M")
	must(t, unix.Setxattr(a.store+"/files/d/f", "user.harm", []byte("damaged"), 0))
	a.mount()
	complains := func(words string) func() bool {
		return func() bool {
			said, _ := run(t, "harmonium", "backup", "now", a.dir)
			return strings.Contains(said, words) && strings.Contains(said, "nor can") == strings.Contains(words, "nor can")
		}
	}
	eventually(t, "the backup waits for the last one", complains("nor can the last backup"))
	b.mount()
	must(t, os.Rename(a.path("d"), a.path("e")))
	eventually(t, "the last backup is within reach", complains(`"e/f" is not backed up as it is now`))
	a.lose()
	heir := device(t, "heir", "0")
	b.admit(heir)
	harmonium(t, "recover", heir.dir, "--device", "a")
	heir.expect("e/f", noise(1, mib))
}

func TestDeletingThroughTheMountNeverHoldsABackupUp(t *testing.T) {
	far, a := directorySite(t), mounted(t)
	far.add(a, "far")
	for _, end := range []func(){a.unmount, func() { a.status(); a.crash() }} {
		a.fill(24, 20*kib)
		a.backUp("--delay", "1h")
		shell(t, a.dir, "rm *")
		end()
		a.mount()
		harmonium(t, "backup", "now", a.dir)
	}
}

func TestABackupKeepsAFileWhoseMotifsAreGoneFromTheStore(t *testing.T) {
	far, a := directorySite(t), mounted(t)
	far.add(a, "far")
	a.sh(`echo words >in; harmonium derive out -- cat in`)
	a.lean("out")
	a.backUp()
	key := a.keyFile()
	a.unmount()
	shell(t, a.store, "rm -r motifs/*")
	a.mount()
	refused(t, "its motifs are gone", "backup", "now", a.dir)
	a.lose()
	far.recovered(key).expect("out", []byte("words\n"))
}

func TestAMergeMovesAFileThatOnlyItsMotifGives(t *testing.T) {
	a, b, c := device(t, "a", "0"), device(t, "b", "100M"), device(t, "c", "100M")
	a.admit(b, c)
	a.sh(`mkdir old; echo words >in; harmonium derive old/out --from in -- cat "$PWD/in"`)
	a.lean("old/out")
	a.backUp("--delay", "1h")
	b.unmount()
	shell(t, a.dir, "mv old new")
	refused(t, "not complete", "backup", "now", a.dir)
	a.lose()

	c.unmount()
	b.mount()
	heir := device(t, "heir", "0")
	b.admit(heir)
	harmonium(t, "recover", heir.dir, "--device", "a")
	shell(t, heir.dir, "ls -l old/out") // the kernel keeps its inode
	c.mount()
	eventually(t, "the newer backup has been merged", func() bool { _, err := os.Lstat(heir.path("old")); return err != nil })
	heir.remount()
	heir.expect("new/out", []byte("words\n"))
}

func TestARecoveredDatabaseLeavesANewerBackupToBeHad(t *testing.T) {
	b, c := device(t, "b", "100M"), device(t, "c", "100M")
	b.admit(c)
	joined := func(name string) string {
		dir := filepath.Join(tempDir(t), "db")
		must(t, openDatabase(t, dir, harmkv.Options{}).Close())
		harmonium(t, "peer", "start", dir, "--name", name, "--listen", anyPort)
		harmonium(t, "peer", "join", dir, b.invite())
		return dir
	}
	dir := joined("db")
	db := openDatabase(t, dir, harmkv.Options{})
	must(t, db.Put([]byte("k"), []byte("v"), nil))
	harmonium(t, "backup", "start", dir, "--copies", "2")
	eventually(t, "both have it", func() bool { _, code := run(t, "harmonium", "backup", "now", dir); return code == 0 })
	must(t, db.Close())
	c.unmount()
	heir := joined("heir")
	harmonium(t, "recover", heir, "--device", "db")
	refused(t, "may have a newer backup", "peer", "remove", heir, "db", "--lost", "--release")
}
