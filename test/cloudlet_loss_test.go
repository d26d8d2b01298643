package test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

// newSettledLab has files in packs of their own, and uploads nothing by itself.
func newSettledLab(t *testing.T, lenders, files, bytes int) *lab {
	l := newLab(t, lenders)
	l.start("--delay", "1h")
	harmonium(t, "cloudlet", "now", l.dir)
	l.fill(files, bytes)
	harmonium(t, "cloudlet", "now", l.dir)
	return l
}

// awaitRestored waits until the cloud has so many bytes, and then wants all of them to be right. Content that is in a
// lost pack may be uploaded anew before that is restored, so the packs may be others.
func (l *lab) awaitRestored(what string, bytes int64) {
	l.t.Helper()
	eventually(l.t, what+" is restored", func() bool { return l.site.bytes() > bytes && l.cloudlet().Lost == 0 })
	eventually(l.t, what+" is whole in the cloud", func() bool {
		output, code := run(l.t, "harmonium", "fsck", "--deep", l.dir)
		return code == 0 && !strings.Contains(output, "peers") && l.site.bytes() < bytes*5/4 && l.eachHas(len(l.lenders), l.site.packs())
	})
}

func TestALostMasterCopyIsRestoredFromThePeers(t *testing.T) {
	const bytes = 3 * 1200 * kib
	l := newSettledLab(t, 2, 3, bytes/3)
	large := l.site.largest(2)
	must(t, os.Remove(large[0]), os.Truncate(large[1], 100))
	spoil(t, l.lenders[0].copyOf(large[0])[0])
	l.awaitRestored("what has vanished, or is cut short,", bytes) // by itself

	spoil(t, l.site.largest(1)[0])
	harmonium(t, "fsck", "--deep", l.dir)
	l.awaitRestored("what has rotted", bytes)

	for _, v := range l.lenders {
		v.unmount()
	}
	must(t, disk.RemoveTree(filepath.Join(l.site.data, "home")))
	eventually(t, "the loss is noticed", func() bool { return l.needs("has lost or damaged") })
	refused(t, "stays on.*has lost", "cloudlet", "stop", l.dir)
	l.remount()
	for _, v := range l.lenders {
		v.mount()
	}
	l.awaitRestored("an emptied bucket", bytes)

	harmonium(t, "cloudlet", "now", l.dir)
	key := l.keyFile()
	l.lose()
	heir := mounted(t)
	l.site.add(heir, "cloud")
	harmonium(t, "recover", heir.dir, "--key-file", key)
	for name, data := range l.files {
		heir.expect(name, data)
	}
}

func TestWhatNeitherTheCloudNorTheCatalogKnowsStaysOnThePeers(t *testing.T) {
	for name, bytes := range map[string]int{"one chunk": 300 * kib, "synced": 300 * kib, "a tree in its pack": 1200 * kib, "a tree in another": 20 * mib} {
		t.Run(name, func(t *testing.T) {
			l := newSettledLab(t, 1, 1, bytes)
			if name == "synced" {
				harmonium(t, "sync", "start", l.dir)
				harmonium(t, "sync", "now", l.dir)
			}
			l.unmount()
			l.lenders[0].unmount()
			must(t, os.Remove(l.site.largest(1)[0]), disk.RemoveTree(filepath.Join(l.store, "catalog")))
			l.mount()
			refused(t, "stays on.*remote lacks", "cloudlet", "stop", l.dir)
			l.lenders[0].mount()
			l.awaitRestored("it", int64(bytes))
			l.expect("f0", l.files["f0"])
		})
	}
}

func TestStopMendsTheCloudBeforeTheCopiesGo(t *testing.T) {
	l := newSettledLab(t, 1, 2, mib)
	large := l.site.largest(2)
	spoil(t, large[0])
	must(t, os.Remove(large[1]))
	refused(t, "first run harmonium cloudlet stop", "backup", "stop", l.dir, "--erase")
	l.unmount()
	harmonium(t, "cloudlet", "stop", l.dir)
	l.lenders[0].unmount()
	l.mount()
	l.expectCold()
}

func TestARottenMasterCopyTakesThePlaceOfNoOther(t *testing.T) {
	l := newSettledLab(t, 1, 1, 4*mib)
	pack := l.site.largest(1)[0]
	spoilAt(t, pack, 7.0/8)
	spoilAt(t, l.lenders[0].copyOf(pack)[0], 1.0/8)
	l.remount("--quota", "0")
	f, err := os.Open(l.path("f0"))
	must(t, err)
	_, err = f.ReadAt(make([]byte, 4*kib), 512*kib)
	must(t, err, f.Close())
	eventually(t, "the repair has found the rot", func() bool { return l.cloudlet().Lost > 0 || !slices.Contains(l.site.packs(), pack) })
	l.expectCold()
}

func TestTheLastCopyOutlivesAWrongBit(t *testing.T) {
	l := newSettledLab(t, 1, 0, 0)
	for i := range 6 {
		l.files[fmt.Sprint(i)] = noise(uint64(i), 600*kib)
		l.write(fmt.Sprint(i), l.files[fmt.Sprint(i)])
	}
	l.contract()
	harmonium(t, "cloudlet", "now", l.dir)
	harmonium(t, "set", l.dir, "read_timeout=10s")
	l.remount("--quota", "0")
	pack := l.site.largest(1)[0]
	spoil(t, l.lenders[0].copyOf(pack)[0])
	must(t, os.Remove(pack))
	refused(t, "not complete", "cloudlet", "now", l.dir)
	whole := 0
	for name, data := range l.files {
		if got, err := os.ReadFile(l.path(name)); err == nil && bytes.Equal(got, data) {
			whole++
		}
	}
	if whole != 5 || len(l.lenders[0].copyOf(pack)) == 0 {
		t.Fatalf("%d of 6 files are whole", whole)
	}
}

func TestARottenMasterCopyIsNotSpreadAndIsUploadedAnew(t *testing.T) {
	l := newSettledLab(t, 1, 1, 2*mib)
	l.write("twin", l.files["f0"])
	harmonium(t, "pin", l.path("twin"))
	harmonium(t, "cloudlet", "now", l.dir)
	l.start()
	pack, before := l.site.largest(1)[0], l.site.proxy.Received.Load()
	spoil(t, pack)
	must(t, os.Remove(l.lenders[0].copyOf(pack)[0]))
	run(t, "harmonium", "fsck", "--deep", l.dir)
	eventually(t, "the rotten pack has made way for another", func() bool { return !slices.Contains(l.site.packs(), pack) && l.eachHas(1, l.site.packs()) })
	if egress := l.site.proxy.Received.Load() - before; egress > 9*mib {
		t.Fatalf("the server has sent %d bytes", egress)
	}
	l.expect("f0", l.files["f0"])
}

func TestAWrongCopyIsPassedOverAndReplaced(t *testing.T) {
	l := newSettledLab(t, 2, 3, mib)
	want := l.site.contents()
	for _, v := range l.lenders {
		for _, path := range v.shelved("cloudlet/*") {
			spoil(t, path)
		}
	}
	l.expectCold()
	eventually(t, "the copies that were read are sound again", func() bool {
		return !slices.ContainsFunc(l.site.packs(), func(master string) bool {
			return len(want[master]) > mib && slices.ContainsFunc(l.lenders, func(v *vol) bool {
				paths := v.copyOf(master)
				data, _ := os.ReadFile(strings.Join(paths, ""))
				return !strings.HasPrefix(string(data), want[master])
			})
		})
	})
}
