package test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	// hangAfter is when a mount is taken to be deadlocked, and is ended so that the test can be.
	hangAfter = 10 * time.Minute
)

func must(t testing.TB, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

// run returns a command's output and its exit status.
func run(t testing.TB, name string, args ...string) (string, int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), hangAfter)
	defer cancel()
	command := exec.CommandContext(ctx, name, args...)
	command.WaitDelay = time.Second
	output, err := command.CombinedOutput()
	if command.ProcessState == nil {
		t.Fatal(err)
	}
	return string(output), command.ProcessState.ExitCode()
}

func succeed(t testing.TB, name string, args ...string) string {
	t.Helper()
	output, code := run(t, name, args...)
	if code != 0 {
		t.Fatalf("%s %q: exit status %d\n%s", name, args, code, output)
	}
	return output
}

func harmonium(t testing.TB, args ...string) string {
	t.Helper()
	return succeed(t, "harmonium", args...)
}

// refused runs harmonium, and expects exit status 1 with a message that matches.
func refused(t testing.TB, pattern string, args ...string) {
	t.Helper()
	if output, code := run(t, "harmonium", args...); code != 1 || !regexp.MustCompile(pattern).MatchString(output) {
		t.Fatalf("harmonium %q: exit status %d, want 1 and %q\n%s", args, code, pattern, output)
	}
}

// shell runs a script in a directory.
func shell(t testing.TB, dir, script string) string {
	t.Helper()
	return succeed(t, "bash", "-euo", "pipefail", "-c", `cd "$0"; `+script, dir)
}

// eventually outlasts the rest that a backup takes after a slow round.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(20*time.Millisecond + min(time.Since(began)/8, 200*time.Millisecond)) {
		if time.Since(began) > 3*time.Minute {
			t.Fatalf("it never came about that %s", what)
		}
	}
}

// tempDir is a directory that others may enter, and that is removed whatever the modes in it.
func tempDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "harmonium-")
	must(t, err, os.Chmod(dir, 0o755))
	t.Cleanup(func() {
		run(t, "chmod", "-R", "u+rwx", dir)
		run(t, "rm", "-rf", "--one-file-system", dir)
	})
	return dir
}

// text is compressible, to about half.
func text(seed uint64, length int) []byte {
	data := noise(seed, length)
	for i, b := range data {
		data[i] = 'a' + b&15
	}
	return data
}

func noise(seed uint64, length int) []byte {
	var key [32]byte
	copy(key[:], strconv.FormatUint(seed, 10))
	data := make([]byte, length)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

type vol struct {
	t          testing.TB
	dir, store string
	shimPID    int
	// runtimePID is that of the first runtime of this mount.
	runtimePID int
	watchdog   *time.Timer
	// remote, if set, is troubled for as long as a churn lasts.
	remote *site
	// launcher, if set, is the command that runs mount and remote add.
	launcher []string
}

// newVolume returns a volume in parent that is not mounted yet. It is unmounted when the test ends.
func newVolume(t testing.TB, parent string) *vol {
	v := &vol{t: t, dir: filepath.Join(parent, "v"), store: filepath.Join(parent, ".v.harmonium")}
	t.Cleanup(func() {
		if v.shimPID != 0 {
			if output, code := run(t, "harmonium", "unmount", v.dir); code != 0 {
				t.Errorf("unmount: %s", output)
				v.crash()
				run(t, "harmonium", "unmount", v.dir)
			}
			v.ended()
		} else {
			run(t, "harmonium", "unmount", v.dir) // in case the test ended while mounting
		}
		v.checkLog()
	})
	return v
}

func mounted(t testing.TB, flags ...string) *vol {
	t.Helper()
	v := newVolume(t, tempDir(t))
	v.mount(flags...)
	return v
}

func (v *vol) checkLog() {
	log, _ := os.ReadFile(filepath.Join(v.store, "harmonium.log"))
	if regexp.MustCompile(`DATA RACE|panic|fatal error`).Match(log) || v.t.Failed() {
		v.t.Errorf("the daemons' log:\n%s", log)
	}
}

func (v *vol) mount(flags ...string) {
	v.t.Helper()
	command := slices.Concat(v.launcher, []string{"harmonium", "mount", v.dir}, flags)
	succeed(v.t, command[0], command[1:]...)
	s := v.status()
	pid := s.MountPID
	v.runtimePID = s.RuntimePID
	v.shimPID, v.watchdog = pid, time.AfterFunc(hangAfter, func() { _ = unix.Kill(pid, unix.SIGQUIT) })
}

func (v *vol) ended() {
	v.watchdog.Stop()
	v.shimPID = 0
}

func (v *vol) unmount() {
	v.t.Helper()
	harmonium(v.t, "unmount", v.dir)
	v.ended()
}

func (v *vol) remount(flags ...string) {
	v.t.Helper()
	v.unmount()
	v.mount(flags...)
}

// crash kills the shim, and leaves its dead mount.
func (v *vol) crash() {
	_ = unix.Kill(v.shimPID, unix.SIGKILL)
	v.ended()
	eventually(v.t, "the mount is dead", volume.Volume{Dir: v.dir}.HasDeadMount)
	volume.Volume{Dir: v.dir}.AbortStuck() // or the test's own calls on it would wait for the next mount
}

func (v *vol) path(name string) string { return filepath.Join(v.dir, name) }

func (v *vol) write(name string, data []byte) {
	v.t.Helper()
	must(v.t, os.MkdirAll(filepath.Dir(v.path(name)), 0o755), os.WriteFile(v.path(name), data, 0o644))
}

func (v *vol) expect(name string, want []byte) {
	v.t.Helper()
	if got, err := os.ReadFile(v.path(name)); err != nil || !bytes.Equal(got, want) {
		v.t.Fatalf("%s: read %d bytes (%v) that are not the %d written", name, len(got), err, len(want))
	}
}

type forecast struct {
	Quota       int64   `json:"quota_bytes"`
	BytesPerDay float64 `json:"expanded_bytes_per_day"`
}

type status struct {
	Quota      *int64 `json:"quota_bytes"`
	Footprint  int64  `json:"footprint_bytes"`
	Objects    int64  `json:"object_bytes"`
	Logical    int64  `json:"logical_bytes"`
	Items      int
	Contracted int `json:"contracted_items"`
	Attention  []string
	Policy     string
	Share      *int64 `json:"share_bytes"`
	Budget     *int64 `json:"budget_bytes"`
	Advice     *struct {
		Seconds            float64 `json:"observed_seconds"`
		Half, Today, Twice forecast
	}
	Remotes []struct {
		Reachable bool
		Stored    int64 `json:"stored_bytes"`
		Shared    int64 `json:"shared_bytes"`
	}
	MountPID   int `json:"mount_pid"`
	RuntimePID int `json:"runtime_pid"`
}

func (v *vol) status() (s status) {
	v.t.Helper()
	must(v.t, json.Unmarshal([]byte(harmonium(v.t, "status", "--json", v.dir)), &s))
	return s
}

// states maps each file's name to its state.
func (v *vol) states() map[string]string {
	v.t.Helper()
	states := map[string]string{}
	for line := range strings.Lines(harmonium(v.t, "ls", "-R", "--json", v.dir)) {
		var file struct{ Path, State string }
		must(v.t, json.Unmarshal([]byte(line), &file))
		states[strings.TrimPrefix(file.Path, v.dir+"/")] = file.State
	}
	return states
}

// contract contracts everything that can be, and checks that the named files are among it.
func (v *vol) contract(names ...string) {
	v.t.Helper()
	harmonium(v.t, "contract", v.dir)
	states := v.states()
	for _, name := range names {
		if states[name] != "contracted" {
			v.t.Fatalf("%s is %q", name, states[name])
		}
	}
}

// tryToContract asks once, where the command would wait for an open file to be closed.
func (v *vol) tryToContract(name string) {
	v.t.Helper()
	conn := volume.Volume{Dir: v.dir, Store: store.Store(v.store)}.Connect()
	defer conn.Close()
	files, err := conn.Files(v.t.Context(), name, func(*wire.Item) bool { return true })
	must(v.t, err)
	_, err = conn.Contract(v.t.Context(), files, func(_, _ int64) {})
	must(v.t, err)
}

func du(t testing.TB, path string) (bytes int64) {
	t.Helper()
	output, _ := run(t, "sh", "-c", `du -sB1 "$0" 2>/dev/null`, path) // a pack may vanish under it
	_, err := fmt.Sscan(output, &bytes)
	must(t, err)
	return bytes
}

func (v *vol) packs() []string {
	packs, _ := filepath.Glob(filepath.Join(v.store, "objects", "*.pack"))
	return packs
}

// churn contracts whatever it can, and at a tight quota reclaims, again and again until stop.
// stop returns how many files it contracted.
func (v *vol) churn() (stop func() int) {
	ctx, cancel := context.WithCancel(context.Background())
	conn := volume.Volume{Dir: v.dir, Store: store.Store(v.store)}.Connect()
	var running sync.WaitGroup
	contracted := 0
	running.Go(func() {
		for round := 0; ctx.Err() == nil; round++ {
			files, _ := conn.Files(ctx, ".", func(item *wire.Item) bool {
				return item.State != wire.State_CONTRACTED && !item.Open && item.DiskBytes > 0
			})
			if left, err := conn.Contract(ctx, files, func(_, _ int64) {}); err == nil {
				contracted += len(files) - len(left)
			}
			if round%4 == 3 {
				_, _ = volume.Ask(ctx, conn, func(r wire.Runtime) (*wire.Status, error) { return r.Settle(ctx, 1) })
			}
			time.Sleep(time.Millisecond)
		}
	})
	if v.remote != nil {
		running.Go(func() { v.remote.trouble(ctx) })
	}
	stop = sync.OnceValue(func() int {
		cancel()
		running.Wait()
		_ = conn.Close()
		return contracted
	})
	v.t.Cleanup(func() { stop() })
	return stop
}

// loopDisk is a small file system: ext4 with a journal, unless a test names another.
type loopDisk struct {
	t          testing.TB
	image, dir string
}

func newLoopDisk(t *testing.T, size string, mkfs ...string) *loopDisk {
	return newLoopDiskIn(t, tempDir(t), size, mkfs...)
}

func newLoopDiskIn(t *testing.T, parent, size string, mkfs ...string) *loopDisk {
	needRoot(t)
	if mkfs == nil {
		mkfs = []string{"mkfs.ext4", "-b", "4096", "-I", "256", "-m", "0"}
	}
	rig.NeedTools(t, mkfs[0], "mount")
	d := &loopDisk{t: t, image: filepath.Join(parent, "image"), dir: filepath.Join(parent, "disk")}
	must(t, os.Mkdir(d.dir, 0o755))
	succeed(t, "truncate", "-s", size, d.image)
	succeed(t, mkfs[0], append(mkfs[1:], "-q", d.image)...)
	d.mount()
	t.Cleanup(func() { run(t, "umount", "--lazy", d.dir) })
	return d
}

func (d *loopDisk) mount() { succeed(d.t, "mount", "-o", "loop", d.image, d.dir) }

// fill takes all the room that is left, with a file whose path it returns.
func (d *loopDisk) fill(name string) string {
	path := filepath.Join(d.dir, name)
	if filler, err := os.Create(path); err == nil {
		defer filler.Close()
		for size, step := int64(0), int64(64*mib); step >= 4*kib; {
			if unix.Fallocate(int(filler.Fd()), 0, size, step) == nil {
				size += step
			} else {
				step /= 4
			}
		}
	}
	return path
}

// cutPower stops the file system dead: whatever has not reached the device by now never does.
func (d *loopDisk) cutPower() {
	const shutdown, noLogFlush = 0x8004587d, 2
	dir, err := os.Open(d.dir)
	must(d.t, err)
	defer dir.Close()
	must(d.t, unix.IoctlSetPointerInt(int(dir.Fd()), shutdown, noLogFlush))
}

func (d *loopDisk) restorePower() {
	eventually(d.t, "the disk is unmounted", func() bool { return unix.Unmount(d.dir, 0) == nil })
	d.mount()
}
