package harmkv_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"regexp"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/harmkv"
)

func expectError(t *testing.T, pattern string, err error) {
	t.Helper()
	if err == nil || errors.Is(err, leveldb.ErrNotFound) || !regexp.MustCompile(pattern).MatchString(err.Error()) {
		t.Fatalf("got %v, want %q", err, pattern)
	}
}

func (d *database) fails(key, pattern string) {
	d.t.Helper()
	_, err := d.Get([]byte(key), nil)
	expectError(d.t, pattern, err)
}

func TestADeepChainAndACycleNeedOneCopy(t *testing.T) {
	d, first := open(t, harmkv.Options{}), text(1, 100_000)
	d.put("0", first)
	for i := 1; i <= 40; i++ {
		d.derive(strconv.Itoa(i), shifting(1, strconv.Itoa(i-1)))
	}
	must(t, d.Attach([]byte("0"), shifting(256-40, "40")))
	expectError(t, "other bytes", d.Attach([]byte("0"), shifting(0, "1")))
	if status := d.settle("0"); status.ContractedItems != 41 {
		t.Errorf("%+v", status)
	}
	eventually(t, "there is just one copy", func() bool { return d.copies() > 0 && d.copies() < 70_000 })
	d.reopen()
	var readers sync.WaitGroup
	for i := 0; i <= 40; i += 5 {
		readers.Go(func() {
			if got, err := d.Get([]byte(strconv.Itoa(i)), nil); err != nil || !bytes.Equal(got, shifted(byte(i), first)) {
				t.Errorf("%d: %v", i, err)
			}
		})
	}
	readers.Wait()
	d.put("20", []byte{20})
	d.expect("19", []byte{19})
}

func TestWhatIsRefused(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("in", []byte("a"))
	if err := d.Derive([]byte("in"), shifting(0)); !errors.Is(err, harmkv.ErrExists) {
		t.Error(err)
	}
	if err := d.Attach([]byte("out"), shifting(0, "in")); !errors.Is(err, leveldb.ErrNotFound) {
		t.Error(err)
	}
	for pattern, m := range map[string]harmkv.Motif{
		`"out": input "none": there is no such key`: shifting(0, "none"),
		`"other" is not registered`:                 {Template: "other"},
		`at most 1048576`:                           {Template: "shift", State: make([]byte, 1<<20+1)},
		`at most 10000`:                             {Template: "shift", Inputs: make([][]byte, 10_001)},
		`panicked: .*index out of range`:            {Template: "shift", Inputs: [][]byte{[]byte("in")}},
	} {
		expectError(t, pattern, d.Derive([]byte("out"), m))
	}
	expectError(t, "its own input", d.Attach([]byte("in"), shifting(0, "in")))
	expectError(t, "under 1024 bytes", d.Contract([]byte("in")))
	expectError(t, "lots", d.SetQuota("lots"))
	if has, _ := d.Has([]byte("out"), nil); has {
		t.Error("a key was left")
	}
	must(t, d.Close())
	_, failure := d.Get([]byte("in"), nil)
	for _, err := range []error{failure, d.Close(), d.Put([]byte("in"), nil, nil), d.Derive([]byte("out"), shifting(0)), d.SetQuota("0"), d.NewIterator(nil, nil).Error()} {
		if err != leveldb.ErrClosed { //nolint:errorlint // programs compare it so
			t.Error(err)
		}
	}
}

func TestATemplateThatFailsLosesNothing(t *testing.T) {
	var mode atomic.Value
	frail := func(ctx context.Context, state []byte, inputs [][]byte) ([]byte, error) {
		switch mode.Load() {
		case "panicked: no":
			panic("no")
		case "ended its goroutine":
			runtime.Goexit()
		case "not found":
			return nil, leveldb.ErrNotFound
		case "other bytes":
			return []byte("other"), nil
		}
		return shift(ctx, state, inputs)
	}
	d, in := open(t, harmkv.Options{Templates: map[string]harmkv.Template{"frail": frail}}), text(1, 9000)
	d.put("in", in)
	for i, key := range []string{"contracted", "resident", "spare"} {
		d.derive(key, harmkv.Motif{Template: "frail", State: []byte{byte(i + 1)}, Inputs: [][]byte{[]byte("in")}})
	}
	must(t, d.Attach([]byte("spare"), shifting(3, "in")))
	d.contract("contracted")
	for _, cause := range []string{"panicked: no", "ended its goroutine", "not found", "other bytes", "not registered"} {
		mode.Store("")
		d.contract("spare")
		if mode.Store(cause); cause == "not registered" {
			delete(d.options.Templates, "frail")
		}
		d.reopen()
		d.fails("contracted", cause)
		d.contract("resident") // it gets a copy
		d.expect("resident", shifted(2, in))
		d.expect("spare", shifted(3, in))
		it := d.NewIterator(nil, nil)
		if !it.First() || it.Value() != nil || !it.Next() || !bytes.Equal(it.Value(), in) {
			t.Error("an iterator does not get past it")
		}
		expectError(t, cause, it.Error())
		it.Release()
	}
	// Nor does a change of its input, meanwhile, lose its last value.
	d.put("in", []byte("new"))
	d.fails("contracted", "not registered")
	expectError(t, "not registered", d.Eject())
	d.options.Templates["frail"] = func(ctx context.Context, state []byte, inputs [][]byte) ([]byte, error) {
		if len(inputs[0]) < 10 {
			return nil, errors.New("too short")
		}
		return shift(ctx, state, inputs)
	}
	d.settle("0")
	d.reopen()
	d.fails("contracted", "too short")
	must(t, d.Detach([]byte("contracted"), "frail"))
	d.expect("contracted", shifted(1, in))
}

func TestOutputThatVariesIsPreserved(t *testing.T) {
	var runs atomic.Uint64
	d := open(t, harmkv.Options{Templates: map[string]harmkv.Template{
		"varies": func(context.Context, []byte, [][]byte) ([]byte, error) { return text(runs.Add(1), 9000), nil },
	}})
	d.derive("exact", harmkv.Motif{Template: "varies"})
	d.derive("any", harmkv.Motif{Template: "varies", AnyOutput: true})
	d.contract("exact", "any")
	d.reopen()
	d.expect("exact", text(1, 9000))
	d.expect("any", text(runs.Load()+1, 9000))
}

func TestOnlyValueExpands(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("in", []byte("a"))
	for i := range 10 {
		d.derive(fmt.Sprint("out", i), shifting(byte(i), "in"))
	}
	d.settle("0")
	d.runs.Store(0)
	it, count := d.NewIterator(nil, nil), 0
	defer it.Release()
	for ; it.Next(); count++ {
		if has, err := d.Has(it.Key(), nil); !has || err != nil {
			t.Error(has, err)
		}
		if string(it.Key()) == "out7" && string(it.Value())+string(it.Value()) != "hh" {
			t.Errorf("%q, %v", it.Value(), it.Error())
		}
	}
	if count != 11 || d.runs.Load() != 1 {
		t.Errorf("%d keys, and %d runs", count, d.runs.Load())
	}
}

func TestADeletedInputIsKeptUntilNothingNeedsIt(t *testing.T) {
	d, in := open(t, harmkv.Options{}), text(1, 400_000)
	d.put("in", in)
	d.derive("out", shifting(1, "in"))
	d.settle("0")
	must(t, d.Delete([]byte("in"), nil))
	d.reopen()
	d.expect("out", shifted(1, in))
	eventually(t, "it no longer runs its template", func() bool {
		before := d.runs.Load()
		d.expect("out", shifted(1, in))
		return d.runs.Load() == before
	})
	d.put("in", nil)
	d.expect("out", shifted(1, in))
	must(t, d.Delete([]byte("out"), nil))
	eventually(t, "nothing is left", func() bool { return d.settle("0").FootprintBytes < 450_000 && d.copies() == 0 })
}

// Two inputs always sum to the same, so any other sum is of two moments.
func TestReadersSeeOneMomentWhileInputsChange(t *testing.T) {
	d := open(t, harmkv.Options{Quota: "0"})
	write := func(i byte) {
		var batch leveldb.Batch
		batch.Put([]byte("a"), bytes.Repeat([]byte{i}, 2000))
		batch.Put([]byte("b"), bytes.Repeat([]byte{-i}, 2000))
		must(t, d.Write(&batch, nil))
	}
	write(0)
	d.derive("b1", shifting(1, "b"))
	d.derive("both", shifting(0, "a", "b1"))
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	var readers sync.WaitGroup
	defer readers.Wait()
	for i := range 3 {
		readers.Go(func() {
			for ctx.Err() == nil {
				snapshot, _ := d.GetSnapshot()
				a, _ := snapshot.Get([]byte("a"), nil)
				both, err := []reader{snapshot, d.DB}[i%2].Get([]byte("both"), nil)
				if snapshot.Release(); err != nil || both[0]+both[2000] != 1 || i%2 == 0 && both[0] != a[0] {
					t.Errorf("reader %d: %v", i, err)
					cancel()
				}
			}
		})
	}
	for i := byte(1); ctx.Err() == nil; i++ {
		if write(i); i%4 == 0 {
			d.expect("b1", bytes.Repeat([]byte{1 - i}, 2000))
		}
	}
}

func TestCloseDoesNotWaitForATemplateOrATransaction(t *testing.T) {
	running, never := make(chan struct{}), make(chan struct{})
	defer close(never)
	d := open(t, harmkv.Options{Templates: map[string]harmkv.Template{"hangs": func(context.Context, []byte, [][]byte) ([]byte, error) {
		close(running)
		<-never
		return nil, nil
	}}})
	failure := make(chan error)
	go func() { failure <- d.Derive([]byte("out"), harmkv.Motif{Template: "hangs"}) }()
	<-running
	must(t, d.Close())
	if err := <-failure; !errors.Is(err, leveldb.ErrClosed) {
		t.Error(err)
	}
	d.open()
	tr, err := d.OpenTransaction()
	must(t, err, tr.Put([]byte("key"), nil, nil))
	d.reopen()
	if has, _ := d.Has([]byte("key"), nil); has || tr.Commit() == nil {
		t.Error("the transaction outlasted its database")
	}
}

func TestASnapshotDoesNotSeeAnInputsLaterHeir(t *testing.T) {
	d := open(t, harmkv.Options{})
	d.put("in", []byte("a"))
	d.put("other", []byte("x"))
	d.derive("out", shifting(1, "in"))
	must(t, d.Delete([]byte("in"), nil))
	snapshot, err := d.GetSnapshot()
	must(t, err)
	defer snapshot.Release()
	d.derive("in", shifting(0, "other"))
	if got, err := snapshot.Get([]byte("out"), nil); string(got) != "b" {
		t.Errorf("%q, %v", got, err)
	}
	d.expect("out", []byte("y"))
}

func TestASnapshotKeepsItsValueOfAnyOutput(t *testing.T) {
	var runs atomic.Uint64
	d := open(t, harmkv.Options{Templates: map[string]harmkv.Template{
		"varies": func(context.Context, []byte, [][]byte) ([]byte, error) { return text(runs.Add(1), 9000), nil },
	}})
	d.derive("any", harmkv.Motif{Template: "varies", AnyOutput: true})
	snapshot, err := d.GetSnapshot()
	must(t, err)
	defer snapshot.Release()
	first, _ := snapshot.Get([]byte("any"), nil)
	d.contract("any")
	if second, err := snapshot.Get([]byte("any"), nil); !bytes.Equal(first, second) {
		t.Errorf("%.10q, and then %.10q, %v", first, second, err)
	}
}

func TestNothingIsDroppedForATemplateThatIsNotRegistered(t *testing.T) {
	d := open(t, harmkv.Options{Templates: map[string]harmkv.Template{
		"old": func(context.Context, []byte, [][]byte) ([]byte, error) { return text(1, 9000), nil },
	}})
	d.derive("any", harmkv.Motif{Template: "old", AnyOutput: true})
	delete(d.options.Templates, "old")
	d.reopen()
	d.expect("any", text(1, 9000))
	d.settle("0")
	d.contract("any")
	d.expect("any", text(1, 9000))
}
