package test

import (
	"fmt"
	"os"
	"testing"
)

// newSharedLab has a second owner, with placeholders for three files that the first has written.
func newSharedLab(t *testing.T, lenders int) (*lab, *vol) {
	l := newLab(t, lenders)
	reader := device(t, "reader", "0", "--quota", "0")
	l.admit(reader)
	l.site.add(reader, "s3")
	l.start()
	harmonium(t, "cloudlet", "start", reader.dir, "--remote", "s3", "--availability", twoCopies, "--delay", "1s")
	harmonium(t, "sync", "start", l.dir)
	harmonium(t, "sync", "start", reader.dir)
	for i := range 3 {
		l.files[fmt.Sprint(i)] = noise(uint64(i), 2*mib)
		l.write(fmt.Sprint(i), l.files[fmt.Sprint(i)])
	}
	level(l.vol, reader)
	harmonium(t, "cloudlet", "now", reader.dir) // before the writer's own upload, or after
	harmonium(t, "cloudlet", "now", l.dir)
	harmonium(t, "cloudlet", "now", reader.dir)
	if stored := l.site.bytes(); stored < 6*mib || stored > 7*mib {
		t.Fatalf("the cloud has %d bytes", stored)
	}
	return l, reader
}

func TestASharedFolderIsInTheCloudOnceAndReadWithoutItsWriter(t *testing.T) {
	l, reader := newSharedLab(t, 2)
	l.unmount()
	harmonium(t, "fsck", "--deep", reader.dir)
	shell(t, reader.dir, `harmonium explain 0 --json | grep '"template":"cloudlet"[^}]*"proven":true'`)
	eventually(t, "a lender lists what it keeps for the writer", func() bool { return l.lenders[0].peers()["owner"].KeptBytes >= 6*mib })
	l.site.down(true)
	reader.remount()
	reader.expect("0", l.files["0"])
	reader.expect("1", l.files["1"])
	l.site.down(false)
	for _, v := range l.lenders {
		v.unmount()
	}
	reader.expect("2", l.files["2"])
	if s := reader.cloudlet(); s.PeerBytes < 4*mib || s.CloudBytes < mib {
		t.Fatalf("%+v", s)
	}

	for _, v := range append(l.lenders, l.vol) {
		v.mount()
	}
	harmonium(t, "cloudlet", "stop", l.dir)
	eventually(t, "the reader has uploaded what it had left to the writer", func() bool { return l.site.bytes() > 12*mib })
}

func TestALostWritersFilesAreUploadedByTheOthers(t *testing.T) {
	for name, flags := range map[string][]string{"removed": {"--lost"}, "released": {"--lost", "--release", "--force"}} {
		t.Run(name, func(t *testing.T) {
			l, reader := newSharedLab(t, 1)
			l.lose()
			eventually(t, "the writer is seen to be away", func() bool { return !reader.peers()["owner"].Reachable })
			refused(t, "stays on.*members that are away", "cloudlet", "stop", reader.dir)
			harmonium(t, append([]string{"peer", "remove", reader.dir, "owner"}, flags...)...)
			harmonium(t, "fsck", reader.dir)
			harmonium(t, "cloudlet", "stop", reader.dir)
			reader.remount()
			for name, data := range l.files {
				reader.expect(name, data)
			}
		})
	}
}

func TestAReleaseWaitsForReadersAndLeavesTheWriterRecoverable(t *testing.T) {
	l, reader := newSharedLab(t, 1)
	heir := device(t, "heir", "0")
	l.admit(heir)
	l.site.add(heir, "cloud")
	eventually(t, "the heir has met the reader", func() bool { return heir.peers()["reader"].Reachable })
	l.lose()
	reader.unmount()
	release := []string{"peer", "remove", heir.dir, "owner", "--lost", "--release", "--force"}
	refused(t, "reader is away, and may read files", release...)
	reader.mount()
	eventually(t, "the reader is back", func() bool { return heir.peers()["reader"].Reachable })
	harmonium(t, release...)
	harmonium(t, "recover", heir.dir, "--device", "owner")
	for name, data := range l.files {
		heir.expect(name, data)
	}
}

func TestARecoveryHasTheNamesOfWhatWasLeftToOthers(t *testing.T) {
	l, reader := newSharedLab(t, 1)
	l.unmount()
	must(t, os.Rename(reader.path("1"), reader.path("renamed")))
	harmonium(t, "cloudlet", "now", reader.dir)
	key := reader.keyFile()
	reader.lose()
	heir := device(t, "heir", "0")
	l.site.add(heir, "s3")
	refused(t, "(?s)syncs with them again.*missing: 0", "recover", heir.dir, "--key-file", key)
	l.mount()
	l.admit(heir)
	harmonium(t, "sync", "start", heir.dir)
	level(l.vol, heir)
	heir.expect("0", l.files["0"])
	heir.expect("renamed", l.files["1"])
}
