package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// syncPatience is how long a daemon may take to write everything out.
const syncPatience = 10 * time.Minute

// detach unmounts dir. With lazy it succeeds although dir is in use.
func detach(dir string, lazy bool) error {
	flags, option := 0, "-u"
	if lazy {
		flags, option = unix.MNT_DETACH, "-uz"
	}
	if os.Geteuid() == 0 {
		return unix.Unmount(dir, flags)
	}
	helper, err := Fusermount()
	if err != nil {
		return err
	}
	command := exec.Command(helper, option, "--", dir)
	command.Env = append(os.Environ(), "LC_ALL=C")
	output, err := command.CombinedOutput()
	if err != nil && strings.Contains(string(output), "busy") {
		return unix.EBUSY
	} else if err != nil {
		return errors.New(cmp.Or(strings.TrimSpace(string(output)), err.Error()))
	}
	return nil
}

// clearDead removes the mount that a killed daemon has left, if there is one.
func (v Volume) clearDead() error {
	if v.AbortStuck(); !v.HasDeadMount() {
		return nil
	}
	if err := detach(v.Dir, true); err != nil {
		return fmt.Errorf("cannot clear the dead mount at %s (%w); unmount it as the user who mounted it", v.Dir, err)
	}
	return v.clearDead()
}

// Unmount returns when everything is on disk and the daemons have ended. It also clears a dead mount.
func Unmount(dir string) error {
	v, err := mountedAt(dir)
	if err != nil {
		return err
	}
	if v.HasDeadMount() {
		err = v.clearDead()
	} else {
		err = v.detachWhenIdle()
	}
	if err != nil {
		return err
	}
	return v.awaitDaemons()
}

// UnmountLazily returns at once. The daemons end when the last open file is closed.
func UnmountLazily(dir string) error {
	v, err := mountedAt(dir)
	if err != nil {
		return err
	}
	if err := detach(v.Dir, true); err != nil {
		return fmt.Errorf("cannot unmount %s: %w", v.Dir, err)
	}
	return nil
}

// mountedAt returns the volume whose mount, dead or not, is at dir.
func mountedAt(dir string) (Volume, error) {
	resolved, err := canonical(dir)
	if err != nil {
		return Volume{}, err
	}
	m, err := mountOf(resolved)
	switch {
	case err != nil:
		return Volume{}, err
	case !m.isVolume():
		return Volume{}, fmt.Errorf("%s is not a mounted volume; there is nothing to unmount", dir)
	case m.dir != resolved:
		return Volume{}, fmt.Errorf("%s is inside the volume at %s; name that", dir, m.dir)
	}
	return m.volume(), nil
}

func (v Volume) detachWhenIdle() error {
	v.pauseMotifs()
	err := detach(v.Dir, false)
	for wait := 10 * time.Millisecond; errors.Is(err, unix.EBUSY) && wait < time.Second; wait *= 2 {
		time.Sleep(wait)
		err = detach(v.Dir, false)
	}
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s is in use by %s; close its files and leave its directories, then retry", v.Dir, cmp.Or(usersOf(v.Dir, true), "some process"))
	} else if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", v.Dir, err)
	}
	return nil
}

// pauseMotifs ends the runs in the background, which would keep the volume busy. A shim that hangs is not waited for.
func (v Volume) pauseMotifs() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	c := v.Connect()
	defer c.Close()
	_ = c.shim.Do(ctx, func(shim wire.Shim, _ []byte) error { return shim.Pause(ctx) })
}

// awaitDaemons takes the locks that the daemons hold until they exit.
func (v Volume) awaitDaemons() error {
	if elsewhere := v.checkUnmounted() != nil; elsewhere {
		return nil // the daemons stay for that mount
	}
	for _, take := range []func(time.Duration) (*os.File, error){v.Store.LockVolume, v.Store.LockRuntime} {
		lock, err := take(time.Second)
		if errors.Is(err, store.ErrLocked) {
			if err := v.checkNoCopy(); err != nil {
				return errors.Join(fmt.Errorf("%s is unmounted here, but %w", v.Dir, err), disk.SyncAll(string(v.Store)))
			}
			lock, err = take(syncPatience)
		}
		if errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.EIO) {
			return nil // the store or its disk is gone, and the daemons have nothing to wait for
		} else if err != nil {
			return fmt.Errorf("%s is unmounted, but its daemons have not ended (%w); see %s", v.Dir, err, v.Store.Log())
		}
		defer lock.Close()
	}
	if err := disk.SyncAll(string(v.Store)); err != nil {
		return fmt.Errorf("%s is unmounted, but writing to store %s failed (%w); check its disk", v.Dir, v.Store, err)
	}
	return nil
}

// checkNoCopy fails if a container or a sandbox has a copy of the mount, which keeps the daemons running.
func (v Volume) checkNoCopy() error {
	if at := foreignMount(func(m mount) bool { return m.isVolume() && m.source == string(v.Store) }); at != "" {
		return fmt.Errorf("store %s is still mounted at %s; its daemons end when that does", v.Store, at)
	}
	return nil
}
