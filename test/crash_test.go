package test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/store"
)

// A ledger is one writer's account of its files, kept outside the volume.
type ledger struct {
	dir    string
	random *rand.Rand
	files  map[string]*account
	// frozen is set just before a power cut. What returns after that has promised nothing.
	frozen *atomic.Bool
	synced int
}

// An account is what a file may hold after a crash. nil stands for no file.
type account struct {
	durable []byte
	// pending is what the operation under way, or one that was not synced, leads to.
	pending []byte
	unsure  bool
	// torn allows any mixture of the two, as an overwrite in place may leave.
	torn bool
}

var errWrongBytes = errors.New("wrong bytes")

func newLedger(t *testing.T, v *vol, number int, frozen *atomic.Bool) *ledger {
	l := &ledger{dir: v.path(fmt.Sprint("w", number)), random: rand.New(rand.NewPCG(*seed, uint64(number))), files: map[string]*account{}, frozen: frozen}
	must(t, os.Mkdir(l.dir, 0o755), syncPath(v.dir))
	for i := range 12 {
		l.files[fmt.Sprint("f", i)] = &account{}
	}
	return l
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

func writeSynced(path string, flags int, data []byte, offset int, sync func(int) error) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.WriteAt(data, int64(offset)); err != nil {
		return err
	}
	return sync(int(f.Fd()))
}

// step does one random operation.
func (l *ledger) step() error {
	r := l.random
	name := fmt.Sprint("f", r.IntN(len(l.files)))
	a, path := l.files[name], filepath.Join(l.dir, name)
	data := text(r.Uint64N(1000), 1+r.IntN(1<<[]int{10, 14, 16, 18, 21}[r.IntN(5)]))
	if a.unsure {
		if err := syncPath(l.dir); err != nil || l.frozen.Load() {
			return err
		}
		*a = account{durable: a.pending}
	}
	var err error
	switch choice := r.IntN(10); {
	case a.durable == nil || choice < 2:
		a.pending, a.unsure = data, true
		mode := []os.FileMode{0o644, 0o444}[r.IntN(2)]
		_ = os.Remove(path + ".new")
		if err = writeSynced(path+".new", os.O_CREATE|os.O_EXCL, data, 0, unix.Fsync); err == nil {
			if err = cmp.Or(os.Chmod(path+".new", mode), os.Rename(path+".new", path)); err == nil {
				err = syncPath(l.dir)
			}
		}
	case choice < 4:
		offset := r.IntN(len(a.durable) + 1)
		a.pending = slices.Concat(a.durable[:offset], data, a.durable[min(len(a.durable), offset+len(data)):])
		a.unsure, a.torn = true, true
		if err = os.Chmod(path, 0o644); err == nil {
			err = writeSynced(path, 0, data, offset, unix.Fdatasync)
		}
	case choice < 5:
		a.pending, a.unsure = nil, true
		return os.Remove(path) // not synced: a power cut may bring the file back, and then with its bytes
	default:
		got, err := os.ReadFile(path)
		if err == nil && !bytes.Equal(got, a.durable) {
			err = fmt.Errorf("%s: %w", path, errWrongBytes)
		}
		return err
	}
	if err == nil && !l.frozen.Load() {
		*a = account{durable: a.pending}
		l.synced++
	}
	return err
}

func (a *account) allows(got []byte) bool {
	same := func(want []byte) bool { return (got == nil) == (want == nil) && bytes.Equal(got, want) }
	if !a.torn {
		return same(a.durable) || a.unsure && same(a.pending)
	}
	if len(got) < len(a.durable) || len(got) > len(a.pending) {
		return false
	}
	for i, old := range a.durable {
		if got[i] != old && got[i] != a.pending[i] {
			return false
		}
	}
	return true
}

// audit checks every file, and takes what it finds as the new start.
func (l *ledger) audit(t *testing.T) {
	t.Helper()
	for name, a := range l.files {
		path := filepath.Join(l.dir, name)
		got, err := os.ReadFile(path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) || !a.allows(got) {
			t.Fatalf("seed %d: %s has %s (%v); synced was %s, under way %s (%v)", *seed, path, digest(got), err, digest(a.durable), digest(a.pending), a.unsure)
		}
		if a.unsure && got != nil {
			must(t, syncPath(path))
		}
		*a = account{durable: got}
	}
	must(t, syncPath(l.dir))
}

// survive has writers work beside constant contraction, strikes at a random moment, and checks all that was synced.
// strike must make the writers fail. recover readies the volume for a mount.
func survive(t *testing.T, v *vol, rounds int, strike, recover func()) {
	var frozen atomic.Bool
	ledgers := []*ledger{newLedger(t, v, 0, &frozen), newLedger(t, v, 1, &frozen), newLedger(t, v, 2, &frozen)}
	r := rand.New(rand.NewPCG(*seed, 99))
	contracted := 0
	// A slow machine gets more rounds.
	for round := 0; round < rounds**effort || round < 8*rounds && min(ledgers[0].synced, contracted) < rounds; round++ {
		harmonium(t, "quota", v.dir, []string{"0", "none", "5M"}[round%3])
		frozen.Store(false)
		stop := v.churn()
		var writers sync.WaitGroup
		for _, l := range ledgers {
			writers.Go(func() {
				for !frozen.Load() {
					if err := l.step(); errors.Is(err, errWrongBytes) || err != nil && !frozen.Load() {
						t.Errorf("seed %d, round %d: %v", *seed, round, err)
						return
					}
				}
			})
		}
		time.Sleep(time.Duration(200+r.IntN(900)+round/(rounds**effort)*500) * time.Millisecond)
		frozen.Store(true)
		strike()
		writers.Wait()
		reported := stop()
		recover()
		v.mount()
		harmonium(t, "fsck", "--deep", v.dir)
		// A call that goes on to upload over a troubled link may outlast the round, and so report nothing.
		contracted += max(reported, v.status().Contracted)
		for _, l := range ledgers {
			l.audit(t)
		}
	}
	if synced := ledgers[0].synced; synced < rounds || contracted < rounds {
		t.Errorf("only %d synced writes and %d contractions took place", synced, contracted)
	}
}

func TestKillingTheShimLosesNothing(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		round := 0
		survive(t, v, 4, func() {
			if round++; round == 1 {
				must(t, unix.Kill(v.runtimePID, unix.SIGKILL))
			}
			v.crash()
		}, func() {})
		// A mode that was widened for a moment is put back.
		if odd := shell(t, v.dir, "find . -type f ! -perm 644 ! -perm 444"); odd != "" {
			t.Error(odd)
		}
	})
}

func TestAPowerCutLosesNothingThatWasSynced(t *testing.T) {
	for _, passthrough := range []string{"--no-passthrough=false", "--no-passthrough"} {
		t.Run(passthrough, func(t *testing.T) {
			disk := newLoopDisk(t, "512M")
			v := newVolume(t, disk.dir)
			v.mount(passthrough)
			survive(t, v, 6, func() {
				disk.cutPower()
				v.crash()
			}, func() {
				must(t, unix.Unmount(v.dir, unix.MNT_DETACH))
				disk.restorePower()
			})
		})
	}
}

func TestCrashesWithARemote(t *testing.T) {
	onEveryBackEnd(t, func(t *testing.T, s *site) {
		disk := newLoopDisk(t, "512M")
		v := newVolume(t, disk.dir)
		v.mount()
		s.serve(v)
		round := 0
		survive(t, v, 4, func() {
			if round++; round%2 == 0 {
				disk.cutPower()
			} else {
				must(t, unix.Kill(v.runtimePID, unix.SIGKILL))
			}
			v.crash()
		}, func() {
			must(t, unix.Unmount(v.dir, unix.MNT_DETACH))
			disk.restorePower()
		})
		// Whatever the crashes left there is found and reclaimed.
		shell(t, v.dir, "rm -r ./*")
		eventually(t, "the remote is empty", func() bool { return s.bytes() < 4*kib })
	})
}

// The orders that matter most, each cut at the worst moment and not at a random one.
func TestAPowerCutJustAfter(t *testing.T) {
	old, fresh := text(1, 2*mib), text(2, 2*mib)
	commit := func(t *testing.T, disk *loopDisk) { // puts all metadata on disk, and no other file's bytes
		must(t, writeSynced(filepath.Join(disk.dir, "commit"), os.O_CREATE, []byte{1}, 0, unix.Fsync))
	}
	for name, do := range map[string]func(*testing.T, *vol, *loopDisk) []byte{
		"a contraction": func(*testing.T, *vol, *loopDisk) []byte { return old },
		"a record is written for a file with an unsynced end": func(t *testing.T, v *vol, disk *loopDisk) []byte {
			tail := text(3, 12*mib)
			must(t, writeSynced(v.path("f"), 0, tail, len(old), func(int) error { return nil }))
			command := exec.Command("harmonium", "contract", v.dir)
			must(t, command.Start())
			t.Cleanup(func() { _, _ = command.Process.Kill(), command.Wait() })
			record := make([]byte, 100)
			for deadline := time.Now().Add(time.Minute); record[1]&1 == 0 && time.Now().Before(deadline); {
				_, _ = unix.Getxattr(v.store+"/files/f", "user.harm", record)
			}
			commit(t, disk)
			return slices.Concat(old, tail)
		},
		"an expansion": func(t *testing.T, v *vol, disk *loopDisk) []byte {
			harmonium(t, "expand", v.dir)
			commit(t, disk)
			return old
		},
		"an overwrite with fdatasync": func(t *testing.T, v *vol, _ *loopDisk) []byte {
			must(t, writeSynced(v.path("f"), 0, fresh, 0, unix.Fdatasync))
			return fresh
		},
		"a rewrite with fdatasync": func(t *testing.T, v *vol, _ *loopDisk) []byte {
			must(t, writeSynced(v.path("f"), os.O_TRUNC, fresh, 0, unix.Fdatasync))
			return fresh
		},
		"the reclaim of an expanded file's copy": func(t *testing.T, v *vol, disk *loopDisk) []byte {
			harmonium(t, "pin", v.dir)
			refused(t, "pinned", "quota", v.dir, "0", "--wait")
			if commit(t, disk); len(v.packs()) > 0 {
				t.Error("the copy is still there")
			}
			return old
		},
	} {
		t.Run(name, func(t *testing.T) {
			disk := newLoopDisk(t, "64M")
			v := newVolume(t, disk.dir)
			v.mount()
			must(t, writeSynced(v.path("f"), os.O_CREATE, old, 0, unix.Fsync))
			v.contract("f")
			want := do(t, v, disk)
			disk.cutPower()
			v.crash()
			must(t, unix.Unmount(v.dir, unix.MNT_DETACH))
			disk.restorePower()
			v.mount()
			v.expect("f", want)
		})
	}
}

func TestKillingTheRuntimeDisturbsNobody(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, append(flags, "--quota", "3M")...)
		var done atomic.Bool
		l := newLedger(t, v, 0, new(atomic.Bool))
		stop := v.churn()
		var writer sync.WaitGroup
		writer.Go(func() {
			for !done.Load() {
				if err := l.step(); err != nil {
					t.Errorf("seed %d: %v", *seed, err)
					return
				}
			}
		})
		r, pids := rand.New(rand.NewPCG(*seed, 7)), map[int]bool{}
		contracted := 0
		// A slow machine gets more rounds, and longer ones.
		for round := 0; round < 8**effort || round < 64 && (len(pids) < 8 || contracted == 0); round++ {
			s := v.status()
			contracted = max(contracted, s.Contracted)
			time.Sleep(time.Duration(r.IntN(400)+round/(8**effort)*500) * time.Millisecond)
			pids[s.RuntimePID] = unix.Kill(s.RuntimePID, unix.SIGKILL) == nil
		}
		done.Store(true)
		writer.Wait()
		if contracted = max(contracted, stop()); len(pids) < 8 || l.synced == 0 || contracted == 0 {
			t.Errorf("%d runtimes, %d synced writes, %d contractions", len(pids), l.synced, contracted)
		}
		v.remount()
		l.audit(t)
	})
}

func TestResidentFilesWorkWhileTheRuntimeHangs(t *testing.T) {
	v := mounted(t, "--quota", "1M")
	v.write("cold", text(1, 100*kib))
	v.contract("cold")
	pid := v.status().RuntimePID
	must(t, unix.Kill(pid, unix.SIGSTOP))
	resume := sync.OnceFunc(func() { _ = unix.Kill(pid, unix.SIGCONT) })
	defer resume()
	for i := range 30 {
		v.write(fmt.Sprint(i), text(uint64(i), mib))
		v.expect(fmt.Sprint(i), text(uint64(i), mib))
	}
	// A reader of a contracted file waits, and can be killed meanwhile.
	if output, code := run(t, "timeout", "0.3", "cat", v.path("cold")); code != 124 {
		t.Errorf("exit status %d: %.100s", code, output)
	}
	resume()
	v.expect("cold", text(1, 100*kib))
	eventually(t, "the runtime has caught up", func() bool { return v.status().Contracted == 31 })
}

func TestAFullDisk(t *testing.T) {
	disk := newLoopDisk(t, "64M")
	v := newVolume(t, disk.dir)
	v.mount()
	v.write("cold", text(1000, 3*mib))
	v.contract("cold")
	eventually(t, "there is a reserve", func() bool { return du(t, v.store)-v.status().Objects > 2*mib })
	written := 0
	for ; ; written++ {
		err := writeSynced(v.path(fmt.Sprint(written)), os.O_CREATE, text(uint64(written), 700*kib), 0, unix.Fsync)
		if errors.Is(err, unix.ENOSPC) {
			break
		}
		must(t, err)
	}
	disk.fill("rest")
	succeed(t, "sync", "--file-system", disk.dir) // this frees what was only reserved
	disk.fill("last")
	check := func() {
		t.Helper()
		v.expect("cold", text(1000, 3*mib))
		for i := range written {
			v.expect(fmt.Sprint(i), text(uint64(i), 700*kib))
		}
	}
	check()
	if err := writeSynced(v.path("cold"), 0, []byte("x"), 0, unix.Fsync); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("a write that needs an expansion: %v", err)
	}
	refused(t, "does not fit", "eject", v.dir)
	v.crash()
	v.mount()
	check()
	harmonium(t, "quota", v.dir, "36M", "--wait")
	v.write("after", text(1, 8*mib))
	v.remount()
	check()
	harmonium(t, "fsck", "--deep", v.dir)
}

// A reader has pages locked, and the shim is killed while it waits for those in the kernel. No signal ends that wait.
func TestAShimThatCannotDieIsCleared(t *testing.T) {
	test := func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		v.write("f", text(1, 4*mib))
		v.contract("f")
		v.remount("--hard", "--quota", "0")
		must(t, unix.Kill(v.runtimePID, unix.SIGSTOP))
		reader := boundedCommand(t, hangAfter, "cat", v.path("f"))
		must(t, reader.Start())
		waits := func(pid int, place string) func() bool {
			return func() bool {
				output, _ := run(t, "sh", "-c", fmt.Sprintf("cat /proc/%d/task/*/wchan", pid))
				return strings.Contains(output, place)
			}
		}
		eventually(t, "the reader waits", waits(reader.Process.Pid, "folio_wait"))
		if err := writeSynced(v.path("f"), 0, []byte("x"), 3*mib, unix.Fsync); err == nil {
			t.Fatal("the write has room")
		}
		eventually(t, "the shim waits", waits(v.shimPID, "folio_wait"))
		must(t, unix.Kill(v.shimPID, unix.SIGKILL), unix.Kill(v.runtimePID, unix.SIGKILL))
		v.ended()
		v.mount()
		if reader.Wait() == nil {
			t.Error("the reader has had no error")
		}
		v.expect("f", text(1, 4*mib))
	}
	inEveryMode(t, test)
	t.Run("without fusectl", func(t *testing.T) {
		cover(t, "/sys/fs/fuse/connections", "-t", "tmpfs", "none")
		test(t)
	})
}

// A shim that is killed in a sync keeps the store's lock until the disk has caught up.
func TestAMountWaitsForTheLastShimAndAnUnmountNotForAStoppedRuntime(t *testing.T) {
	v := mounted(t)
	v.write("f", text(1, 9000))
	must(t, unix.Kill(v.runtimePID, unix.SIGSTOP))
	v.unmount()
	if _, err := os.Lstat(store.Store(v.store).RuntimeSocket()); err == nil {
		t.Error("the runtime has been killed, and has left its socket")
	}
	lock, err := store.Store(v.store).LockVolume(0)
	must(t, err)
	time.AfterFunc(9*time.Second, func() { lock.Close() })
	v.mount()
	v.expect("f", text(1, 9000))
}
