package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Eject expands everything, and leaves an ordinary folder in place of the volume. note is told what it leaves behind.
//
// Until the Ejecting mark is written the store is a volume like any other. After it, only Eject will touch it.
func (v Volume) Eject(ctx context.Context, mounted bool, progress Progress, note func(string)) error {
	if err := cmp.Or(checkOwn(v.Store), v.Store.CheckAlone()); err != nil {
		return fmt.Errorf("%s cannot be ejected: %w", v.Dir, err)
	} else if v.Database {
		return v.ejectDatabase()
	}
	if mounted {
		c := v.Connect()
		_, err := c.checkEjection(ctx)
		if err = errors.Join(err, c.Close()); err != nil {
			return err
		}
		if err := Unmount(v.Dir); err != nil {
			return err
		}
	} else if err := v.clearDead(); err != nil {
		return err
	}
	begun := v.Store.EjectBegun()
	if !begun {
		if err := v.CheckExists(); err != nil {
			return err
		}
	}
	lock, err := v.lock()
	if err != nil {
		return err
	}
	defer lock.Close()
	if !begun {
		if err := v.makePlain(ctx, progress, note); err != nil && mounted {
			return fmt.Errorf("%w\nIt has been unmounted; harmonium mount shows its files again", err)
		} else if err != nil {
			return err
		}
	}
	if exists(v.Store.Ejecting()) {
		if err := v.moveOut(); err != nil {
			return err
		}
	}
	if exists(v.staging()) {
		if err := v.moveAll(v.staging()); err != nil {
			return err
		}
	}
	_ = unix.Removexattr(v.Dir, storeAttribute)
	if err := disk.RemoveTree(v.Store.Files()); err != nil {
		return err
	}
	return v.Store.Remove()
}

// checkEjection returns the files to expand, if they all can come back and all fit.
func (c *Conn) checkEjection(ctx context.Context) ([]*wire.Entry, error) {
	if err := c.shim.Do(ctx, func(shim wire.Shim, _ []byte) error { return shim.Refresh(ctx, ".", false, &wire.Account{}) }); err != nil {
		return nil, fmt.Errorf("%s is still a volume, because derived files cannot be brought up to date; mend or detach their motifs.\n%w", c.Dir, c.explain(err))
	}
	var whole, need int64
	files, err := c.Files(ctx, ".", func(*wire.Item) bool { return true })
	if err != nil {
		return nil, err
	}
	if err := c.runtime.Do(ctx, func(r wire.Runtime, _ []byte) error { return r.CheckEjection(ctx) }); err != nil {
		return nil, fmt.Errorf("%s is still a volume: %w", c.Dir, c.explain(err))
	}
	var absent []*wire.Entry
	for _, file := range files {
		if whole += file.Item.ResidentBytes; Absent(file.Item) {
			absent, need = append(absent, file), need+file.Item.ResidentBytes-file.Item.DiskBytes
		}
	}
	needs := map[string]int64{string(c.Store): need}
	if !sameMount(filepath.Dir(c.Dir), string(c.Store)) {
		needs[filepath.Dir(c.Dir)] = whole
	}
	for place, bytes := range needs {
		if _, free, err := disk.Space(place); err == nil && bytes > free {
			return nil, fmt.Errorf("%s does not fit when expanded: it needs %s more on the disk of %s, where %s is free; make room, then retry",
				c.Dir, size.Format(bytes), place, size.Format(free))
		}
	}
	lost, err := c.Check(ctx, absent, false, func(_, _ int64) {})
	lost = slices.DeleteFunc(lost, func(r Refused) bool { return r.Reason == wire.Reason_DEGRADED })
	return absent, cmp.Or(err, c.firstOf(lost))
}

func (v Volume) firstOf(refused []Refused) error {
	if len(refused) == 0 {
		return nil
	}
	return fmt.Errorf("%s is still a volume, because %d of its files cannot be expanded; harmonium fsck names any that are damaged.\n%q: %s",
		v.Dir, len(refused), refused[0].Name, refused[0].Message)
}

func (v Volume) makePlain(ctx context.Context, progress Progress, note func(string)) (err error) {
	if entries, _ := os.ReadDir(v.Dir); len(entries) > 0 {
		return fmt.Errorf("the bare mount point %s has files of its own, such as %q; move them away, then retry", v.Dir, entries[0].Name())
	}
	c, err := v.openLocked()
	if err != nil {
		return err
	}
	files, err := c.checkEjection(ctx)
	if err == nil {
		var refused []Refused
		refused, err = c.Expand(ctx, files, progress)
		err = cmp.Or(err, v.firstOf(refused))
	}
	if err == nil {
		c.leaveRemotes(ctx, note)
		err = shim.Strip(c.local)
	}
	if err = errors.Join(err, c.Close()); err != nil {
		return err
	}
	_ = os.Remove(v.Store.Reserve())
	if err := os.MkdirAll(v.Dir, 0o700); err != nil {
		return err
	}
	return disk.WriteFile(v.Store.Ejecting(), nil)
}

func (v Volume) moveOut() error {
	if sameMount(v.Dir, string(v.Store)) {
		if err := v.moveAll(v.Store.Files()); err != nil {
			return err
		}
	} else if err := v.copyOut(); err != nil {
		return fmt.Errorf("cannot copy the files from %s to %s (%w); mend that, then run eject again to finish", v.Store.Files(), v.Dir, err)
	}
	if err := disk.SyncAll(v.Dir); err != nil {
		return err
	}
	return errors.Join(os.Rename(v.Store.Ejecting(), v.Store.Ejected()), disk.SyncDir(string(v.Store)))
}

// moveAll puts what is in a directory, and the directory's own attributes, in place of the volume.
func (v Volume) moveAll(from string) error {
	if !exists(from) {
		return nil
	}
	if err := v.moveEntries(from, v.Dir); err != nil {
		return err
	}
	if err := copyAttributes(from, v.Dir); err != nil {
		return err
	}
	return os.Remove(from)
}

// staging hides a copy until it is whole, so that nobody works on files that a second try would overwrite.
func (v Volume) staging() string { return filepath.Join(v.Dir, ".harmonium-ejecting") }

func (v Volume) copyOut() error {
	if err := disk.RemoveTree(v.staging()); err != nil {
		return err
	}
	// -a alone passes over extended attributes that the target cannot hold.
	if output, err := exec.Command("cp", "-a", "--preserve=xattr", "--", v.Store.Files(), v.staging()).CombinedOutput(); err != nil {
		return errors.New(cmp.Or(strings.TrimSpace(string(output)), err.Error()))
	}
	return nil
}
