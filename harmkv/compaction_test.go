package harmkv_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/disk"
)

func TestAHardQuotaAnswersAWriterWhoseSnapshotIsInTheWay(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.harden("8M")
	snapshot, err := d.GetSnapshot()
	must(t, err)
	defer snapshot.Release()
	for i := 0; err == nil && i < 300; i++ {
		err = d.Put([]byte(key(i)), text(uint64(i), 100_000), nil)
	}
	if !errors.Is(err, unix.EDQUOT) {
		t.Error(err)
	}
}

func TestAHardQuotaMakesRoomForALargeWrite(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.harden("50M")
	for i := range 350 {
		d.put(key(i), text(uint64(i), 100<<10))
	}
	d.put("large", text(1000, 12*mib))
}

func TestDeletingLargeValuesFreesTheirDisk(t *testing.T) {
	d := open(t, harmkv.Options{})
	for i := range 20 {
		d.put(key(i), noise(byte(i), 1<<20))
	}
	d.settle("10M")
	for i := range 20 {
		must(t, d.Delete([]byte(key(i)), nil))
	}
	eventually(t, "the directory has shrunk", func() bool { return disk.Usage(d.dir) <= 10*mib })
}

func TestReadingDoesNotKeepCompactionGoing(t *testing.T) {
	d := open(t, harmkv.Options{})
	for i := range 2000 {
		d.put(key(i), noise(byte(i), 900))
	}
	scan := func(length time.Duration) uint64 {
		for began := time.Now(); time.Since(began) < length; {
			it := d.NewIterator(nil, nil)
			for it.Next() {
			}
			it.Release()
		}
		var stats leveldb.DBStats
		must(t, d.Stats(&stats))
		return stats.IOWrite
	}
	must(t, d.SetQuota("1M"))
	scan(time.Second)
	eventually(t, "nothing is written any more", func() bool { before := scan(0); return scan(2*time.Second) == before })
}

func TestGarbageThatOutlastsACloseIsFreed(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("in", text(1, 200_000))
	for i := range 100 {
		d.derive(key(i), shifting(byte(i), "in"))
	}
	snapshot, err := d.GetSnapshot() // it stands for a close that comes before the compaction
	must(t, err)
	defer snapshot.Release()
	if status := d.settle("2M"); status.ExcessBytes == 0 || !strings.Contains(fmt.Sprint(status.Attention), "snapshots") {
		t.Errorf("%+v", status)
	}
	d.reopen()
	eventually(t, "the directory has shrunk", func() bool { return disk.Usage(d.dir) <= 2*mib })
}
