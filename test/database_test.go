package test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/harmonium-fs/harmonium/harmkv"
)

// writerVariable makes the test binary the program that is killed, on the database that it names.
const writerVariable = "HARMONIUM_TEST_WRITER"

func reversed(value []byte) []byte {
	value = slices.Clone(value)
	slices.Reverse(value)
	return value
}

func openDatabase(t *testing.T, dir string, o harmkv.Options) *harmkv.DB {
	t.Helper()
	o.Templates = map[string]harmkv.Template{
		"reverse": func(_ context.Context, _ []byte, inputs [][]byte) ([]byte, error) { return reversed(inputs[0]), nil },
	}
	db, err := harmkv.Open(dir, o)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func fillDatabase(t *testing.T, db *harmkv.DB, count int, value func(uint64, int) []byte) {
	t.Helper()
	for i := range count {
		must(t, db.Put(fmt.Append(nil, "key", i), value(uint64(i), 100*kib), nil))
	}
}

func expectDatabase(t *testing.T, db leveldb.Reader, count int, value func(uint64, int) []byte) {
	t.Helper()
	for i := range count {
		if got, err := db.Get(fmt.Append(nil, "key", i), nil); err != nil || !bytes.Equal(got, value(uint64(i), 100*kib)) {
			t.Fatalf("key %d: %v", i, err)
		}
	}
}

func TestCommandsOnADatabaseThatAProgramHasOpen(t *testing.T) {
	dir, far := filepath.Join(tempDir(t), "db"), s3Site(t)
	db := openDatabase(t, dir, harmkv.Options{})
	fillDatabase(t, db, 200, noise)
	refused(t, "200 incompressible values", "quota", dir, "6M", "--wait")
	far.add(&vol{dir: dir}, "far")
	harmonium(t, "quota", dir, "6M", "--wait")
	eventually(t, "the footprint is what du says", func() bool { // a compaction may come between the two
		s, used := (&vol{t: t, dir: dir}).status(), du(t, dir)
		return used <= 6*mib && s.Items == 200 && s.Contracted >= 140 && s.Footprint <= used+mib && s.Footprint >= used-mib
	})
	harmonium(t, "fsck", "--deep", dir)
	expectDatabase(t, db, 200, noise)
	refused(t, "open in a program", "eject", dir)
	refused(t, "open in another program", "graph", "route", dir, "1", "2")
	refused(t, "HarmKV database", "mount", dir)

	// They work when it is closed too, and on a copy that has lost its extended attributes.
	must(t, db.Close())
	succeed(t, "cp", "-r", dir, dir+".copy")
	expectDatabase(t, openDatabase(t, dir+".copy", harmkv.Options{}), 20, noise)
	harmonium(t, "contract", dir)
	harmonium(t, "eject", dir)
	plain, err := leveldb.OpenFile(dir, nil)
	must(t, err)
	defer plain.Close()
	expectDatabase(t, plain, 200, noise)
}

func TestADatabaseWithARuntimeOnASocket(t *testing.T) {
	dir, socket := tempDir(t), filepath.Join(tempDir(t), "socket")
	if _, err := harmkv.Open(dir, harmkv.Options{Runtime: socket}); err == nil || !strings.Contains(err.Error(), "harmonium runtime --socket") {
		t.Fatal(err)
	}
	shared := &shared{t: t, socket: socket, budget: "none"}
	shared.start()
	daemon := shared.daemon
	refused(t, "in use", "runtime", "--socket", socket)
	refused(t, "not a socket", "runtime", "--socket", dir)
	db := openDatabase(t, dir, harmkv.Options{Runtime: socket})
	fillDatabase(t, db, 50, text)
	must(t, db.Derive([]byte("derived"), harmkv.Motif{Template: "reverse", Inputs: [][]byte{[]byte("key0")}}))
	refused(t, "nothing more can be contracted", "quota", dir, "0", "--wait")
	var s status
	if must(t, json.Unmarshal([]byte(harmonium(t, "status", "--json", dir)), &s)); s.Contracted != 51 || s.RuntimePID != daemon.Process.Pid {
		t.Fatalf("%+v", s)
	}

	// Without the daemon the program is its own runtime.
	must(t, daemon.Process.Kill(), db.Put([]byte("resident"), text(1, mib), nil))
	_ = daemon.Wait()
	if got, err := db.Get([]byte("resident"), nil); err != nil || len(got) != mib {
		t.Fatal(err)
	}
	if got, err := db.Get([]byte("derived"), nil); err != nil || !bytes.Equal(got, reversed(text(0, 100*kib))) {
		t.Fatal(err)
	}
	shared.start()
	eventually(t, "it is back there", func() bool { return (&vol{t: t, dir: dir}).status().RuntimePID == shared.daemon.Process.Pid })
	must(t, db.Close())
	expectDatabase(t, openDatabase(t, dir, harmkv.Options{}), 50, text)
	must(t, shared.daemon.Process.Signal(os.Interrupt), shared.daemon.Wait())
}

// Each family is a root and a chain of two derived values. Its step n writes a root, ends the chain by a write to
// its middle, or begins it again, in one batch with the number n.
const families = 8

func stepValue(family, step int) []byte {
	return text(uint64(family*1e6+step), []int{10, 2 * kib, 60 * kib, 700 * kib}[(family+step)%4])
}

func familyKey(kind string, family int) []byte { return fmt.Append(nil, kind, family) }

func stepOf(db *harmkv.DB, family int) int {
	stored, _ := db.Get(familyKey("step", family), nil)
	step, _ := strconv.Atoi(string(stored))
	return step
}

func writeUntilKilled(t *testing.T, dir string) {
	db := openDatabase(t, dir, harmkv.Options{LevelDB: &opt.Options{WriteBuffer: mib}})
	random := rand.New(rand.NewPCG(*seed, uint64(stepOf(db, 0))))
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond) {
		family := random.IntN(1 + random.IntN(families)) // some go cold
		step, sync := stepOf(db, family)+1, random.IntN(3) == 0
		var batch leveldb.Batch
		batch.Put(familyKey("step", family), fmt.Append(nil, step))
		batch.Put(familyKey("root", family), stepValue(family, step))
		switch step % 5 {
		case 3:
			batch.Put(familyKey("middle", family), stepValue(family, step+500_001))
		case 4:
			batch.Delete(familyKey("middle", family))
			batch.Delete(familyKey("end", family))
		}
		must(t, db.Write(&batch, &opt.WriteOptions{Sync: sync}))
		if sync {
			fmt.Println(family, step)
		}
		for _, link := range [][2]string{{"root", "middle"}, {"middle", "end"}} {
			m := harmkv.Motif{Template: "reverse", Inputs: [][]byte{familyKey(link[0], family)}, AnyOutput: family%2 == 0}
			if err := db.Derive(familyKey(link[1], family), m); !errors.Is(err, harmkv.ErrExists) {
				must(t, err)
			}
		}
		if _, err := db.Get(familyKey("end", random.IntN(families)), nil); !errors.Is(err, leveldb.ErrNotFound) {
			must(t, err)
		}
	}
}

// crashDatabase has strike and recover as for survive.
func crashDatabase(t *testing.T, dir string, strike, recover func()) {
	synced, contracted := map[int]int{}, int64(0)
	for round := range 5 * *effort {
		must(t, openDatabase(t, dir, harmkv.Options{Quota: []string{"0", "3M"}[round%2]}).Close())
		writer := exec.Command(os.Args[0], "-test.run=^TestADatabaseSurvivesKills$", fmt.Sprint("-seed=", *seed))
		writer.Env, writer.Stderr = append(os.Environ(), writerVariable+"="+dir), os.Stderr
		output, err := writer.StdoutPipe()
		must(t, err, writer.Start())
		defer time.AfterFunc(hangAfter, func() { _ = writer.Process.Kill() }).Stop()
		said, acknowledged := bufio.NewScanner(output), 0
		for ; acknowledged < 40+round*7%20 && said.Scan(); acknowledged++ {
			var family, step int
			if _, err := fmt.Sscan(said.Text(), &family, &step); err != nil {
				rest, _ := io.ReadAll(output)
				t.Fatalf("the writer says: %s\n%s", said.Text(), rest)
			}
			synced[family] = step
		}
		time.Sleep(time.Duration(round*37%100) * time.Millisecond)
		strike()
		_, _ = writer.Process.Kill(), writer.Wait()
		recover()

		db := openDatabase(t, dir, harmkv.Options{})
		s, err := db.Status()
		must(t, err)
		contracted += s.ContractedItems
		for family := range families {
			step := stepOf(db, family)
			root, middle := stepValue(family, step), reversed(stepValue(family, step))
			if step%5 == 3 {
				middle = stepValue(family, step+500_001)
			}
			for kind, want := range map[string][]byte{"root": root, "middle": middle, "end": reversed(middle)} {
				got, err := db.Get(familyKey(kind, family), nil)
				underived := errors.Is(err, leveldb.ErrNotFound) && (step == 0 || kind != "root" && (step%5 != 3 || kind == "end"))
				if step < synced[family] || !underived && (err != nil || !bytes.Equal(got, want)) {
					t.Fatalf("round %d: %s %d is at step %d of %d synced: %d bytes, %v", round, kind, family, step, synced[family], len(got), err)
				}
			}
		}
		harmonium(t, "fsck", dir)
		must(t, db.Close())
	}
	if contracted < 10 || len(synced) < families/2 {
		t.Errorf("%d contracted values and %d families are too few to tell", contracted, len(synced))
	}
}

func TestADatabaseSurvivesKills(t *testing.T) {
	if dir := os.Getenv(writerVariable); dir != "" {
		writeUntilKilled(t, dir)
	} else {
		crashDatabase(t, tempDir(t), func() {}, func() {})
	}
}

func TestADatabaseSurvivesPowerCuts(t *testing.T) {
	disk := newLoopDisk(t, "512M")
	crashDatabase(t, disk.dir+"/db", disk.cutPower, disk.restorePower)
}

func TestAClosedDatabaseComesUnderItsQuota(t *testing.T) {
	dir := filepath.Join(tempDir(t), "db")
	db := openDatabase(t, dir, harmkv.Options{})
	fillDatabase(t, db, 200, noise)
	must(t, db.Close())
	directorySite(t).add(&vol{dir: dir}, "far")
	for quota := int64(12); quota >= 6; quota -= 2 {
		harmonium(t, "quota", dir, fmt.Sprint(quota, "M"), "--wait")
		if used := du(t, dir); used > quota*mib {
			t.Errorf("it takes %d bytes at a quota of %d MiB", used, quota)
		}
	}
}
