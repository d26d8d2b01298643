package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/summary"
)

// decay flips a bit in each of some blocks, and leaves the file's size and times as they were.
func decay(t testing.TB, path string, blocks ...int) {
	t.Helper()
	info, err := os.Stat(path)
	must(t, err)
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	defer f.Close()
	for _, block := range blocks {
		one, at := []byte{0}, int64(block)*4096+100
		_, err := f.ReadAt(one, at)
		_, failure := f.WriteAt([]byte{one[0] ^ 1}, at)
		must(t, err, failure)
	}
	must(t, os.Chtimes(path, time.Time{}, info.ModTime()))
}

// decayFile is decay for a resident file, while the volume is not mounted.
func (v *vol) decayFile(name string, blocks ...int) {
	v.t.Helper()
	v.unmount()
	decay(v.t, filepath.Join(v.store, "files", name), blocks...)
	v.mount()
}

func (v *vol) scrub(wantCode int, flags ...string) (s summary.Scrub) {
	v.t.Helper()
	output, code := run(v.t, "harmonium", append([]string{"scrub", "--json", v.dir}, flags...)...)
	if err := json.NewDecoder(strings.NewReader(output)).Decode(&s); err != nil || code != wantCode {
		v.t.Fatalf("exit status %d, %v: %s", code, err, output)
	}
	return s
}

// expectRepairs scrubs twice: the first must repair so many things from a source, and the second find nothing.
func (v *vol) expectRepairs(count int64, from string) {
	v.t.Helper()
	if s := v.scrub(0, "--sample", "100%"); s.Repaired != count || !strings.Contains(s.Findings[0].Detail, from) {
		v.t.Fatalf("want %d repairs from %q: %+v", count, from, s)
	}
	if s := v.scrub(0, "--sample", "100%"); s.Repaired != 0 {
		v.t.Fatalf("the second scrub: %+v", s)
	}
}

func (v *vol) summary() (s summary.Status) {
	v.t.Helper()
	must(v.t, json.Unmarshal([]byte(harmonium(v.t, "status", "--json", v.dir)), &s))
	return s
}

func (v *vol) parity() []string {
	files, _ := filepath.Glob(filepath.Join(v.store, "parity", "*"))
	return files
}

func TestParityRepairsAPackAsItIsRead(t *testing.T) {
	for name, damage := range map[string]string{
		"scattered blocks":   `for at in 0 7 90 300; do dd if=/dev/urandom of="$0" bs=4096 seek=$at count=1 conv=notrunc; done`,
		"a run":              `dd if=/dev/zero of="$0" bs=4096 seek=40 count=30 conv=notrunc`,
		"its index, and all": `truncate -s -20000 "$0"; rm -r "$1/catalog"`,
		"its parity too":     `dd if=/dev/zero of="$0" bs=4096 seek=9 count=2 conv=notrunc; dd if=/dev/zero of=$(ls "$1"/parity/*) bs=4096 count=2 conv=notrunc`,
	} {
		t.Run(name, func(t *testing.T) {
			v := mounted(t)
			harmonium(t, "set", v.dir, "parity=10%")
			v.write("large", text(1, 3*mib))
			v.fill(30, 3000)
			v.contract("large", "000")
			v.unmount()
			pack := v.packs()[0]
			want, err := os.ReadFile(pack)
			must(t, err)
			succeed(t, "sh", "-ec", damage, pack, v.store)
			v.mount()
			v.expect("large", text(1, 3*mib))
			for i := range 30 {
				v.expect(fmt.Sprintf("%03d", i), text(uint64(i), 3000))
			}
			if got, _ := os.ReadFile(pack); !bytes.Equal(got, want) || v.summary().Healing.Errors != 1 {
				t.Errorf("the pack is not as it was: %+v", v.summary().Healing)
			}
		})
	}
}

func TestParityRepairsADatabasesPacks(t *testing.T) {
	dir := filepath.Join(tempDir(t), "db")
	db := openDatabase(t, dir, harmkv.Options{})
	fillDatabase(t, db, 20, text)
	harmonium(t, "set", dir, "parity=10%")
	harmonium(t, "contract", dir)
	refused(t, "only a mounted volume", "ui", dir)
	must(t, db.Close())
	pack := (&vol{store: dir + "/harmonium"}).packs()[0]
	decay(t, pack, 1, 50)
	(&vol{t: t, dir: dir}).expectRepairs(1, "its parity")
	decay(t, pack, 2, 60)
	expectDatabase(t, openDatabase(t, dir, harmkv.Options{}), 20, text)
}

func TestDamageBeyondParityIsNamedAndNeverRead(t *testing.T) {
	v := mounted(t)
	harmonium(t, "set", v.dir, "parity=2%")
	v.write("f", text(1, 2*mib))
	v.contract("f")
	v.unmount()
	succeed(t, "dd", "if=/dev/zero", "of="+v.packs()[0], "bs=4096", "seek=10", "count=60", "conv=notrunc")
	v.mount()
	v.expectEIO("f")
	for range 2 {
		if s := v.scrub(1); !slices.ContainsFunc(s.Findings, func(f summary.Finding) bool { return f.Path == "f" && f.Fate == "unrepaired" }) {
			t.Errorf("%+v", s)
		}
	}
	if s := v.summary(); s.Healing.Errors != 1 || !v.needs("could not repair") {
		t.Errorf("%+v", s)
	}
	must(t, os.Remove(v.path("f")))
	eventually(t, "the pack and its parity are gone", func() bool { return len(v.packs())+len(v.parity()) == 0 })
	if v.scrub(0); len(v.status().Attention) > 0 {
		t.Error(v.status().Attention)
	}
}

func TestAScrubRepairsAResidentFileFromWhateverThereIs(t *testing.T) {
	data := text(1, 3*mib+500)
	for from, prepare := range map[string]func(*testing.T, *vol){
		"its parity": func(t *testing.T, v *vol) { harmonium(t, "set", v.dir, "parity=5%"); harmonium(t, "pin", v.dir) },
		"another copy": func(t *testing.T, v *vol) {
			directorySite(t).serve(v).contract("f")
			harmonium(t, "pin", v.dir)
		},
		"same content": func(t *testing.T, v *vol) {
			v.write("twin", data)
			v.contract("f", "twin")
			harmonium(t, "pin", v.dir)
			refused(t, "pinned", "quota", v.dir, "0", "--wait")
		},
		"its motif": func(t *testing.T, v *vol) {
			harmonium(t, "motif", "attach", v.path("f"), "url", "url="+newWeb(t).put("f", data))
		},
	} {
		t.Run(from, func(t *testing.T) {
			v := mounted(t)
			v.write("f", data)
			prepare(t, v)
			v.scrub(0)
			want := v.portrait()
			v.decayFile("f", 0, 200, 768)
			if got, _ := os.ReadFile(v.path("f")); bytes.Equal(got, data) { // and so the kernel has the wrong bytes too
				t.Fatal("nothing is damaged")
			}
			v.expectRepairs(1, from)
			v.expectPortrait(want)
			if aside := du(t, v.store+"/replaced"); aside < 3*4096 || aside > 8*4096 && from != "its motif" {
				t.Errorf("%d bytes were put aside", aside)
			}
		})
	}
}

// The bits flip under the file system, so nothing but the bytes can tell.
func TestRotOnTheMedium(t *testing.T) {
	disk := newLoopDisk(t, "64M")
	v := newVolume(t, disk.dir)
	v.mount()
	files := map[string][]byte{"photo": noise(1, 2*mib), "small": noise(2, 9000), "sparse": slices.Concat(noise(3, mib), make([]byte, 45*mib))}
	v.write("photo", files["photo"])
	v.write("small", files["small"])
	v.write("sparse", files["sparse"][:mib])
	must(t, os.Truncate(v.path("sparse"), 46*mib))
	harmonium(t, "set", v.dir, "parity=3%")
	v.scrub(0)
	v.unmount()
	succeed(t, "umount", disk.dir)
	image, err := os.ReadFile(disk.image)
	must(t, err)
	for _, data := range files {
		for from := 0; ; { // the small file's copy in a pack starts off a block
			at := from + bytes.Index(image[from:], data[4096:8192])
			if from = at + 1; at%4096 == 0 {
				decay(t, disk.image, at/4096)
				break
			}
		}
	}
	disk.mount()
	v.mount()
	v.expectRepairs(3, "")
	for name, data := range files {
		v.expect(name, data)
	}
}

func TestAScrubNeverUndoesAChange(t *testing.T) {
	old, edit := text(1, mib), []byte("an edit")
	want := slices.Concat(edit, old[len(edit):])
	for _, passthrough := range []string{"--no-passthrough=false", "--no-passthrough"} {
		disk := newLoopDisk(t, "64M")
		v := newVolume(t, disk.dir)
		v.mount(passthrough)
		harmonium(t, "set", v.dir, "parity=10%")
		names := []string{"backdated", "mapped", "open", "unsynced time"}
		for _, name := range names {
			v.write(name, old)
		}
		v.scrub(0)
		shell(t, v.dir, `touch -r backdated ../time; printf 'an edit' | dd of=backdated conv=notrunc; touch -r ../time backdated`)
		f, err := os.OpenFile(v.path("mapped"), os.O_RDWR, 0)
		must(t, err)
		mapping, err := unix.Mmap(int(f.Fd()), 0, mib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err, f.Close())
		f, err = os.OpenFile(v.path("open"), os.O_RDWR, 0)
		must(t, err)
		v.scrub(0)
		copy(mapping, edit)
		_, err = f.Write(edit)
		must(t, err, unix.Msync(mapping, unix.MS_SYNC), f.Sync())
		v.scrub(0)
		must(t, unix.Munmap(mapping), f.Close(), writeSynced(v.path("unsynced time"), 0, edit, 0, unix.Fdatasync))
		disk.cutPower()
		v.crash()
		must(t, unix.Unmount(v.dir, unix.MNT_DETACH))
		disk.restorePower()
		v.mount()
		if s := v.scrub(0); s.Repaired > 0 {
			t.Errorf("%+v", s)
		}
		for _, name := range names {
			v.expect(name, want)
		}
	}
}

func TestDamageNeverTakesThePlaceOfTheContent(t *testing.T) {
	for name, script := range map[string]string{
		"contraction": `! harmonium contract f 2>../said; grep 'damaged.*harmonium scrub' ../said`,
		"pressure":    `! harmonium quota . 0 --wait 2>../said; grep '1 damaged file' ../said; harmonium quota . none`,
		"a motif":     `! harmonium derive g --from f -- cat f 2>../said; grep damaged ../said`,
		"a backup":    `mkdir ../usb; harmonium remote add . usb file://$(dirname $PWD)/usb; harmonium backup start .; ! harmonium backup now . 2>../said; grep damaged ../said`,
		"sync": `harmonium peer start . --name a --listen ` + anyPort + `; harmonium sync start .; ! harmonium sync now . >../said 2>&1; grep damaged ../said
			harmonium sync status . --json | grep '"only_here_items":1,'`,
	} {
		t.Run(name, func(t *testing.T) {
			v := mounted(t)
			v.write("f", text(1, mib))
			v.contract("f")
			harmonium(t, "expand", v.dir)
			v.decayFile("f", 3)
			shell(t, v.dir, script)
			v.expectRepairs(1, "another copy")
			v.contract("f")
			v.expect("f", text(1, mib))
		})
	}
}

func TestABackupRepairsAFileAndOutlastsItsDamage(t *testing.T) {
	site := directorySite(t)
	v := site.serve(mounted(t))
	v.write("f", noise(1, 2*mib))
	if s := v.scrub(0); s.UnhashedItems != 1 {
		t.Errorf("%+v", s)
	}
	v.backUp()
	v.decayFile("f", 7)
	shell(t, v.dir, "chmod 600 f; harmonium backup now .")
	v.expectRepairs(1, "another copy")
	v.expect("f", noise(1, 2*mib))

	spoil(t, site.largest(1)[0])
	if s := v.scrub(0); s.Repaired != 1 { // so little is sampled whole
		t.Errorf("%+v", s)
	}
	harmonium(t, "backup", "now", v.dir)
	harmonium(t, "backup", "stop", v.dir, "--erase")
	eventually(t, "its hash has kept nothing there", func() bool { return site.bytes() < 10*kib })
}

func TestAChangeInTheStoreIsNoDamageIfAnythingShowsIt(t *testing.T) {
	v := mounted(t)
	harmonium(t, "set", v.dir, "parity=10%")
	v.fill(3, mib)
	v.scrub(0)
	v.unmount()
	shell(t, v.store+"/files", `touch -r 000 ../../time; for f in 00*; do printf edit | dd of=$f conv=notrunc; done
		echo more >>000; touch -r ../../time 000; cp -r . ../../edited`)
	v.mount()
	if s := v.scrub(0); s.Repaired > 0 {
		t.Errorf("%+v", s)
	}
	v.decayFile("001", 9)
	shell(t, v.dir, "cp 001 ../edited; touch 001; harmonium scrub .; harmonium contract .; diff -r . ../edited")
}

func TestParityKeepsToAHardQuota(t *testing.T) {
	v := mounted(t, "--quota", "12M", "--hard")
	shell(t, v.dir, "for i in $(seq 20); do head -c 4096 /dev/urandom | dd of=sparse bs=20M seek=$i conv=notrunc; done")
	harmonium(t, "pin", v.dir)
	harmonium(t, "set", v.dir, "parity=10%")
	v.scrub(0)
	v.write("photo", noise(1, 6*mib))
	harmonium(t, "set", v.dir, "parity=100%")
	if s := v.scrub(1); !strings.Contains(s.Problems[0], "no room") || du(t, v.store) > 12*mib {
		t.Errorf("du says %d: %+v", du(t, v.store), s)
	}
}

func TestAScrubRestoresPacksFromOtherCopies(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			v, first, second := mounted(t), s3Site(t), directorySite(t)
			v.write("near", text(1, 2*mib))
			v.contract("near")
			harmonium(t, "pin", v.dir)
			harmonium(t, "unpin", v.dir)
			succeed(t, "sh", "-c", damage, v.packs()[0])
			v.expectRepairs(1, "other copies")

			first.add(v, "first")
			second.add(v, "second")
			v.write("far", noise(2, 2*mib))
			v.contract("far", "near")
			succeed(t, "sh", "-c", damage, first.largest(1)[0])
			if s := v.scrub(0, "--sample", "100%"); s.Repaired == 0 && name != "missing" { // a listing may find that first
				t.Errorf("%+v", s)
			}
			eventually(t, "the remote has it all", func() bool { return v.scrub(0, "--sample", "100%").Repaired == 0 && first.bytes() > 3*mib })
			second.down(true)
			v.remount()
			v.expect("far", noise(2, 2*mib))
			v.expect("near", text(1, 2*mib))
			if s := v.scrub(1); s.Unrepaired > 0 || !strings.Contains(s.Problems[0], `"second" is unreachable`) {
				t.Errorf("%+v", s)
			}
		})
	}
}

func TestAScrubReadsOnlyASampleOfARemote(t *testing.T) {
	v := directorySite(t).serve(mounted(t))
	v.write("f", noise(1, 40*mib))
	v.contract("f")
	for sample, between := range map[string][2]int64{"0": {0, 0}, "30%": {2 * mib, 26 * mib}, "100%": {40 * mib, 41 * mib}} {
		if read := v.scrub(0, "--sample", sample).SampledBytes; read < between[0] || read > between[1] {
			t.Errorf("%s: %d bytes", sample, read)
		}
	}
}

func TestAScrubHasEachPeersCopyReplaced(t *testing.T) {
	replaced := func(v *vol, path string) {
		t.Helper()
		want, err := os.ReadFile(path)
		must(t, err)
		spoil(t, path)
		if s := v.scrub(0, "--sample", "100%"); s.Repaired != 1 || s.Findings[0].Fate != "replacing" {
			t.Fatalf("%+v", s)
		}
		eventually(t, "it is replaced", func() bool {
			got, _ := os.ReadFile(path)
			return bytes.Equal(got, want)
		})
	}
	v, holders := device(t, "owner", "0"), []*vol{device(t, "a", "1G"), device(t, "b", "1G")}
	v.admit(holders...)
	v.write("f", noise(1, mib))
	v.contract("f")
	for _, holder := range holders {
		eventually(t, "it has a hold", func() bool { return len(holder.shelved("*.pack")) == 1 })
		replaced(v, holder.shelved("*.pack")[0])
	}

	l := newLab(t, 2)
	l.start()
	l.fill(1, mib)
	harmonium(t, "cloudlet", "now", l.dir)
	master := l.site.largest(1)[0]
	eventually(t, "both have it", func() bool { return l.eachHas(2, []string{master}) })
	replaced(l.vol, l.lenders[1].copyOf(master)[0])
	replaced(l.vol, master)
}

func TestParityCountsInTheFootprintAndColdFilesMakeRoom(t *testing.T) {
	for _, hard := range []string{"--hard=false", "--hard"} {
		v := mounted(t, "--quota", "26M", hard)
		for i := range 20 {
			v.write(fmt.Sprint("f", i), bytes.Repeat(text(uint64(i), 64*kib), 15))
		}
		shell(t, v.dir, "touch -d yesterday f*")
		if s := v.status(); s.Contracted > 0 {
			t.Fatalf("without parity: %+v", s)
		}
		harmonium(t, "set", v.dir, "parity=50%")
		eventually(t, "everything has parity", func() bool {
			s := v.summary()
			return s.ParityBytes > 0 && s.Healing.Unprotected == 0
		})
		harmonium(t, "quota", v.dir, "--wait")
		if used := du(t, v.store); used > 26*mib {
			t.Errorf("%s: du says %d: %+v", hard, used, v.summary())
		}
		eventually(t, "du agrees with the footprint, which has parity for all", func() bool {
			s, used := v.summary(), du(t, v.store)
			resident := s.States["resident"].DiskBytes
			if resident < 8*mib {
				t.Fatalf("%s: too much is contracted: %+v", hard, s)
			}
			return s.ContractedItems >= 3 && s.ParityBytes >= (resident+s.ObjectBytes)/2 && max(used-s.FootprintBytes, s.FootprintBytes-used) <= mib
		})
		harmonium(t, "set", v.dir, "parity=none")
		eventually(t, "the parity is gone", func() bool { return len(v.parity()) == 0 })
	}
}

func TestParityIsOnlyForWhatHasNoOtherCopy(t *testing.T) {
	v := directorySite(t).serve(mounted(t))
	harmonium(t, "set", v.dir, "parity=10%")
	v.write("copied", noise(1, mib))
	v.contract("copied")
	harmonium(t, "expand", v.dir)
	v.write("alone", noise(2, mib))
	if v.scrub(0); len(v.parity()) != 1 {
		t.Fatal(v.parity())
	}
	before := v.parity()[0]
	v.write("alone", noise(3, mib))
	if v.scrub(0); len(v.parity()) != 1 || v.parity()[0] == before {
		t.Fatal(v.parity())
	}
	decay(t, v.parity()[0], 2)
	v.expectRepairs(1, "the bytes that it is for")
	if v.contract("alone"); len(v.parity()) > 0 {
		t.Error(v.parity())
	}
}

func TestScrubsRunByThemselvesAndTheLevelRisesWithTheErrors(t *testing.T) {
	v := mounted(t)
	harmonium(t, "set", v.dir, "parity=auto")
	for i := range 3 {
		v.write(fmt.Sprint("f", i), noise(uint64(i), mib))
	}
	if v.scrub(0); v.summary().Healing.ParityPercent != 2 {
		t.Fatalf("%+v", v.summary())
	}
	before := v.summary().ParityBytes
	v.unmount()
	for i := range 3 {
		decay(t, fmt.Sprint(v.store, "/files/f", i), 9)
	}
	v.mount()
	harmonium(t, "set", v.dir, "scrub=1s")
	eventually(t, "it has repaired them, and has more parity", func() bool {
		s := v.summary()
		return s.Healing.Errors == 3 && s.Healing.ParityPercent == 10 && s.ParityBytes > 3*mib/10 && s.ParityBytes > 2*before
	})
	for i := range 3 {
		v.expect(fmt.Sprint("f", i), noise(uint64(i), mib))
	}
}

func TestAThrottledScrubGoesOnAfterARemountAndGivesWay(t *testing.T) {
	v := mounted(t)
	v.write("f", text(1, 20*mib))
	v.contract("f")
	harmonium(t, "set", v.dir, "scrub_rate=64K", "scrub=1s") // that takes minutes
	eventually(t, "one is under way", func() bool { return v.summary().Healing.UnderWay != nil })
	began := *v.summary().Healing.UnderWay.BeganAt
	v.remount()
	if h := v.summary().Healing; h.LastScrub != nil || !h.UnderWay.BeganAt.Equal(began) {
		t.Fatalf("%+v", h)
	}
	if s := v.scrub(0); s.ObjectBytes < 9*mib {
		t.Errorf("%+v", s)
	}
	v.unmount()
	v.scrub(0)
}
