package volume

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// MountRequest is what a mount command asks for.
type MountRequest struct {
	Dir, Store string
	Adopt      bool
	// Settings are changes to the configuration, by key.
	Settings map[string]any
	// Created is called if the volume is a new one.
	Created func(Volume)
}

// Prepare checks all that it can before it changes anything, then readies the store and the mount point.
// It returns the store's lock.
func Prepare(request MountRequest) (Volume, *os.File, error) {
	v, mounted, err := Locate(request.Dir, request.Store)
	if err != nil {
		return v, nil, err
	}
	if v.Database {
		return v, nil, fmt.Errorf("%s is a HarmKV database, which programs open themselves; name another mount point", v.Dir)
	}
	if mounted {
		return v, nil, fmt.Errorf("%s is already mounted; use harmonium quota or edit %s, or unmount it first", request.Dir, v.Store.Config())
	}
	if err := v.checkSetup(request.Settings); err != nil {
		return v, nil, err
	}
	if err := v.clearDead(); err != nil {
		return v, nil, err
	}
	if err := v.checkMountPoint(request.Adopt); err != nil {
		return v, nil, err
	}
	if err := cmp.Or(os.MkdirAll(v.Dir, 0o777), os.MkdirAll(string(v.Store), 0o777)); err != nil {
		return v, nil, fmt.Errorf("%w; choose a place where you may write", err)
	}
	lock, err := v.lock()
	if err != nil {
		return v, nil, err
	}
	if err := v.ready(request); err != nil {
		lock.Close()
		return v, nil, err
	}
	return v, lock, nil
}

func (v Volume) ready(request MountRequest) error {
	err := v.Check()
	if errors.Is(err, store.ErrAbsent) {
		if err = os.MkdirAll(v.Store.Files(), 0o700); err == nil {
			err = cmp.Or(copyAttributes(v.Dir, v.Store.Files()), v.Store.Create())
		}
		if err == nil {
			request.Created(v)
		}
	}
	if err == nil {
		err = v.Edit(request.Settings)
	}
	if err != nil {
		return err
	}
	v.rememberStore()
	if request.Adopt {
		return v.moveEntries(v.Dir, v.Store.Files())
	}
	return nil
}

// Edit changes the settings of a volume that is not mounted. On a full disk it uses up the reserve.
func (v Volume) Edit(settings map[string]any) error {
	err := config.Set(settings).Apply(v.Store.Config())
	if disk.IsFull(err) && os.Remove(v.Store.Reserve()) == nil && disk.SyncAll(string(v.Store)) == nil {
		err = config.Set(settings).Apply(v.Store.Config())
	}
	return err
}

// lockVolume waits for a shim that is on its way out: one that is killed in a sync keeps the lock until that returns.
// It does not wait for one that has a mount, or long for a program that has a database open.
func (v Volume) lockVolume() (*os.File, error) {
	v.AbortStuck()
	for deadline := time.Now().Add(time.Minute); ; {
		if err := v.checkUnmounted(); err != nil {
			return nil, err
		}
		lock, err := v.Store.LockVolume(5 * time.Second)
		if !errors.Is(err, store.ErrLocked) {
			return lock, err
		}
		if err := v.checkNoCopy(); err != nil {
			return nil, err
		}
		if v.Database || time.Now().After(deadline) {
			return nil, fmt.Errorf("%w by another harmonium process; wait for that to end, then retry", err)
		}
	}
}

// lock takes the store's lock, once both daemons of an earlier mount have ended.
func (v Volume) lock() (*os.File, error) {
	lock, err := v.lockVolume()
	if err != nil {
		return nil, err
	}
	// The runtime of a killed shim must be gone before a new shim looks for one. A new store has none.
	last, err := v.Store.LockRuntime(time.Minute)
	if errors.Is(err, fs.ErrNotExist) {
		return lock, nil
	} else if err != nil {
		lock.Close()
		return nil, err
	}
	return lock, last.Close()
}

// checkUnmounted fails if a daemon is serving the store, at any mount point.
func (v Volume) checkUnmounted() error {
	all, err := mounts()
	for _, m := range all {
		if m.isVolume() && m.source == string(v.Store) && !m.dead() {
			return fmt.Errorf("store %s is already mounted at %s; use it there, or unmount that first", v.Store, m.dir)
		}
	}
	return err
}

func (v Volume) checkSetup(settings map[string]any) error {
	switch s := string(v.Store); {
	case within(s, v.Dir):
		return fmt.Errorf("store %s is inside its own mount point %s; name a place outside it with --store", s, v.Dir)
	case within(v.Dir, s):
		return fmt.Errorf("mount point %s is inside its own store %s; choose a place outside it", v.Dir, s)
	}
	if err := v.Check(); err != nil && !errors.Is(err, store.ErrAbsent) {
		return err
	}
	if err := v.checkUnmounted(); err != nil {
		return err
	}
	if m, _ := mountOf(string(v.Store)); m.isVolume() {
		return fmt.Errorf("store %s would be inside the volume %s; name a place outside it with --store", v.Store, m.dir)
	}
	c, err := config.Load(v.Store.Config())
	for key, value := range settings {
		err = cmp.Or(err, c.Set(key, value))
	}
	if _, named := settings[config.Runtime]; err == nil && named && c.Runtime != "" {
		err = shim.CheckShared(c.Runtime)
	}
	if err == nil {
		err = checkFUSE(c.AllowOther)
	}
	if err == nil {
		err = store.Probe(existingAncestor(string(v.Store)))
	}
	return err
}

func (v Volume) checkMountPoint(adopt bool) error {
	entries, err := os.ReadDir(v.Dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("%s cannot be a mount point (%w); name a directory of your own", v.Dir, errors.Unwrap(err))
	case unix.Access(v.Dir, unix.W_OK) != nil:
		return fmt.Errorf("%s cannot be a mount point, because you may not write in it; name a directory of your own", v.Dir)
	case len(entries) == 0:
		return nil
	case !adopt:
		return fmt.Errorf("%s is not empty; give --adopt to take its files into the volume, or name an empty directory", v.Dir)
	}
	return v.checkAdoption(entries)
}
