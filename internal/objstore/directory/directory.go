// Package directory keeps objects as files: in the store, on a USB disk or on a mounted NAS.
package directory

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Store is the path of the top directory. It holds nothing open, so the disk can be unmounted at any time.
type Store string

func (s Store) path(name string) string { return filepath.Join(string(s), name) }

func classify(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return objstore.ErrNotFound
	case errors.Is(err, io.EOF):
		return objstore.ErrShort
	case disk.IsFull(err), errors.Is(err, fs.ErrPermission), errors.Is(err, unix.EROFS), errors.Is(err, unix.ENOTDIR):
		return objstore.Refusal(err)
	}
	return err
}

// MakeDir implements objstore.Store.
func (s Store) MakeDir(_ context.Context, dir string) error {
	if err := os.Mkdir(s.path(dir), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return classify(err)
	}
	return classify(disk.SyncDir(filepath.Dir(s.path(dir))))
}

// Put implements objstore.Store. Each try has a file of its own, since an earlier one may still be writing.
func (s Store) Put(_ context.Context, name string, data []byte, pace objstore.Pace) error {
	f, err := os.CreateTemp(filepath.Dir(s.path(name)), filepath.Base(name)+".*"+objstore.PartSuffix)
	if err != nil {
		return classify(err)
	}
	err = pace.InPieces(data, func(piece []byte, _ int64) error {
		_, err := f.Write(piece)
		return err
	})
	if err != nil {
		disk.Discard(f)
		return classify(err)
	}
	return classify(disk.Publish(f, s.path(name)))
}

// Get implements objstore.Store.
func (s Store) Get(_ context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	f, err := os.Open(s.path(name))
	if err != nil {
		return classify(err)
	}
	defer f.Close()
	return classify(pace.InPieces(dst, func(piece []byte, at int64) error {
		_, err := f.ReadAt(piece, offset+at)
		return err
	}))
}

func describe(info fs.FileInfo) objstore.Info {
	return objstore.Info{Name: info.Name(), Size: info.Size(), DiskBytes: disk.Allocated(info)}
}

// Stat implements objstore.Store.
func (s Store) Stat(_ context.Context, name string) (objstore.Info, error) {
	info, err := os.Stat(s.path(name))
	if err != nil {
		return objstore.Info{}, classify(err)
	}
	return describe(info), nil
}

// List implements objstore.Store.
func (s Store) List(_ context.Context, dir string) ([]objstore.Info, error) {
	entries, err := os.ReadDir(s.path(dir))
	var infos []objstore.Info
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && !info.IsDir() {
			infos = append(infos, describe(info))
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, classify(err)
		}
	}
	return infos, classify(err)
}

// Delete implements objstore.Store.
func (s Store) Delete(_ context.Context, name string) error {
	err := os.Remove(s.path(name))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTEMPTY) {
		return nil
	}
	return classify(err)
}

// Close implements objstore.Store.
func (Store) Close() error { return nil }
