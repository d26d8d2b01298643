package harmkv_test

import (
	"context"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv"
)

// These two commit tables while an older journal is still being written out.
func TestALargeExpansionLosesNoEarlierWrite(t *testing.T) {
	d, big := open(t, harmkv.Options{}), noise(2, 60*mib)
	d.put("cold", text(1, 5<<20))
	d.contract("cold")
	must(t, d.Put([]byte("big"), big, &opt.WriteOptions{Sync: true}))
	d.expect("cold", text(1, 5<<20))
	d.reopen()
	d.expect("big", big)
	if d.contracted("cold") {
		t.Error("the expansion was lost")
	}
}

func TestATransactionDuringACompactionLosesNothing(t *testing.T) {
	d := open(t, harmkv.Options{LevelDB: &opt.Options{WriteBuffer: 64 * mib}})
	for round := range byte(3) {
		d.put("journal", noise(round, 30*mib))
		must(t, os.WriteFile(d.dir+"/000000.log", nil, 0o644))
		var compacting sync.WaitGroup
		compacting.Go(func() { _ = d.CompactRange(util.Range{}) })
		time.Sleep(5 * time.Millisecond)
		tr, err := d.OpenTransaction()
		must(t, err, tr.Put([]byte("committed"), []byte{round}, nil), tr.Commit())
		compacting.Wait()
		d.reopen()
		d.expect("committed", []byte{round})
		d.expect("journal", noise(round, 30*mib))
	}
}

func TestCloseDoesNotWaitForCopiesThatTrialsNeed(t *testing.T) {
	d := open(t, harmkv.Options{Templates: map[string]harmkv.Template{
		"head": func(_ context.Context, state []byte, inputs [][]byte) ([]byte, error) {
			return shifted(state[0], inputs[0][:5000]), nil
		},
	}})
	d.configure("read_timeout = '1h'")
	d.put("in", text(1, 4*mib))
	for i := range 40 {
		d.derive(key(i), harmkv.Motif{Template: "head", State: []byte{byte(i)}, Inputs: [][]byte{[]byte("in")}})
	}
	d.contract("in")
	time.Sleep(1200 * time.Millisecond)
	must(t, d.SetQuota("0"))
	time.Sleep(700 * time.Millisecond)
	d.reopen()
	d.expect(key(1), shifted(1, text(1, 5000)))
}

func TestDeletionsThatRaceWithCloseAreAccountedFor(t *testing.T) {
	d := open(t, harmkv.Options{})
	for i := range 3000 {
		d.put(key(i), text(uint64(i), 3000))
	}
	d.settle("0")
	db, done := d.DB, make(chan struct{})
	go func() {
		defer close(done)
		for i := 0; i < 3000 && db.Delete([]byte(key(i)), nil) == nil; i++ {
			time.Sleep(50 * time.Microsecond)
		}
	}()
	time.Sleep(10 * time.Millisecond)
	must(t, db.Close())
	<-done
	d.open()
	if status, err := d.Status(); err != nil || len(status.Attention) > 0 {
		t.Error(status.Attention, err)
	}
}
