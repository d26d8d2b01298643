package volume

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/store"
)

func (v Volume) checkAdoption(entries []fs.DirEntry) error {
	if !sameMount(v.Dir, existingAncestor(string(v.Store))) {
		return fmt.Errorf("--adopt renames files, and store %s is on another file system than %s; "+
			"name a store on the same one, or mount an empty directory and move the files into it", v.Store, v.Dir)
	}
	for _, entry := range entries {
		if exists(filepath.Join(v.Store.Files(), entry.Name())) {
			return fmt.Errorf("%s has a namesake in the volume; rename it, then retry", filepath.Join(v.Dir, entry.Name()))
		}
	}
	all, err := mounts()
	if err != nil {
		return err
	}
	for _, m := range all {
		if m.dir != v.Dir && within(m.dir, v.Dir) {
			return fmt.Errorf("%s is a mount point, and cannot be adopted; unmount it, then retry", m.dir)
		}
	}
	// A program that is in a directory moves with it, and would then see placeholders as they are on disk.
	if users := usersOf(v.Dir, false); users != "" {
		return fmt.Errorf("files in %s are in use by %s; close them or leave that directory, then retry", v.Dir, users)
	}
	// So does a bind mount, such as a container's.
	home, err := mountOf(v.Dir)
	if err != nil {
		return err
	}
	root := filepath.Join(home.root, strings.TrimPrefix(v.Dir, home.dir))
	if at := foreignMount(func(m mount) bool { return m.device == home.device && m.root != root && within(m.root, root) }); at != "" {
		return fmt.Errorf("a part of %s is also mounted at %s; unmount that, then retry", v.Dir, at)
	}
	return filepath.WalkDir(v.Dir, func(path string, _ fs.DirEntry, _ error) error {
		if _, err := unix.Lgetxattr(path, store.RecordAttribute, nil); err == nil {
			return fmt.Errorf("%s belongs to the store of another volume; move that store out, then retry", path)
		}
		return nil
	})
}

// sameMount reports whether a rename can lead from one directory to the other.
func sameMount(a, b string) bool {
	var first, second unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, a, 0, unix.STATX_MNT_ID, &first) == nil &&
		unix.Statx(unix.AT_FDCWD, b, 0, unix.STATX_MNT_ID, &second) == nil &&
		first.Mnt_id == second.Mnt_id && first.Dev_major == second.Dev_major && first.Dev_minor == second.Dev_minor
}

// moveEntries renames everything in one directory into another. Run again, it finishes what was interrupted.
func (v Volume) moveEntries(from, to string) error {
	if err := v.restoreMoved(from, to); err != nil {
		return err
	}
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		rename := func() error {
			return unix.Renameat2(unix.AT_FDCWD, source, unix.AT_FDCWD, target, unix.RENAME_NOREPLACE)
		}
		err := rename()
		// Moving a directory rewrites its "..", which its owner may do only while it is writable.
		var st unix.Stat_t
		if errors.Is(err, unix.EACCES) && entry.IsDir() && unix.Lstat(source, &st) == nil {
			if err = os.Symlink(fmt.Sprintf("%o/%s", st.Mode&0o7777, entry.Name()), v.Store.Moving()); err == nil {
				err = errors.Join(unix.Chmod(source, st.Mode&0o7777|0o200), rename(), v.restoreMoved(from, to))
			}
		}
		if err != nil {
			return fmt.Errorf("cannot move %s to %s (%w); mend that, then run the same command again to finish", source, to, err)
		}
	}
	return errors.Join(disk.SyncDir(to), disk.SyncDir(from))
}

func (v Volume) restoreMoved(from, to string) error {
	note, err := os.Readlink(v.Store.Moving())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	octal, name, _ := strings.Cut(note, "/")
	if mode, err := strconv.ParseUint(octal, 8, 12); err == nil {
		for _, dir := range []string{from, to} {
			_ = unix.Chmod(filepath.Join(dir, name), uint32(mode)) // it is in one of them
		}
	}
	return os.Remove(v.Store.Moving())
}

// copyAttributes gives one directory the owner, mode, times and extended attributes of another, as far as it may.
func copyAttributes(from, to string) error {
	var st unix.Stat_t
	if err := unix.Stat(from, &st); err != nil {
		return &fs.PathError{Op: "stat", Path: from, Err: err}
	}
	names, value := make([]byte, 64<<10), make([]byte, 64<<10)
	if n, err := unix.Listxattr(from, names); err == nil {
		for name := range strings.SplitSeq(string(names[:n]), "\x00") {
			if length, err := unix.Getxattr(from, name, value); err == nil && name != storeAttribute {
				_ = unix.Setxattr(to, name, value[:length], 0)
			}
		}
	}
	_ = unix.Chown(to, int(st.Uid), int(st.Gid))
	_ = unix.Chmod(to, st.Mode&0o7777)
	_ = unix.UtimesNano(to, []unix.Timespec{st.Atim, st.Mtim})
	return nil
}
