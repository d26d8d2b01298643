package harmfs_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/harmonium-fs/harmonium/harmfs"
	"github.com/harmonium-fs/harmonium/internal/store"
)

func TestWhatIsNoVolumesStoreIsLeftAlone(t *testing.T) {
	write := func(path, text string) { check(os.WriteFile(path, []byte(text), 0o600)) }
	for name, spoil := range map[string]func(format string){
		"a folder":       func(format string) { check(os.Remove(format)) },
		"a later format": func(format string) { write(format, "harmonium store format 99\n") },
		"no format":      func(format string) { write(format, "A4\n") },
		"a database":     func(format string) { write(format, "harmonium database format 1\n") },
		"half ejected":   func(format string) { write(store.Store(filepath.Dir(format)).Ejecting(), "") },
	} {
		t.Run(name, func(t *testing.T) {
			s := store.Store(t.TempDir())
			check(s.Create())
			check(os.Remove(s.Modes()))
			check(os.Mkdir(s.Staging(), 0o700))
			write(s.Staged(1), "somebody's work")
			spoil(filepath.Join(string(s), "format"))
			before := names(s)
			if shim, err := harmfs.Open(string(s), nil); err == nil {
				t.Error("it was opened", shim.Close())
			}
			if lock, err := harmfs.Prepare(string(s)); err == nil {
				t.Error("it was prepared", lock.Close())
			}
			if after := names(s); after != before {
				t.Errorf("it had %s, and has %s", before, after)
			}
		})
	}
}

func names(s store.Store) string { return fmt.Sprint(fs.Glob(os.DirFS(string(s)), "*")) }

func TestOneProgramAtATimeHasAStore(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store")
	for range 2 {
		lock, err := harmfs.Prepare(path)
		check(err)
		if _, err := store.Store(path).LockVolume(0); !errors.Is(err, store.ErrLocked) {
			t.Error(err)
		}
		check(lock.Close())
	}
}

func TestOnlyTheCallersUmaskCounts(t *testing.T) {
	dir, path := t.TempDir(), filepath.Join(t.TempDir(), "store")
	lock, err := harmfs.Prepare(path)
	check(err)
	defer lock.Close()
	defer syscall.Umask(syscall.Umask(0o077))
	shim, err := harmfs.Open(path, nil)
	check(err)
	defer shim.Close()
	ended, err := shim.Mount(dir, harmfs.MountOptions{})
	check(err)
	defer func() {
		check(exec.Command("fusermount3", "-uz", dir).Run())
		<-ended
	}()
	const script = `cd "$0"; umask 002; touch f; mkdir d; mkfifo p; chmod g+s d; mkdir d/d; stat -c %a f d p d/d | xargs`
	if modes, err := exec.Command("timeout", "-s", "KILL", "60", "sh", "-ec", script, dir).CombinedOutput(); string(modes) != "664 2775 664 2775\n" {
		t.Error(string(modes), err)
	}
}
