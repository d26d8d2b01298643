package test

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

var (
	seed   = flag.Uint64("seed", 1, "the seed of the model and crash tests")
	effort = flag.Int("effort", 1, "how many times longer the model and crash tests run")
)

// world is one side of the comparison: a directory, and some files open in it.
type world struct {
	dir   string
	files [4]*os.File
}

func (w *world) closeAll() {
	for i, f := range w.files {
		if f != nil {
			f.Close()
		}
		w.files[i] = nil
	}
}

// outcome leaves out the path, which differs between the sides.
func outcome(err error, values ...any) string {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno.Error()
	} else if err != nil && !errors.Is(err, io.EOF) {
		return "failed"
	}
	return fmt.Sprint("ok ", values)
}

func digest(data []byte) string { return fmt.Sprintf("%d:%.6x", len(data), sha256.Sum256(data)) }

// readMapping takes its page faults in a system call. One in Go code would hold up the collector, and with it a proxy in
// this process, through which the page may have to come.
func readMapping(mapping []byte) ([]byte, error) {
	fd, err := unix.MemfdCreate("mapping", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	got := make([]byte, len(mapping))
	_, err = unix.Write(fd, mapping)
	n, failure := unix.Pread(fd, got, 0)
	return got[:max(n, 0)], errors.Join(err, failure)
}

// fixedTimes are before this, and the clock's are after.
var fixedTimes = time.Date(2010, 1, 1, 0, 0, 0, 0, time.UTC)

func describe(info fs.FileInfo, err error) string {
	if err != nil || info.IsDir() {
		return outcome(err, err == nil && info.Mode()&0o200 != 0)
	}
	mtime := "now"
	if info.ModTime().Before(fixedTimes) {
		mtime = info.ModTime().String()
	}
	return outcome(nil, info.Mode(), info.Size(), info.Sys().(*syscall.Stat_t).Nlink, mtime)
}

// randomOperation returns something to do on both sides.
func randomOperation(r *rand.Rand) (string, func(*world) string) {
	pick := func() string {
		return filepath.Join([]string{"", "", "", "d", "d", "e", "d/e"}[r.IntN(7)], []string{"a", "b", "c", "f", "g", "h", "a", "d", "e"}[r.IntN(9)])
	}
	amount := func() int { return r.IntN(1 << []int{6, 12, 14, 14, 18, 20, 21}[r.IntN(7)]) }
	a, b, slot, other := pick(), pick(), r.IntN(4), r.IntN(4)
	offset, length, choice := int64(amount()), amount()+1, r.IntN(1<<20)
	data := func() []byte { return text(uint64(choice%50), length) }
	at := func(w *world, name string) string { return filepath.Join(w.dir, name) }
	onFile := func(do func(*os.File) string) func(*world) string {
		return func(w *world) string {
			if w.files[slot] == nil {
				return "closed"
			}
			return do(w.files[slot])
		}
	}
	operations := []struct {
		name   string
		weight int
		do     func(*world) string
	}{
		{"write whole", 12, func(w *world) string { return outcome(os.WriteFile(at(w, a), data(), 0o644)) }},
		{"read whole", 14, func(w *world) string {
			got, err := os.ReadFile(at(w, a))
			return outcome(err, digest(got))
		}},
		{"open", 12, func(w *world) string {
			flags := []int{os.O_RDONLY, os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREATE, os.O_WRONLY | os.O_APPEND, os.O_RDWR | os.O_TRUNC,
				os.O_RDWR | os.O_CREATE | os.O_EXCL}[choice%7]
			f, err := os.OpenFile(at(w, a), flags, 0o664)
			if err != nil {
				return outcome(err)
			}
			if info, err := f.Stat(); err != nil || info.IsDir() {
				return outcome(errors.Join(err, f.Close()))
			}
			if w.files[slot] != nil {
				w.files[slot].Close()
			}
			w.files[slot] = f
			return "opened"
		}},
		{"close", 6, func(w *world) string {
			err := w.files[slot].Close()
			w.files[slot] = nil
			return outcome(err)
		}},
		{"pread", 8, onFile(func(f *os.File) string {
			got := make([]byte, length)
			n, err := f.ReadAt(got, offset)
			return outcome(err, digest(got[:n]))
		})},
		{"pwrite", 6, onFile(func(f *os.File) string {
			n, err := unix.Pwrite(int(f.Fd()), data(), offset)
			return outcome(err, n)
		})},
		{"fstat", 3, onFile(func(f *os.File) string { return describe(f.Stat()) })},
		{"ftruncate", 2, onFile(func(f *os.File) string { return outcome(f.Truncate(offset)) })},
		{"fsync", 1, onFile(func(f *os.File) string { return outcome(f.Sync()) })},
		{"fallocate", 3, onFile(func(f *os.File) string {
			mode := []uint32{0, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE}[choice%2]
			return outcome(unix.Fallocate(int(f.Fd()), mode, offset, int64(length)))
		})},
		{"mmap", 4, onFile(func(f *os.File) string {
			info, _ := f.Stat()
			mapping, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ|unix.PROT_WRITE*(choice%2), unix.MAP_SHARED)
			if err != nil {
				return outcome(err)
			}
			if choice%2 == 1 {
				copy(mapping[offset%info.Size():], data())
				stamped := unix.Futimes(int(f.Fd()), nil) // the kernel may stamp a write to a mapping at any time up to its end
				err = errors.Join(stamped, unix.Msync(mapping, unix.MS_SYNC))
			}
			got, failure := readMapping(mapping)
			return outcome(errors.Join(err, failure, unix.Munmap(mapping)), digest(got))
		})},
		{"copy range", 4, func(w *world) string {
			from, to := w.files[slot], w.files[other]
			if from == nil || to == nil {
				return "closed"
			}
			source, _ := from.Stat()
			if target, _ := to.Stat(); os.SameFile(source, target) {
				return "same"
			}
			in, out := offset/2, offset
			for left := length; left > 0; {
				n, err := unix.CopyFileRange(int(from.Fd()), &in, int(to.Fd()), &out, left, 0)
				if err != nil || n == 0 {
					return outcome(err, out)
				}
				left -= n
			}
			return outcome(nil, out)
		}},
		{"truncate", 4, func(w *world) string {
			// Whether truncating to the same size stamps the file differs between file systems.
			if info, err := os.Stat(at(w, a)); err == nil && info.Size() == offset*int64(choice%3) {
				return "same"
			}
			return outcome(os.Truncate(at(w, a), offset*int64(choice%3)))
		}},
		{"stat", 6, func(w *world) string { return describe(os.Lstat(at(w, a))) }},
		{"rename", 6, func(w *world) string {
			flags := []uint{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[choice%4]
			return outcome(unix.Renameat2(unix.AT_FDCWD, at(w, a), unix.AT_FDCWD, at(w, b), flags))
		}},
		{"link", 4, func(w *world) string { return outcome(os.Link(at(w, a), at(w, b))) }},
		{"symlink", 1, func(w *world) string { return outcome(os.Symlink(filepath.Base(b), at(w, a))) }},
		{"unlink", 4, func(w *world) string { return outcome(unix.Unlink(at(w, a))) }},
		{"mkdir", 4, func(w *world) string {
			dir := at(w, []string{"d", "e", "d/e"}[choice%3])
			return outcome(unix.Unlink(dir)) + outcome(os.Mkdir(dir, 0o755))
		}},
		{"rmdir", 2, func(w *world) string { return outcome(unix.Rmdir(at(w, a))) }},
		{"chmod", 3, func(w *world) string {
			return outcome(unix.Chmod(at(w, a), []uint32{0o755, 0o700, 0o555, 0o750, 0o777}[choice%5]))
		}},
		{"utimes", 4, func(w *world) string {
			return outcome(os.Chtimes(at(w, a), time.Time{}, time.Unix(int64(choice), int64(length))))
		}},
		{"set attribute", 3, func(w *world) string {
			return outcome(unix.Setxattr(at(w, a), []string{"user.a", "user.harm", "user.harm+"}[choice%3], text(1, length%200), choice/3%3))
		}},
		{"remove attribute", 2, func(w *world) string {
			return outcome(unix.Removexattr(at(w, a), []string{"user.a", "user.harm", "user.harm+"}[choice%3]))
		}},
	}
	for {
		if op := operations[r.IntN(len(operations))]; r.IntN(14) < op.weight {
			return fmt.Sprintf("%s (%s, %s, slots %d %d, %d+%d, choice %d)", op.name, a, b, slot, other, offset, length, choice), op.do
		}
	}
}

// survey describes everything under dir, one line a name.
func survey(t *testing.T, dir string) string {
	t.Helper()
	var lines strings.Builder
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		var content []byte
		target, _ := os.Readlink(path)
		if entry.Type().IsRegular() {
			content, err = os.ReadFile(path)
		}
		fmt.Fprintf(&lines, "%q %s %s%s %v\n", strings.TrimPrefix(path, dir), describe(entry.Info()), digest(content), target, xattrs(path))
		return err
	}))
	return lines.String()
}

func TestModel(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) { compareWithModel(t, mounted(t, flags...), 4) })
}

func TestModelWithARemote(t *testing.T) {
	onEveryBackEnd(t, func(t *testing.T, s *site) { compareWithModel(t, s.serve(mounted(t)), 3) })
}

func compareWithModel(t *testing.T, v *vol, rounds int) {
	volume, plain := &world{dir: v.dir}, &world{dir: tempDir(t)}
	defer volume.closeAll()
	defer plain.closeAll()
	r := rand.New(rand.NewPCG(*seed, uint64(len(t.Name()))))
	var history []string
	contracted := 0
	// On a busy machine it takes more rounds to see enough contractions.
	for round := 0; round < rounds**effort || contracted < 30 && round < 8*rounds; round++ {
		// At quota 0 a read keeps nothing; at the others it leaves the file resident or partial.
		harmonium(t, "quota", v.dir, []string{"0", "none", "4M"}[round%3])
		stop := v.churn()
		for range 500 {
			name, do := randomOperation(r)
			got, want := do(volume), do(plain)
			if history = append(history, name+": "+want); got != want {
				t.Fatalf("seed %d:\n%s\nbut the volume: %s", *seed, strings.Join(history[max(0, len(history)-40):], "\n"), got)
			}
			if r.IntN(10) == 0 {
				time.Sleep(5 * time.Millisecond)
			}
		}
		contracted += stop()
		if round%2 == 1 {
			volume.closeAll()
			plain.closeAll()
			v.remount()
		}
		if got, want := survey(t, volume.dir), survey(t, plain.dir); got != want {
			t.Fatalf("seed %d: the volume has\n%s\nthe plain folder\n%s", *seed, got, want)
		}
	}
	if harmonium(t, "fsck", "--deep", v.dir); contracted < 30 {
		t.Errorf("only %d contractions took place", contracted)
	}
}
