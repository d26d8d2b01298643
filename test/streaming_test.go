package test

import (
	"bytes"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// thinDisk is on a device of its own, which can be made to run out of room.
func thinDisk(t *testing.T) (d *loopDisk, mend func()) {
	needRoot(t)
	parent := tempDir(t)
	must(t, unix.Mount("tmpfs", parent, "tmpfs", 0, "size=256M"))
	t.Cleanup(func() { _ = unix.Unmount(parent, unix.MNT_DETACH) })
	return newLoopDiskIn(t, parent, "256M"), func() { must(t, unix.Mount("tmpfs", parent, "tmpfs", unix.MS_REMOUNT, "size=256M")) }
}

func TestChunksThatTheDiskHasLostAreFetchedAgain(t *testing.T) {
	disk, mend := thinDisk(t)
	v, data := newVolume(t, disk.dir), noise(1, 96*mib)
	v.mount()
	directorySite(t).serve(v)
	v.write("f", data)
	v.contract("f")
	v.remount()
	// Only the blocks that the file is expanded into lack room on the device.
	shell(t, disk.dir, `fstrim .; cd ..; fallocate -l 16M image; mount -o remount,size=$(($(du -m image | cut -f1) + 8))M "$PWD"`)

	f, err := os.Open(v.path("f"))
	must(t, err)
	defer f.Close()
	const most = 72 * mib // so that the file never becomes whole, which would sync it
	for pass := range 3 { // the second takes what was lost out of the store's cache
		got := make([]byte, mib)
		for at := 0; at < most; at += mib {
			if _, err := f.ReadAt(got, int64(at)); err != nil || !bytes.Equal(got, data[at:at+mib]) {
				t.Fatalf("pass %d has other bytes at %d MiB (%v)", pass, at/mib, err)
			}
		}
		mend()
		must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	}
}
