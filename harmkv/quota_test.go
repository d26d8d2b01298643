package harmkv_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/disk"
)

const mib = 1 << 20

func key(i int) string { return fmt.Sprintf("key%04d", i) }

// plainly runs use on the closed database with goleveldb alone.
func (d *database) plainly(use func(*leveldb.DB)) {
	d.t.Helper()
	must(d.t, d.Close())
	plain, err := leveldb.OpenFile(d.dir, nil)
	must(d.t, err)
	use(plain)
	must(d.t, plain.Close())
	d.open()
}

func TestAnExistingDatabaseShrinksAndKeepsWhatIsWarm(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.plainly(func(plain *leveldb.DB) {
		must(t, os.RemoveAll(d.dir+"/harmonium"))
		for i := range 600 {
			must(t, plain.Put([]byte(key(i)), text(uint64(i), 50_000), nil))
		}
	})
	for i := 0; i < 600; i += 40 {
		d.expect(key(i), text(uint64(i), 50_000))
	}
	if status := d.settle("28M"); status.ExcessBytes > 0 || status.Items != 600 {
		t.Fatalf("%+v", status)
	}
	// Contraction goes on below the ceiling, and a pack is written before its values shrink.
	eventually(t, "the directory fits its quota", func() bool { return disk.Usage(d.dir) <= 28*mib })
	for i := 0; i < 600; i += 40 {
		if d.contracted(key(i)) {
			t.Errorf("%s was read last", key(i))
		}
	}
	d.reopen()
	for i := range 600 {
		d.expect(key(i), text(uint64(i), 50_000))
	}
	d.settle("none")
	eventually(t, "it has filled up again", func() bool { status, _ := d.Status(); return status.ContractedItems == 0 })
}

func TestAQuotaIsMetUnaskedAndRaisingItWarmsWhatIsPopular(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("in", text(1, 200_000))
	for i := range 100 {
		d.derive(key(i), shifting(byte(i), "in"))
	}
	must(t, d.SetQuota("1M"))
	eventually(t, "the directory has shrunk", func() bool { return disk.Usage(d.dir) <= mib })
	d.settle("0")
	for i := range 100 {
		for range 1 + 3*(1-min(i%10, 1)) {
			d.expect(key(i), shifted(byte(i), text(1, 200_000)))
		}
	}
	must(t, d.SetQuota("5M"))
	for i := 0; i < 100; i += 10 {
		eventually(t, key(i)+" is resident", func() bool { return !d.contracted(key(i)) })
	}
	if used := disk.Usage(d.dir); used > 5*mib {
		t.Errorf("it takes %d", used)
	}
}

func TestASnapshotKeepsCopiesAndDiskOnlyUntilItsRelease(t *testing.T) {
	d := open(t, harmkv.Options{})
	for i := range 60 {
		d.put(key(i), text(uint64(i), 100_000))
	}
	for i := range 30 {
		d.contract(key(i))
	}
	snapshot, err := d.GetSnapshot()
	must(t, err)
	for i := range 60 {
		must(t, d.Delete([]byte(key(i)), nil))
	}
	must(t, d.CompactRange(util.Range{}))
	if status := d.settle("1M"); status.ExcessBytes == 0 {
		t.Errorf("%+v", status)
	}
	for i := range 60 {
		if got, err := snapshot.Get([]byte(key(i)), nil); err != nil || !bytes.Equal(got, text(uint64(i), 100_000)) {
			t.Fatal(i, err)
		}
	}
	snapshot.Release()
	eventually(t, "the directory has shrunk", func() bool { return disk.Usage(d.dir) <= mib })
}

func TestAWriterIsNotHeldForEverByItsOwnSnapshot(t *testing.T) {
	d := open(t, harmkv.Options{Quota: "4M"})
	for i := range 300 {
		if d.put(key(i), bytes.Repeat(text(uint64(i), 25_000), 4)); i%20 == 0 {
			snapshot, err := d.GetSnapshot()
			must(t, err)
			defer snapshot.Release()
		}
	}
	d.expect(key(0), bytes.Repeat(text(0, 25_000), 4))
}

func TestAHardQuotaRefusesWritesButNotDeletions(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.harden("3M")
	var err error
	count := 0
	for ; err == nil && count < 9000; count++ {
		err = d.Put([]byte(key(count)), text(uint64(count), 1000), nil)
	}
	if !errors.Is(err, unix.EDQUOT) || disk.Usage(d.dir) > 3*mib+64<<10 {
		t.Fatalf("after %d writes and at %d bytes: %v", count, disk.Usage(d.dir), err)
	}
	for i := range count {
		must(t, d.Delete([]byte(key(i)), nil))
	}
	d.put("more", text(1, 1000))
}

func TestReadOnlyDatabasesExpandWithoutWriting(t *testing.T) {
	d, in := open(t, harmkv.Options{}), text(1, 5*mib)
	d.put("in", text(2, 9000))
	d.derive("out", shifting(1, "in"))
	d.put("in", in)
	d.contract("in")
	must(t, d.SetReadOnly())
	for range 3 {
		d.expect("out", shifted(1, in))
		for _, err := range []error{d.Put([]byte("in"), nil, nil), d.Delete([]byte("other"), nil), d.Derive([]byte("new"), shifting(0))} {
			if err != leveldb.ErrReadOnly { //nolint:errorlint // programs compare it so
				t.Error(err)
			}
		}
		if d.options.LevelDB == nil {
			must(t, d.Close())
			plain, err := leveldb.OpenFile(d.dir, nil) // it may have been closed with two journals
			must(t, err, plain.Close())
		} else {
			defer d.Close() // two readers at once
		}
		d.options.LevelDB = &opt.Options{ReadOnly: true}
		d.open()
	}
}

func TestChangesByGoleveldbAloneAreFollowed(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("in", []byte("a"))
	d.put("large", text(1, 9000))
	for _, key := range []string{"follows", "overwritten", "deleted", "damaged"} {
		d.derive(key, shifting(1, "in"))
	}
	d.contract("follows", "overwritten", "deleted", "damaged", "large")
	d.plainly(func(plain *leveldb.DB) {
		record, err := plain.Get([]byte("damaged"), nil)
		must(t, err, plain.Put([]byte("damaged"), record[:30], nil), plain.Put([]byte("in"), []byte("x"), nil),
			plain.Put([]byte("overwritten"), []byte("mine"), nil), plain.Delete([]byte("deleted"), nil))
	})
	d.expect("follows", []byte("y"))
	d.put("in", []byte("b"))
	d.expect("overwritten", []byte("mine"))
	d.derive("deleted", shifting(2, "in"))
	d.fails("damaged", "damaged")
	d.put("damaged", []byte("mended"))
	d.reopen()
	d.expect("damaged", []byte("mended"))

	// Without its store, a contracted value is an error, and never its placeholder's bytes.
	d.plainly(func(*leveldb.DB) { must(t, os.RemoveAll(d.dir+"/harmonium")) })
	d.fails("large", "large")
	d.expect("follows", []byte("c"))
}

func TestRecoveringFindsThePlaceholdersThatTheIndexHasLost(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("large", text(1, 90000))
	d.contract("large")
	must(t, d.Close())
	plain, err := leveldb.OpenFile(d.dir, nil)
	must(t, err, plain.Delete(layout.Index.Key([]byte("large")), nil), plain.Close())
	must(t, os.RemoveAll(d.dir+"/harmonium/catalog")) // as after a crash, nothing says that it was there
	d.DB, err = harmkv.RecoverFile(d.dir, nil)
	must(t, err)
	if s := d.settle("0"); s.ContractedItems != 1 {
		t.Errorf("%+v", s)
	}
	d.reopen()
	d.expect("large", text(1, 90000))
}

func TestTwoJournalsAreNamedAsWhyAReaderCannotOpen(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("k", []byte("v"))
	must(t, d.Close(), os.WriteFile(d.dir+"/999999.log", nil, 0o600))
	if _, err := harmkv.OpenFile(d.dir, &opt.Options{ReadOnly: true}); err == nil || !strings.Contains(err.Error(), "open it for writing once") {
		t.Fatal(err)
	}
	d.open()
	d.expect("k", []byte("v"))
}
