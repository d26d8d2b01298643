// Package disk writes files durably and measures what they take.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// WriteFile replaces the file at path, so that a power cut leaves the old content or the new.
func WriteFile(path string, data []byte) error {
	f, err := os.OpenFile(path+".tmp", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if _, err := f.Write(data); err != nil {
		Discard(f)
		return err
	}
	return Publish(f, path)
}

// Publish closes a finished temporary file and gives it its name, durably. On failure the temporary file is removed.
func Publish(f *os.File, path string) error {
	err := f.Sync()
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		Discard(f)
		return err
	}
	return errors.Join(f.Close(), SyncDir(filepath.Dir(path)))
}

// Discard closes and removes a temporary file.
func Discard(f *os.File) {
	_ = f.Close()
	_ = os.Remove(f.Name())
}

// MakeDir durably makes a private directory, unless it exists.
func MakeDir(path string) error {
	if err := os.Mkdir(path, 0o700); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// RemoveTree is os.RemoveAll for a tree that may have read-only directories.
func RemoveTree(root string) error {
	if os.RemoveAll(root) == nil {
		return nil
	}
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && os.Geteuid() != 0 {
			_ = os.Chmod(path, 0o700)
		}
		return nil
	})
	return os.RemoveAll(root)
}

// SyncDir makes a directory's entries durable.
func SyncDir(path string) error {
	return withDir(path, (*os.File).Sync)
}

// SyncAll makes everything on the file system that holds the directory durable.
func SyncAll(path string) error {
	return withDir(path, func(dir *os.File) error { return unix.Syncfs(int(dir.Fd())) })
}

func withDir(path string, do func(*os.File) error) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return do(dir)
}

// Allocated is the disk that one file takes, as du counts it.
func Allocated(info fs.FileInfo) int64 { return info.Sys().(*syscall.Stat_t).Blocks * 512 }

// Usage is what du says of root, leaving out the given paths and whatever vanishes meanwhile.
func Usage(root string, except ...string) int64 {
	var total int64
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return fs.SkipDir
		}
		if slices.Contains(except, path) {
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		}
		if info, err := entry.Info(); err == nil {
			total += Allocated(info)
		}
		return nil
	})
	return total
}

// Space returns the size of the file system that holds path, and how much of it an ordinary user may still fill.
func Space(path string) (total, free int64, err error) {
	var st unix.Statfs_t
	if err := unix.Statfs(path, &st); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	return int64(st.Blocks) * st.Frsize, int64(st.Bavail) * st.Frsize, nil
}

// IsFull reports whether err says that the disk, or the user's share of it, is used up.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// Uncache has the kernel drop a file's clean pages, so that the next read tests the disk.
func Uncache(path string) {
	if f, err := os.Open(path); err == nil {
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
		f.Close()
	}
}
