package lend

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
)

// Disk has a directory for each owner.
type Disk interface {
	objstore.Store
	// Link gives objects further names, to by from, and makes all that is in dir durable. A name that is taken stays.
	Link(dir string, names map[string]string) error
	// Remove returns the disk that it has freed, which is none while the object has another name.
	Remove(name string) (freed int64, err error)
	// RemoveDir removes a directory and all that is in it.
	RemoveDir(dir string) error
	// Usage is what du says.
	Usage() int64
}

type realDisk struct{ directory.Store }

// OpenDisk returns the disk at a path, less what interrupted puts have left. All that is there is then durable.
func OpenDisk(path string) (Disk, error) {
	if err := disk.MakeDir(path); err != nil {
		return nil, err
	}
	err := filepath.WalkDir(path, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			return disk.SyncDir(path)
		} else if err == nil && strings.HasSuffix(path, objstore.PartSuffix) {
			return os.Remove(path)
		}
		return err
	})
	return realDisk{directory.Store(path)}, err
}

func (d realDisk) path(name string) string { return filepath.Join(string(d.Store), name) }

func (d realDisk) Link(dir string, names map[string]string) error {
	for to, from := range names {
		if err := os.Link(d.path(from), d.path(to)); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return disk.SyncDir(d.path(dir))
}

func (d realDisk) Remove(name string) (freed int64, err error) {
	info, err := os.Lstat(d.path(name))
	if err == nil {
		if err = os.Remove(d.path(name)); err == nil && (info.IsDir() || info.Sys().(*syscall.Stat_t).Nlink == 1) {
			freed = disk.Allocated(info)
		}
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTEMPTY) {
		err = nil
	}
	return freed, err
}

func (d realDisk) RemoveDir(dir string) error { return os.RemoveAll(d.path(dir)) }

func (d realDisk) Usage() (total int64) {
	linked := map[uint64]bool{}
	_ = filepath.Walk(string(d.Store), func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == string(d.Store) {
			return nil
		}
		if st := info.Sys().(*syscall.Stat_t); !linked[st.Ino] {
			if total += disk.Allocated(info); st.Nlink > 1 {
				linked[st.Ino] = true
			}
		}
		return nil
	})
	return total
}
